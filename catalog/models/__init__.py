from catalog.models.audit import AuditEntry
from catalog.models.changes import Change, LayerState
from catalog.models.datasets import Dataset
from catalog.models.directory import DirectoryNode
from catalog.models.jobs import Job
from catalog.models.layers import Layer, Service
from catalog.models.nodes import RemoteNode
from catalog.models.state import CatalogState
from catalog.models.systems import CoordinateSystem
from catalog.models.tokens import Token

__all__ = [
    "AuditEntry",
    "CatalogState",
    "Change",
    "CoordinateSystem",
    "Dataset",
    "DirectoryNode",
    "Job",
    "Layer",
    "LayerState",
    "RemoteNode",
    "Service",
    "Token",
]

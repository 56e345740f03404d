"""The entity layers that a request reaches."""

from collections.abc import Iterable

from catalog.calls import Call
from catalog.models import Layer
from entities.offerings import WGES
from entities.query.criteria import listed
from entities.schema import Schema


class Scope:
    """A layer for each dataset, in the order of their names."""

    def __init__(self, layers: Iterable[Layer]) -> None:
        self.layers: dict[int, Layer] = {}
        for layer in layers:
            self.layers.setdefault(layer.dataset_id, layer)
        self.schemas: dict[int, Schema] = {
            key: each.source.schema for key, each in self.layers.items()
        }

    @classmethod
    def requested(cls, call: Call) -> "Scope":
        """Those that `layer` names, or else all that the caller may see."""
        names = listed(call.params, "layer")
        return cls([call.layer(WGES, name) for name in names] or call.required_layers(WGES))

"""The WGES operations, and their capabilities (tables 25-27)."""

from functools import partial
from typing import Any

from django.utils.translation import gettext_lazy

from catalog.calls import Call
from catalog.models import Layer
from catalog.registry import Handler, Operation, register_operation
from entities import features
from entities.offerings import WGES
from entities.query.criteria import listed
from entities.wges.entity import get_entity
from entities.wges.polymorphic import get_polymorphic_data
from entities.wges.relations import get_relation_data
from realscene_core import lanes
from realscene_core.crs import CGCS2000
from realscene_core.dictionaries import SERVICE_TYPES
from realscene_core.replies import Reply, envelope


def get_capabilities(call: Call) -> Reply:
    named = [call.layer(WGES, name) for name in listed(call.params, "layer")]
    data = call.describe(WGES, SERVICE_TYPES.label(WGES))
    return envelope(data | {"layers": [_describe(layer) for layer in named or call.layers(WGES)]})


def _describe(layer: Layer) -> dict[str, Any]:
    classes = features.classes(layer.dataset)
    return {
        "layer": layer.name,
        "title": layer.label,
        "description": layer.abstract,
        "srs": CGCS2000,
        "boundingBox": layer.extent and layer.extent.written,
        "entityCount": sum(each.count for each in classes),
        "classes": [
            {"classID": each.code, "className": each.name, "entityCount": each.count}
            for each in classes
        ],
    }


def _in_lane(handler: Handler) -> Handler:
    return lambda call: lanes.querying.run(partial(handler, call))


def register() -> None:
    metadata = gettext_lazy("Describe the geo-entity service")
    register_operation(
        Operation(WGES, "GetCapabilities", get_capabilities, metadata, without_service=True)
    )
    for name, handler, description in (
        ("GetEntity", get_entity, gettext_lazy("Search geo-entities")),
        (
            "GetPolymorphicData",
            get_polymorphic_data,
            gettext_lazy("Get the primitives of geo-entities"),
        ),
        ("GetRelationData", get_relation_data, gettext_lazy("Get related geo-entities")),
    ):
        register_operation(Operation(WGES, name, _in_lane(handler), description))

"""What the capabilities of WMTS and WMS have in common."""

from catalog.calls import Call
from catalog.models import Layer
from realscene_core.dictionaries import TERRAIN_LAYER_TYPES
from tiles.sources import PictureSource

_SCENE_FILTERS = ("t0", "t1", "urlRegex", "tags")


def listed_layers(call: Call, service_type: str) -> list[Layer]:
    """The one that `layer` names, or else all that the other parameters leave."""
    params = call.params
    params.choice("layerType", TERRAIN_LAYER_TYPES.codes, None)
    if "layer" in params:
        layer = call.layer(service_type)
        layer.source.variant(params)
        return [layer]
    call.refuse_bad_token()
    filters = {name for name in _SCENE_FILTERS if name in params}
    return [
        layer
        for layer in call.layers(service_type)
        if filters.issubset(layer.source.variant_parameters) and layer.source.is_listed(params)
    ]


def repeated(call: Call, source: PictureSource) -> dict[str, str]:
    """The parameters that narrowed the document, for the URLs in it."""
    names = (name for name in source.variant_parameters if name != "style")
    return {name: call.params.repeatable(name) for name in names if name in call.params}


def address_prefix(call: Call, layers: list[Layer]) -> str:
    """The KVP address, to which clients append."""
    return call.addresses.prefix(**(repeated(call, layers[0].source) if layers else {}))


def access_constraints(layers: list[Layer]) -> str:
    return "none" if all(layer.public for layer in layers) else "token"

"""XYZ tiles and TileJSON."""

from typing import Any

from catalog.calls import Call
from catalog.models import Layer
from catalog.registry import Route, register_route
from realscene_core import antimeridian, images
from realscene_core.crs import WEB_MERCATOR
from realscene_core.grids import within_mercator
from realscene_core.params import Params
from realscene_core.replies import Reply, json_reply
from tiles import grids
from tiles.serving import tile_reply
from tiles.sources import PictureSource, TileSource

TILE_PATH = "layers/{layer}/tiles/{tileMatrix}/{tileCol}/{tileRow}"


def get_picture(call: Call) -> Reply:
    return tile_reply(call, call.layer("WMTS").source)


def get_tilejson(call: Call) -> Reply:
    return json_reply(tilejson(call, _described_layer(call)))


def _described_layer(call: Call) -> Layer:
    """Where one name has both, vector tiles are meant unless a picture format is asked for."""
    name, wanted = call.params.required("layer"), call.params.text("format").lower()
    is_vector = not wanted or any(mark in wanted for mark in ("mvt", "pbf", "protobuf"))
    return (call.find_layer("WVTS", name) if is_vector else None) or call.layer("WMTS", name)


def tilejson(call: Call, layer: Layer) -> dict[str, Any]:
    source: TileSource = layer.source
    grid = grids.requested_grid(call.params, source.default_grid)
    format_name = images.choose_format(call.params.text("format"), source.formats)
    variant = source.variant(call.params)
    repeated = ("tileMatrixSet", *getattr(source, "variant_parameters", ()))
    query = {name: call.params.repeatable(name) for name in repeated if name in call.params}
    extent, levels = source.extent, source.levels(grid)
    if grid.crs == WEB_MERCATOR:
        extent = within_mercator(extent)
    footprint = grid.frame(extent) or grid.bounds
    widest = max(footprint.east - footprint.west, footprint.north - footprint.south)
    overview = min(max(grid.level_for(widest / 512), levels[0]), levels[-1])
    return {
        "tilejson": "3.0.0",
        "name": layer.label,
        "description": layer.abstract,
        "scheme": "xyz",
        "format": format_name,
        "tileSize": grid.tile_size,
        "tiles": [
            call.addresses.layer_url(layer, f"tiles/{{z}}/{{x}}/{{y}}.{format_name}", **query)
        ],
        "minzoom": levels[0],
        "maxzoom": levels[-1],
        "bounds": list(antimeridian.unbroken(extent)),
        "center": [*antimeridian.centre(extent), overview],
        **(_choices(call, source) if isinstance(source, PictureSource) else {}),
        **source.tilejson(call, variant),
    }


def _choices(call: Call, source: PictureSource) -> dict[str, Any]:
    """What a viewer may offer for the parameters `style` and `time`."""
    choices: dict[str, Any] = {"styles": [style._asdict() for style in source.styles()]}
    for dimension in source.dimensions(Params(call.params.values | {"time": ""})):
        if dimension.name == "time":
            choices["times"] = dimension.values
    return choices


def register() -> None:
    register_route(Route("WMTS", TILE_PATH + ".{format:png|jpe?g|webp|tiff?}", get_picture))
    register_route(Route("WMTS", "layers/{layer}/tilejson.json", get_tilejson))

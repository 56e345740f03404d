"""WMTS capabilities with table 43's keys. The XML form is written from this one."""

from typing import Any

from catalog import registry
from catalog.calls import Call
from catalog.models import Layer
from realscene_core import crs, images
from realscene_core.dictionaries import SERVICE_TYPES, TERRAIN_LAYER_TYPES
from realscene_core.grids import Grid
from tiles.sources import PictureSource

Document = dict[str, Any]


def describe(call: Call) -> Document:
    layers = _listed_layers(call)
    service, addresses = call.service, call.addresses
    dpi = call.params.number("dpi", 96 if service and service.use_96_dpi else 0, low=1, high=1200)
    last_levels: dict[Grid, int] = {}
    for layer in layers:
        for grid in layer.source.grids():
            last_levels[grid] = max(last_levels.get(grid, 0), layer.source.levels(grid)[-1])
    title = (service and service.title) or SERVICE_TYPES.label("WMTS")
    # Clients append to this address, so it keeps what narrowed the document.
    prefix = addresses.prefix(**(_repeated(call, layers[0].source) if layers else {}))
    return {
        "serviceType": "WMTS",
        "serviceTypeVersion": "1.0.0",
        "title": layers[0].label if "layer" in call.params else title,
        "abstract": service.abstract if service else "",
        "keywords": service.keywords if service else "",
        "fees": "none",
        "accessConstraints": "none" if all(layer.public for layer in layers) else "token",
        "providerName": call.provider,
        "providerSite": service.provider_site if service else "",
        "serviceContact": {"contactInfo": call.contact},
        "operation": [
            {"name": operation.request, "href": prefix}
            for operation in registry.operations_of("WMTS")
        ],
        "layer": [_layer(call, layer) for layer in layers],
        "tileMatrixSet": [_matrix_set(grid, last, dpi) for grid, last in last_levels.items()],
        "serviceMetadataURL": addresses.url("wmts/1.0.0/WMTSCapabilities.xml"),
    }


def _listed_layers(call: Call) -> list[Layer]:
    call.params.choice("layerType", TERRAIN_LAYER_TYPES.codes, None)
    if "layer" in call.params:
        layer = call.layer("WMTS")
        layer.source.variant(call.params)
        return [layer]
    call.refuse_bad_token()
    return [layer for layer in call.layers("WMTS") if layer.source.is_listed(call.params)]


def _repeated(call: Call, source: PictureSource) -> dict[str, str]:
    names = (name for name in source.variant_parameters if name != "style")
    return {name: call.params.text(name) for name in names if name in call.params}


def _layer(call: Call, layer: Layer) -> Document:
    source: PictureSource = layer.source
    dimensions = source.dimensions(call.params)
    query = _repeated(call, source) | {each.name: f"{{{each.name}}}" for each in dimensions}
    path = f"wmts/{layer.name}/{{Style}}/{{TileMatrixSet}}/{{TileMatrix}}/{{TileRow}}/{{TileCol}}"
    default_style = source.variant(call.params).style
    return {
        "identifier": layer.name,
        "title": layer.label,
        "abstract": layer.abstract,
        "wgs84BoundingBox": list(source.extent),
        "style": [
            {
                "identifier": style.name,
                "title": style.title,
                "isDefault": style.name == default_style,
            }
            for style in source.styles()
        ],
        "format": [images.MEDIA_TYPES[name] for name in source.formats],
        "dimension": [
            {
                "identifier": each.name,
                "title": each.title,
                "default": each.default,
                "value": each.values,
            }
            for each in dimensions
        ],
        "tileMatrixSetLink": [
            {"tileMatrixSet": grid.name, "tileMatrixSetLimits": _limits(source, grid)}
            for grid in source.grids()
        ],
        "resourceURL": [
            {
                "format": images.MEDIA_TYPES[name],
                "resourceType": "tile",
                "template": call.addresses.url(f"{path}.{name}", **query),
            }
            for name in source.formats
        ],
        "resourceNumber": layer.dataset.details.get("scene_count", 1),
    }


def _limits(source: PictureSource, grid: Grid) -> list[Document]:
    footprint = source.footprint(grid)
    if footprint is None:
        return []
    ranges = {level: grid.tiles_in(footprint, level) for level in source.levels(grid)}
    return [
        {
            "tileMatrix": str(level),
            "minTileRow": tiles.min_row,
            "maxTileRow": tiles.max_row,
            "minTileCol": tiles.min_col,
            "maxTileCol": tiles.max_col,
        }
        for level, tiles in ranges.items()
    ]


def _matrix_set(grid: Grid, last_level: int, dpi: float) -> Document:
    corner = [grid.top, grid.left] if crs.is_north_first(grid.crs) else [grid.left, grid.top]
    urn = f"urn:ogc:def:crs:EPSG::{grid.crs.removeprefix('EPSG:')}"
    if grid.name == "WorldCRS84Quad":
        urn, corner = "urn:ogc:def:crs:OGC:1.3:CRS84", [grid.left, grid.top]
    return {
        "identifier": grid.name,
        "title": grid.title,
        "supportedCRS": urn,
        "tileMatrix": [
            {
                "identifier": str(level),
                "scaleDenominator": grid.scale_denominator(level, dpi),
                "resolution": grid.resolution(level),
                "topLeftCorner": corner,
                "tileWidth": grid.tile_size,
                "tileHeight": grid.tile_size,
                "matrixWidth": grid.matrix_size(level)[0],
                "matrixHeight": grid.matrix_size(level)[1],
            }
            for level in range(grid.first_level, last_level + 1)
        ],
    }

"""WMTS capabilities with table 43's keys. The XML form is written from this one."""

from typing import Any

from catalog import registry
from catalog.calls import Call
from catalog.models import Layer
from realscene_core import crs, images
from realscene_core.crs import Bounds
from realscene_core.dictionaries import SERVICE_TYPES
from realscene_core.grids import Grid
from tiles import feature_info, listing
from tiles.sources import PictureSource

Document = dict[str, Any]


def describe(call: Call) -> Document:
    layers = listing.listed_layers(call, "WMTS")
    service, addresses = call.service, call.addresses
    dpi = call.params.number("dpi", 96 if service and service.use_96_dpi else 0, low=1, high=1200)
    last_levels: dict[Grid, int] = {}
    for layer in layers:
        for grid in layer.source.grids():
            last_levels[grid] = max(last_levels.get(grid, 0), layer.source.levels(grid)[-1])
    title = (service and service.title) or SERVICE_TYPES.label("WMTS")
    prefix = listing.address_prefix(call, layers)
    return {
        "serviceType": "WMTS",
        "serviceTypeVersion": "1.0.0",
        "title": layers[0].label if "layer" in call.params else title,
        "abstract": service.abstract if service else "",
        "keywords": service.keywords if service else "",
        "fees": "none",
        "accessConstraints": listing.access_constraints(layers),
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


def _layer(call: Call, layer: Layer) -> Document:
    source: PictureSource = layer.source
    dimensions = source.dimensions(call.params)
    query = listing.repeated(call, source) | {each.name: f"{{{each.name}}}" for each in dimensions}
    path = f"wmts/{layer.name}/{{Style}}/{{TileMatrixSet}}/{{TileMatrix}}/{{TileRow}}/{{TileCol}}"
    variant = source.variant(call.params)
    extent, file_count = source.contents(variant)
    return {
        "identifier": layer.name,
        "title": layer.label,
        "abstract": layer.abstract,
        "wgs84BoundingBox": extent.written,
        **({"boundingBox": _grid_boxes(source, extent)} if extent.crosses else {}),
        "style": [
            {
                "identifier": style.name,
                "title": style.title,
                "isDefault": style.name == variant.style,
            }
            for style in source.styles()
        ],
        "format": [images.MEDIA_TYPES[name] for name in source.formats],
        "infoFormat": list(feature_info.FORMATS),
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
        ]
        + [
            {
                "format": media_type,
                "resourceType": "FeatureInfo",
                "template": call.addresses.url(f"{path}/{{J}}/{{I}}.{suffix}", **query),
            }
            for suffix, media_type in (("json", "application/json"), ("html", "text/html"))
        ],
        "resourceNumber": file_count,
    }


def _grid_boxes(source: PictureSource, extent: Bounds) -> list[Document]:
    """GDAL takes a west beyond the east for the rest of the world, unless it also has these."""
    boxes = {}
    for grid in source.grids():
        if box := grid.project(extent):
            urn, is_north_first = _system(grid)
            corners = [box[:2], box[2:]]
            boxes[urn] = [list(each[::-1] if is_north_first else each) for each in corners]
    return [
        {"crs": urn, "lowerCorner": lower, "upperCorner": upper}
        for urn, (lower, upper) in boxes.items()
    ]


def _system(grid: Grid) -> tuple[str, bool]:
    """Its URN, and whether that has north first."""
    if grid.name == "WorldCRS84Quad":
        return "urn:ogc:def:crs:OGC:1.3:CRS84", False
    return f"urn:ogc:def:crs:EPSG::{grid.crs.removeprefix('EPSG:')}", crs.is_north_first(grid.crs)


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
    urn, is_north_first = _system(grid)
    corner = [grid.top, grid.left] if is_north_first else [grid.left, grid.top]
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

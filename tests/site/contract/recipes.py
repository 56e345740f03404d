"""A valid request of each operation, for a layer given as its name, kind, extent and root file."""

import shapely

from tests.entities.town import HOUSE
from tests.support.terrain import tile_at
from tests.support.vector_tiles import MERCATOR


def centre(layer):
    return shapely.box(*layer["extent"]).centroid.coords[0]


def _tile(layer):
    tile = MERCATOR.tile(*centre(layer), 14)
    return {"tileMatrix": tile.z, "tileRow": tile.y, "tileCol": tile.x}


def _pixel(layer):
    return _tile(layer) | {"i": 128, "j": 128}


def _map(layer):
    box = ",".join(map(str, shapely.Point(centre(layer)).buffer(0.01).bounds))
    view = {"srs": "EPSG:4490", "bbox": box, "width": 64, "height": 64}
    return {"version": "1.1.1", "layers": layer["name"], "format": "image/png", **view}


def _terrain_tile(layer):
    return dict(zip(("level", "col", "row"), tile_at(8, *centre(layer)), strict=True))


def _scene_tile(layer):
    folder, _slash, name = layer["root"].rpartition("/")
    return {"rootTile": folder or ".", "tileData": name}


def _legend(layer):
    return {"style": "slope"} if layer["kind"] == "elevation" else None


def _nothing(layer):
    return {}


RECIPES = {
    ("WGES", "GetCapabilities"): _nothing,
    ("WGES", "GetEntity"): lambda layer: {"filter": "height > 1", "entityGeometry": "true"},
    ("WGES", "GetPolymorphicData"): lambda layer: {"entityID": HOUSE, "polymorphicType": "A,V"},
    ("WGES", "GetRelationData"): lambda layer: {"entityID": "R1", "depth": 2},
    ("WMTS", "GetCapabilities"): _nothing,
    ("WMTS", "GetTile"): lambda layer: _tile(layer) | {"format": "image/png"},
    ("WMTS", "GetFeatureInfo"): _pixel,
    ("WMTS", "GetLegendGraphic"): _legend,
    ("WMS", "GetCapabilities"): _nothing,
    ("WMS", "GetMap"): _map,
    ("WMS", "GetFeatureInfo"): lambda layer: (
        _map(layer) | {"query_layers": layer["name"], "x": 32, "y": 32}
    ),
    ("WMS", "GetLegendGraphic"): _legend,
    ("WVTS", "GetCapabilities"): lambda layer: {"entityName": "普通房屋"},
    ("WVTS", "GetTile"): lambda layer: _tile(layer) | {"format": "mvt"},
    ("WSTS", "GetCapabilities"): lambda layer: {"outputFormat": "xml"},
    ("WSTS", "GetTile"): _scene_tile,
    ("WTTS", "GetCapabilities"): lambda layer: {"modelType": "terrainz"},
    ("WTTS", "GetTile"): _terrain_tile,
    ("WTTS", "GetValues"): lambda layer: (
        dict(zip("xy", centre(layer), strict=True)) | {"type": "elevation"}
    ),
}
"""Each gives the parameters beside `layer`, or None where the operation does not suit the data."""

SITE_WIDE = {
    "CatalogService": ("GetCapabilities", "GetData"),
    "DataDownloadService": ("GetCapabilities", "QueryData"),
}
WITH_A_TASK = {"DataDownloadService": ("AddData", "GetData", "GetDataFile")}


def filled(template, layer):
    """A URL template, for the middle of a layer."""
    tile = _tile(layer)
    z, x, y = tile["tileMatrix"], tile["tileCol"], tile["tileRow"]
    if "/terrain/" in template:
        z, x, y = _terrain_tile(layer).values()
    values = {"z": z, "x": x, "y": y, "TileMatrix": z, "TileCol": x, "TileRow": y, "I": 9, "J": 9}
    values |= {"Style": "default", "TileMatrixSet": "WebMercatorQuad", "time": "current"}
    return template.format(**values, version="1.0", t0=0, t1=4_070_880_000)

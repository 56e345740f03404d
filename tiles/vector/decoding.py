"""Read the vector tiles that others made."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson
import shapely
from django.utils.translation import gettext as _

from realscene_core import text
from realscene_core.errors import DataError
from realscene_core.grids import Tile
from tiles.mbtiles.reader import MBTiles

MAX_INFLATED_BYTES = 64 << 20

_SAMPLED_PER_LEVEL = 4
_TYPE_NAMES = {bool: "Boolean", int: "Number", float: "Number"}


@dataclass
class Feature:
    shape: Any
    properties: dict[str, Any]
    id: int


def _decoded(content: bytes) -> dict[str, Any]:
    # Protobuf is loaded only by the processes that need it.
    import mapbox_vector_tile
    from google.protobuf.message import DecodeError

    inflated = text.gunzip(content, MAX_INFLATED_BYTES)
    try:
        layers = mapbox_vector_tile.decode(inflated, default_options={"y_coord_down": True})
    except (DecodeError, ValueError, LookupError, AssertionError) as error:
        raise DataError(_("A stored vector tile is damaged: %s") % error) from error
    return dict(layers)


def features_of(content: bytes, tile: Tile) -> dict[str, list[Feature]]:
    """By layer, with valid shapes in the coordinates of the tile's grid."""
    west, _south, east, north = tile.bounds
    corner, found = np.array((west, north)), {}
    for name, layer in _decoded(content).items():
        unit = (east - west) / max(layer["extent"], 1)
        texts = np.array([orjson.dumps(each["geometry"]) for each in layer["features"]], object)
        shapes = shapely.from_geojson(texts, on_invalid="ignore")
        shapely.set_coordinates(shapes, shapely.get_coordinates(shapes) * (unit, -unit) + corner)
        shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
        found[name] = [
            Feature(shape, each["properties"], each["id"])
            for shape, each in zip(shapes, layer["features"], strict=True)
        ]
    return found


def describe_layers(file: MBTiles, levels: list[int]) -> list[dict[str, Any]]:
    """TileJSON's `vector_layers`: those that the file lists, and others found in sample tiles."""
    listed: dict[str, dict[str, Any]] = {
        layer["id"]: {"fields": {}, **layer} for layer in _listed_layers(file)
    }
    seen: dict[str, dict[str, str]] = {}
    for level in levels:
        sql = "SELECT tile_data FROM tiles WHERE zoom_level = ? AND length(tile_data) > 0 LIMIT ?"
        for (content,) in file.query(sql, level, _SAMPLED_PER_LEVEL):
            for name, layer in _decoded(content if isinstance(content, bytes) else b"").items():
                seen.setdefault(name, {}).update(
                    (key, _TYPE_NAMES.get(type(value), "String"))
                    for feature in layer["features"]
                    for key, value in feature["properties"].items()
                )
    unlisted = (name for name in seen if name not in listed)
    return [*listed.values(), *({"id": name, "fields": seen[name]} for name in unlisted)]


def _listed_layers(file: MBTiles) -> list[dict[str, Any]]:
    try:
        layers = list(orjson.loads(file.metadata()["json"])["vector_layers"])
    except (LookupError, TypeError, ValueError):
        return []
    return [each for each in layers if isinstance(each, dict) and isinstance(each.get("id"), str)]

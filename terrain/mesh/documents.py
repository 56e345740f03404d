"""WTTS capabilities: Cesium's layer.json (table 39), and the scene document (table 40)."""

from typing import Any

from catalog.models import Layer
from realscene_core import antimeridian
from realscene_core.crs import EARTH_RADIUS, METRES_PER_DEGREE, WEB_MERCATOR, WGS84, Bounds
from realscene_core.grids import Grid, TileRange
from terrain.mesh.sources import TerrainSource

Document = dict[str, Any]


def tile_template(suffix: str) -> str:
    return f"{{z}}/{{x}}/{{y}}.{suffix}"


def layer_json(layer: Layer, template: str) -> Document:
    source: TerrainSource = layer.source
    errors = source.level_errors
    return {
        "name": layer.label,
        "description": layer.abstract,
        "attribution": source.credit,
        # Clients put this into tile URLs, so that no cache of theirs outlives the data.
        "version": f"1.{layer.dataset.revision}.{int(layer.stamp[:7], 16)}",
        "tiles": [template],
        **({"levelErrors": [round(error, 4) for error in errors]} if errors else {}),
    } | describe_tiles(
        source.tile_format, source.default_grid, source.extensions, source.available, source.extent
    )


def describe_tiles(
    tile_format: str,
    grid: Grid,
    extensions: tuple[str, ...],
    available: list[list[TileRange]],
    extent: Bounds,
) -> Document:
    """The members of layer.json that do not depend on where the tiles are published."""
    return {
        "tilejson": "2.1.0",
        "format": tile_format,
        "scheme": "tms",
        "projection": WEB_MERCATOR if grid.crs == WEB_MERCATOR else WGS84,
        "extensions": list(extensions),
        "bounds": list(antimeridian.unbroken(extent)),
        "minzoom": 0,
        "maxzoom": len(available) - 1,
        "available": _availability(grid, available),
    }


def _availability(grid: Grid, levels: list[list[TileRange]]) -> list[list[dict[str, int]]]:
    """layer.json counts rows from the south."""
    return [
        [
            {
                "startX": tiles.min_col,
                "startY": turned_row(grid, level, tiles.max_row),
                "endX": tiles.max_col,
                "endY": turned_row(grid, level, tiles.min_row),
            }
            for tiles in ranges
        ]
        for level, ranges in enumerate(levels)
    ]


def turned_row(grid: Grid, level: int, row: int) -> int:
    """A row as counted from the other pole."""
    return grid.matrix_size(level)[1] - 1 - row


def scene(layer: Layer, layer_json_url: str) -> Document:
    """A scene that holds this one layer, with the camera looking down on all of it."""
    west, south, east, north = extent = layer.source.extent
    longitude, latitude = antimeridian.centre(extent)
    width = max(east - west, north - south) * METRES_PER_DEGREE
    return {
        "name": layer.label,
        "atmosphere": {"visible": True},
        "camera": {
            "longitude": longitude,
            "latitude": latitude,
            "altitude": min(1.25 * width, 3 * EARTH_RADIUS),
            "altitudeMode": "RELATIVE_TO_GROUND",
            "heading": 0.0,
            "tilt": 0.0,
            "empty": False,
        },
        "cameraFOV": 45.0,
        "fog": {
            "color": {"red": 255, "green": 255, "blue": 255},
            "density": 1.0,
            "enable": False,
            "mode": "EXP",
            "startDistance": 0.0,
            "endDistance": 1.0,
        },
        "fogVisibleAltitude": 20_000.0,
        "latLonGrid": {"textVisible": True, "visible": False},
        "layers": [
            {
                "name": layer.name,
                "caption": layer.label,
                "description": layer.abstract,
                "dataName": layer.name,
                "dataConfigPath": layer_json_url,
                "layer3DType": "TerrainFileLayer",
                "bounds": {"left": west, "bottom": south, "right": east, "top": north},
                "alwaysRender": False,
                "editable": False,
                "queryable": True,
                "visible": True,
                "level": -1,
                "minVisibleAltitude": 0,
                "maxVisibleAltitude": 0,
                "visibleDistance": 0,
                "subLayers": {},
            }
        ],
        "maxCameraDistance": 7.5 * EARTH_RADIUS,
        "minCameraDistance": 6_367_103.0,
        "scaleLegendVisible": True,
        "terrainExaggeration": 1.0,
    }

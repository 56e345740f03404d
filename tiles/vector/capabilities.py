"""WVTS capabilities: table 30's document, and where to get the tiles that it describes."""

from typing import Any

from catalog.calls import Call
from catalog.models import Layer
from realscene_core import antimeridian, crs, images
from realscene_core.crs import Bounds
from realscene_core.grids import WEB_MERCATOR_QUAD, Grid
from tiles import grids
from tiles.vector import coordinate_systems
from tiles.vector.sources import FILTER_PARAMETERS, VectorSource

Document = dict[str, Any]

_VIEWER_PIXELS = 256
_DPI = 96
_INCH = 0.0254
# Gives a single point a scale.
_LEAST_METRES = 0.001 * crs.METRES_PER_DEGREE

# Table 30's members that are the same for every layer, since the client does the drawing.
_DRAWING = {
    "distanceUnit": "meter",
    "dpi": _DPI,
    "minVisibleTextSize": 0.1,
    "maxVisibleTextSize": 1000,
    "maxVisibleVertex": 3_600_000,
    "minScale": 0,
    "maxScale": 1_000_000_000_000,
    "angle": 0,
    "paintBackground": False,
    "antialias": True,
    "colorMode": "DEFAULT",
    "clipRegionEnabled": False,
    "textOrientationFixed": False,
    "textAngleFixed": False,
    "markerAngleFixed": False,
    "overlapDisplayed": False,
    "autoAvoidEffectEnabled": True,
    "visibleScalesEnabled": False,
    "dynamicProjection": True,
    "rectifyType": "BYCENTERANDMAPSCALE",
    "trackingLayer": {"highlightTargets": []},
    "rasterfunction": None,
    "customEntireBoundsEnabled": False,
    "customEntireBounds": None,
    "customPrjCoordSysType": None,
    "customParams": "",
    "cacheEnabled": True,
    "returnImage": False,
    "returnType": "URL",
}


def describe(call: Call, layers: list[Layer]) -> Document:
    """In the system of the grid that GetTile takes from the same parameters."""
    grid = grids.requested_grid(call.params, WEB_MERCATOR_QUAD)
    variants = {layer: layer.source.variant(call.params) for layer in layers}
    found = {layer: layer.source.extent_of(variants[layer]) for layer in layers}
    extents = {layer: extent for layer, extent in found.items() if extent}
    # Where nothing matches, the table still requires a view.
    extents = extents or {layer: layer.source.contents(variants[layer])[0] for layer in layers}
    shown = [extent for extent in extents.values() if grid.parts(extent)]
    box = grid.frame(antimeridian.union(shown)) if shown else None
    return {
        **view_of(box or grid.bounds, grid.crs),
        "tileversion": "-".join(layer.stamp for layer in layers) or "0",
        "description": "; ".join(layer.abstract or layer.label for layer in extents),
        "coordUnit": coordinate_systems.unit_of(grid.crs),
        "prjCoordSys": coordinate_systems.describe(grid.crs),
        **_DRAWING,
        "tileGrid": _grid(grid),
        "layers": [
            _layer(call, layer, extent, grid) | {"empty": found[layer] is None}
            for layer, extent in extents.items()
        ],
    }


def _grid(grid: Grid) -> Document:
    return {
        "name": grid.name,
        "origin": {"x": grid.left, "y": grid.top},
        "tileSize": grid.tile_size,
        "firstLevel": grid.first_level,
        "resolutions": [grid.resolution(level) for level in grid.levels],
    }


def view_of(extent: Bounds, system: str = crs.CGCS2000) -> Document:
    """The extent, and the scale at which it fits the viewer."""
    west, south, east, north = extent
    x, y = extent.centre
    metres = max(max(east - west, north - south) * crs.metres_per_unit(system), _LEAST_METRES)
    side = _VIEWER_PIXELS
    return {
        "viewBounds": {
            "top": north,
            "left": west,
            "bottom": south,
            "right": east,
            "leftBottom": {"x": west, "y": south},
            "rightTop": {"x": east, "y": north},
        },
        "viewer": {
            "top": 0,
            "left": 0,
            "bottom": side,
            "right": side,
            "width": side,
            "height": side,
            "leftTop": {"x": 0, "y": 0},
            "rightBottom": {"x": side, "y": side},
        },
        "center": {"x": x, "y": y},
        "scale": f"{side * _INCH / _DPI / metres:.20f}",
    }


def _layer(call: Call, layer: Layer, extent: Bounds, grid: Grid) -> Document:
    source: VectorSource = layer.source
    params, addresses, levels = call.params, call.addresses, source.levels(grid)
    narrowed = {name: params.repeatable(name) for name in FILTER_PARAMETERS if name in params}
    return {
        "name": layer.name,
        "title": layer.label,
        "bounds": extent.written,
        "classes": [{"classID": code, "className": name} for code, name in source.held().items()],
        "format": [images.MEDIA_TYPES[name] for name in source.formats],
        "tileMatrixSet": grid.name,
        "tileMatrixSets": [each.name for each in source.grids()],
        "minzoom": levels[0],
        "maxzoom": levels[-1],
        "vector_layers": source.vector_layers(source.variant(params)),
        "tileUrl": addresses.url(
            service="WVTS",
            request="GetTile",
            layer=layer.name,
            **narrowed,
            format=source.formats[0],
            tileMatrixSet=grid.name,
            tileMatrix="{z}",
            tileRow="{y}",
            tileCol="{x}",
        ),
        "tilejsonUrl": addresses.layer_url(
            layer, "tilejson.json", **narrowed, tileMatrixSet=grid.name
        ),
        "styleUrl": addresses.layer_url(layer, "style.json", **narrowed),
    }

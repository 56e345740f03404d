"""Check a file's own overviews against its pixels, before it is served with them.

They may be older than the pixels, unfinished, or made before the no-data value was set.
"""

from contextlib import ExitStack
from itertools import pairwise

import numpy as np
import rasterio
from rasterio.io import DatasetReader
from rasterio.windows import Window

from tiles.raster import masks
from tiles.raster.files import GDAL_ERRORS
from tiles.raster.scenes import Scene

_SIDE = 48
_SPOTS = ((0.3, 0.3), (0.7, 0.7))
_FEWEST_PIXELS = 400

Spot = tuple[float, float]


def are_sound(scene: Scene) -> bool:
    """Each level is compared with the next finer in a few places, also at the data's edge."""
    levels = [{}, *({"overview_level": level} for level in range(len(scene.overviews)))]
    try:
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"), ExitStack() as stack:
            rasters = [
                stack.enter_context(rasterio.open(scene.path, driver="GTiff", **level))
                for level in reversed(levels)
            ]
            edge = None
            for coarse, fine in pairwise(rasters):
                edge = _edge_near(coarse, scene, edge)
                if not all(_agree(coarse, fine, scene, at) for at in (*_SPOTS, edge) if at):
                    return False
    except GDAL_ERRORS:
        return False
    return True


def _around(raster: DatasetReader, spot: Spot) -> Window:
    width, height = min(_SIDE, raster.width), min(_SIDE, raster.height)
    left = min(max(int(spot[0] * raster.width) - width // 2, 0), raster.width - width)
    top = min(max(int(spot[1] * raster.height) - height // 2, 0), raster.height - height)
    return Window(left, top, width, height)


def _edge_near(raster: DatasetReader, scene: Scene, spot: Spot | None) -> Spot | None:
    """Where data meets the no-data value, in shares of the width and height."""
    if scene.nodata is None or not (spot or max(raster.shape) <= 1024):
        return None
    window = _around(raster, spot) if spot else Window(0, 0, raster.width, raster.height)
    valid = masks.read(raster, scene, window=window)[1]
    edges = np.argwhere((valid[1:, 1:] != valid[:-1, 1:]) | (valid[1:, 1:] != valid[1:, :-1]))
    if not len(edges):
        return None
    row, column = edges[len(edges) // 2] + 1
    return (window.col_off + column) / raster.width, (window.row_off + row) / raster.height


def _agree(coarse: DatasetReader, fine: DatasetReader, scene: Scene, spot: Spot) -> bool:
    window = _around(coarse, spot)
    (top, bottom), (left, right) = window.toranges()
    down, across = fine.height / coarse.height, fine.width / coarse.width
    rows = max(int(top * down) - 1, 0), min(int(bottom * down) + 2, fine.height)
    columns = max(int(left * across) - 1, 0), min(int(right * across) + 2, fine.width)
    few, few_valid = masks.read(coarse, scene, window=window)
    many, many_valid = masks.read(fine, scene, window=Window.from_slices(rows, columns))
    if few_valid.size >= _FEWEST_PIXELS and abs(few_valid.mean() - many_valid.mean()) > 0.3:
        return False
    if min(few_valid.sum(), many_valid.sum()) < _FEWEST_PIXELS:
        return True
    few = masks.colours_of(scene, few)[:, few_valid].astype(float)
    many = masks.colours_of(scene, many)[:, many_valid].astype(float)
    # Lossy compression moves whole numbers by a few steps.
    slack = 1e-3 * np.abs(many).mean(axis=1) + (0 if "float" in scene.dtype else 4)
    if (np.abs(few.mean(axis=1) - many.mean(axis=1)) > many.std(axis=1) / 3 + slack).any():
        return False
    if scene.dtype == "uint8":
        return True
    reach = np.ptp(many, axis=1) + slack
    is_within = (few.min(axis=1) >= many.min(axis=1) - reach) & (
        few.max(axis=1) <= many.max(axis=1) + reach
    )
    return bool(is_within.all())

"""The height of the ground under buildings, from a published DEM."""

import numpy as np
from rasterio.windows import Window

from catalog.georeferencing import heights as datums
from catalog.models import Dataset
from realscene_core.crs import CGCS2000, Bounds, Floats
from tiles.raster.scenes import Scene, SceneIndex
from tiles.raster.warp import open_scene

_BLOCK = 256


class Ground:
    def __init__(self, dem: Dataset) -> None:
        self.index = SceneIndex(dem.folder)
        self.offset = float(dem.details["height_offset"])
        self.datum = datums.of(dem)

    def heights(self, points: Floats) -> Floats:
        """As its terrain is served, at (n, 2) degrees; NaN where the DEM has none."""
        heights = np.full(len(points), np.nan)
        for scene in self.index.within(Bounds(*points.min(axis=0), *points.max(axis=0))):
            if (unknown := np.isnan(heights)).any():
                heights[unknown] = _sample(scene, points[unknown])
        known = np.isfinite(heights)
        heights[known] += self.offset + self.datum.lift(*points[known].T)
        return heights


def _sample(scene: Scene, points: Floats) -> Floats:
    """Reads only the blocks that hold points, which may lie a province apart."""
    pixels = np.column_stack(scene.pixel_of(CGCS2000, *points.T))
    size = np.array([scene.width, scene.height])
    inside = np.flatnonzero(((pixels >= 0) & (pixels <= size)).all(axis=1))
    pixels = (pixels[inside] - 0.5).clip(0, size - 1)
    blocks = (pixels // _BLOCK).astype(np.int64) @ (1, scene.width)
    order = np.argsort(blocks)
    heights = np.full(len(points), np.nan)
    for rows in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(order) else ():
        low = pixels[rows].min(axis=0).astype(int)
        high = np.minimum(pixels[rows].max(axis=0).astype(int) + 2, size)
        cells = open_scene(scene).read(1, window=Window(*low, *high - low), masked=True)
        heights[inside[rows]] = _bilinear(cells.astype(float).filled(np.nan), pixels[rows] - low)
    return heights


def _bilinear(cells: Floats, pixels: Floats) -> Floats:
    """Of the four cells around each point, those that have a height."""
    corner = pixels.astype(int)
    steps = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])[:, None]
    x, y = np.minimum(corner + steps, np.array(cells.shape[::-1]) - 1).transpose(2, 0, 1)
    weights = (1 - np.abs(pixels - corner - steps)).prod(axis=2) * np.isfinite(cells[y, x])
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(cells[y, x] * weights, axis=0) / weights.sum(axis=0))

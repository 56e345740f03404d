"""Interpolate scattered heights on their Delaunay triangles, one block of a grid at a time."""

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio.windows import Window

from realscene_core.crs import Floats
from terrain.elevation.cells import Values

_MARGIN = 64
_OUTLINE_BINS = 64
_SLACK = 1e-6


class Tin:
    """`points` holds a column, a row and a height in each row; cell centres are whole."""

    def __init__(self, points: Floats) -> None:
        self.points = points[np.argsort(points[:, 1], kind="stable")]
        self._rows = self.points[:, 1].copy()
        # An even sample and the hull stand in for what lies far from a block.
        coarse = thinned(points, max(np.ptp(points[:, :2], axis=0).max() / _OUTLINE_BINS, 1))
        hull = shapely.convex_hull(shapely.linestrings(np.vstack([points, points[:1]])))
        self._outline = np.vstack([coarse, shapely.get_coordinates(hull, include_z=True)])

    def heights(self, block: Window) -> Values:
        """NaN outside the hull of the points."""
        column, row, width, height = block.flatten()
        first, last = np.searchsorted(self._rows, [row - _MARGIN, row + height + _MARGIN])
        band = self.points[first:last]
        near = band[(band[:, 0] >= column - _MARGIN) & (band[:, 0] <= column + width + _MARGIN)]
        # As a line, the points make one object instead of one each.
        triangles = shapely.delaunay_triangles(
            shapely.linestrings(np.vstack([near, self._outline]))
        )
        corners = shapely.get_coordinates(triangles, include_z=True).reshape(-1, 4, 3)
        return _draw(corners - (column, row, 0), width, height)


def thinned(points: Floats, size: float) -> Floats:
    """The first point in each square of this size."""
    columns, rows = np.rint(points[:, :2].T / size).astype(np.int64)
    return points[np.sort(np.unique((rows << 32) + columns, return_index=True)[1])]


def _draw(rings: Floats, width: int, height: int) -> Values:
    """Scan closed triangles row by row, between the places where a row crosses their sides."""
    owners, rows = _whole_numbers(rings[..., 1].min(axis=1), rings[..., 1].max(axis=1), height)
    starts, ends = rings[owners, :3], rings[owners, 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = (rows[:, None] - starts[..., 1]) / (ends[..., 1] - starts[..., 1])
        crossings = starts + shares[..., None].clip(0, 1) * (ends - starts)
    crosses, spans = np.abs(shares - 0.5) <= 0.5 + _SLACK, np.arange(len(rows))
    left = crossings[spans, np.where(crosses, crossings[..., 0], np.inf).argmin(axis=1)]
    right = crossings[spans, np.where(crosses, crossings[..., 0], -np.inf).argmax(axis=1)]
    spans, columns = _whole_numbers(left[:, 0], right[:, 0], width)
    rise = (right[:, 2] - left[:, 2]) / np.maximum(right[:, 0] - left[:, 0], _SLACK)
    heights = np.full((height, width), np.nan, np.float32)
    heights[rows[spans], columns] = left[spans, 2] + (columns - left[spans, 0]) * rise[spans]
    return heights


def _whole_numbers(
    low: Floats, high: Floats, limit: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Those from 0 to below `limit` in each interval: the interval's index, and the number."""
    first = np.ceil(low - _SLACK).clip(0, limit)
    counts = np.fmax(np.floor(high + _SLACK).clip(-1, limit - 1) - first + 1, 0).astype(np.intp)
    owners = np.repeat(np.arange(len(counts)), counts)
    steps = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
    return owners, first[owners].astype(np.intp) + steps

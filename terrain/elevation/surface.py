"""The ground that a dataset's scenes describe together, read at a point or for a view."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from rasterio.windows import Window

from realscene_core.crs import CGCS2000, Bounds
from realscene_core.grids import View
from terrain.elevation.cells import Measure, Patch, Values
from tiles.raster import warp
from tiles.raster.scenes import SceneIndex
from tiles.raster.warp import Warp

_POINT_SLACK = 1e-4


@dataclass(frozen=True)
class Reading:
    """The ground at a point: its height, and its rise per metre to the east and to the north."""

    height: float
    east: float
    north: float

    @property
    def steepness(self) -> float:
        return math.hypot(self.east, self.north)

    @property
    def slope(self) -> float:
        """In degrees."""
        return math.degrees(math.atan(self.steepness))

    @property
    def aspect(self) -> float | None:
        """The downhill direction in degrees, clockwise from north; None on flat ground."""
        if not self.steepness:
            return None
        return round(math.degrees(math.atan2(-self.east, -self.north)), 6) % 360


class Surface:
    def __init__(self, folder: Path, offset: float) -> None:
        self.index, self.offset = SceneIndex(folder), offset

    def reading(self, longitude: float, latitude: float) -> Reading | None:
        """From the cell that holds the point; None where there is no data."""
        slack = _POINT_SLACK
        near = Bounds(longitude - slack, latitude - slack, longitude + slack, latitude + slack)
        for scene in self.index.within(near):
            column, row = map(float, scene.pixel_of(CGCS2000, longitude, latitude))
            if not (0 <= column <= scene.width and 0 <= row <= scene.height):
                continue
            cell = Window(min(int(column), scene.width - 1), min(int(row), scene.height - 1), 1, 1)
            patch = Patch(scene, warp.open_scene(scene), cell)
            if not np.isnan(height := patch.heights[0, 0]):
                east, north = patch.gradient()
                # By way of its shortest text, 278.3 does not become 278.29998779.
                return Reading(
                    round(float(str(height)) + self.offset, 6), east.item(), north.item()
                )
        return None

    def heights(self, patch: Patch) -> Values:
        return patch.heights + self.offset

    def measure(self, view: View, measures: Sequence[Measure]) -> list[Values] | None:
        """Each measure at the view's pixels, NaN where there is no data; None if there is none.

        Measuring on a scene's own cells and resampling afterwards leaves no seams between tiles,
        and no grid pattern where the view is finer than the cells.
        """
        fields: list[Values] | None = None
        for scene in self.index.in_view(view):
            planned = warp.plan(scene, view, margin=3)
            if planned is None:
                continue
            patch = Patch(scene, planned.raster, planned.window)
            below = _resample(planned, [measure(patch) for measure in measures])
            if fields is not None:
                gaps = np.isnan(fields[0])
                below = [np.where(gaps, *pair) for pair in zip(below, fields, strict=True)]
            fields = below
            if not np.isnan(fields[0]).any():
                break
        return fields


def _resample(planned: Warp, fields: list[Values]) -> list[Values]:
    """The fields share their voids, which take no part in the interpolation."""
    valid = ~np.isnan(fields[0])
    if valid.all():
        warped = [_warp(planned, field) for field in fields]
        if _fills_view(planned):
            return warped
    else:
        weights = np.maximum(_warp(planned, valid.astype(np.float32)), 1e-9)
        sums = [_warp(planned, np.where(valid, field, 0)) for field in fields]
        warped = [np.divide(each, weights, dtype=np.float32) for each in sums]
    mask = Image.fromarray(valid.view(np.uint8))
    shown = np.asarray(planned.apply(mask, Image.Resampling.NEAREST))
    return [np.where(shown, field, np.nan) for field in warped]


def _warp(planned: Warp, field: Values) -> Values:
    return np.asarray(planned.apply(Image.fromarray(field)))


def _fills_view(planned: Warp) -> bool:
    (columns, rows), window = planned.edges, planned.window
    is_inside = (planned.points >= 0) & (planned.points <= (window.width, window.height))
    return (columns[-1] - columns[0], rows[-1] - rows[0]) == planned.size and bool(is_inside.all())

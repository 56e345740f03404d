"""Grid a point cloud: a height for each cell that holds points, and the gaps filled in."""

import math
import tempfile
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from rasterio import features
from rasterio.fill import fillnodata
from rasterio.transform import Affine
from rasterio.windows import Window

from catalog.progress import Progress
from catalog.tally import Tally
from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import Bounds, Floats
from terrain.elevation.cells import Values
from terrain.elevation.sheets import HIGHEST, LOWEST
from terrain.gridding.frame import Frame, area_of
from tiles.raster.scenes import Scene
from tiles.scene.points import clouds
from tiles.scene.points.clouds import NOISE, Cloud

# ASPRS classes: ground, model key points, water and road surface.
_GROUND = (2, 8, 9, 11)
_SPACINGS_TO_A_CELL = 2
_FILL_CELLS = 128
_SMOOTHING_PASSES = 20


def grid_clouds(
    found: list[Cloud], is_surface: bool, cell: float | None, folder: Path, progress: Progress
) -> Scene:
    """The highest points for a surface. Else the mean of the ground points, or the lowest."""
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        expected = [cloud.bounds for cloud in found]
        bins, tally = _binned(found, is_surface, _frame(found, cell), Path(scratch), progress)
        if expected != [cloud.bounds for cloud in found]:
            # Reading has shown that the headers' bounds are wrong, or hold withheld points.
            bins, tally = _binned(found, is_surface, _frame(found, cell), Path(scratch), progress)
        for warning in tally.settle(progress):
            progress.log(_("Warning: %s") % warning)
        hull = bins.hull()
        return bins.frame.write(
            folder, found[0].name, lambda block: bins.heights(block, hull), progress.part(0.6, 1)
        )


def _binned(
    found: list[Cloud], is_surface: bool, frame: Frame, scratch: Path, progress: Progress
) -> tuple["_Bins", Tally]:
    bins = _Bins(frame, scratch)
    tally = Tally(_("points"))
    if is_surface:
        bins.keep_extremes(_points(found, frame, progress.part(0, 0.6), tally), np.maximum)
    elif not bins.add(_points(found, frame, progress.part(0, 0.4), tally, only=_GROUND)):
        progress.log(_("No point is classed as ground, so each cell takes its lowest point."))
        tally = Tally(tally.unit)
        bins.keep_extremes(_points(found, frame, progress.part(0.4, 0.6), tally), np.minimum)
    tally.written = int(bins.counts.sum(dtype=np.int64))
    return bins, tally


def _frame(found: list[Cloud], cell: float | None) -> Frame:
    found = clouds.with_points(found)
    crs = found[0].system
    moved = (systems.transform_bounds(each.system, crs, Bounds(*each.bounds)) for each in found)
    boxes = [box for box in moved if box]
    spacing = math.sqrt(sum(area_of(crs, box) for box in boxes) / sum(c.shown_count for c in found))
    is_degrees = systems.is_geographic(systems.base_crs(crs))
    whole = antimeridian.union(boxes) if is_degrees else reduce(Bounds.union, boxes)
    return Frame.around(crs, whole, cell, _SPACINGS_TO_A_CELL * spacing)


Binned = Iterator[tuple[NDArray[np.intp], Floats]]
"""Points in batches: the number of each one's cell, and its height."""


def _points(
    found: list[Cloud], frame: Frame, progress: Progress, tally: Tally, only: tuple[int, ...] = ()
) -> Binned:
    done, total = 0, sum(cloud.count for cloud in found)
    for cloud in found:
        for chunk in clouds.shown(cloud):
            wanted = np.isin(chunk.classes, only or NOISE, invert=not only)
            tally.drop(_("not ground") if only else _("noise"), int((~wanted).sum()))
            is_possible = (chunk.z > LOWEST) & (chunk.z < HIGHEST)
            tally.drop(_("at impossible heights"), int((wanted & ~is_possible).sum()))
            wanted &= is_possible
            columns, rows = np.rint(frame.position(chunk.crs, chunk.x[wanted], chunk.y[wanted]))
            inside = (columns >= 0) & (columns < frame.width) & (rows >= 0) & (rows < frame.height)
            tally.drop(_("beyond the grid"), int((~inside).sum()))
            yield (rows * frame.width + columns)[inside].astype(np.intp), chunk.z[wanted][inside]
            done += len(chunk.z)
            progress.advance(done / total, _("Reading %s") % cloud.name)
        tally.read += cloud.count
        tally.drop(_("withheld"), cloud.withheld or 0)


class _Bins:
    """A total and a count for each cell, in files, so that memory does not limit the area."""

    def __init__(self, frame: Frame, folder: Path) -> None:
        self.frame, self.holds_sums = frame, True
        shape = frame.height, frame.width
        self.totals = np.asarray(np.memmap(folder / "totals", np.float64, "w+", shape=shape))
        self.counts = np.asarray(np.memmap(folder / "counts", np.uint32, "w+", shape=shape))

    def add(self, points: Binned) -> int:
        added = 0
        for cells, heights in points:
            np.add.at(self.totals.ravel(), cells, heights)
            np.add.at(self.counts.ravel(), cells, np.uint32(1))
            added += len(cells)
        return added

    def keep_extremes(self, points: Binned, extreme: Any) -> None:
        totals, counts, self.holds_sums = self.totals.ravel(), self.counts.ravel(), False
        for cells, heights in points:
            is_new = counts[cells] == 0
            totals[cells[is_new]] = heights[is_new]
            np.add.at(counts, cells, np.uint32(1))
            extreme.at(totals, cells, heights)

    def hull(self) -> shapely.Geometry:
        """Around the cells that hold points, in cell units. No height is made up outside it."""
        ends = []
        for row, counts in enumerate(self.counts):
            if len(columns := np.flatnonzero(counts)):
                ends += [(columns[0] + 0.5, row + 0.5), (columns[-1] + 0.5, row + 0.5)]
        return shapely.MultiPoint(ends).convex_hull.buffer(0.5)

    def heights(self, block: Window, hull: shapely.Geometry) -> Values:
        column, row, width, height = block.flatten()
        reach = _FILL_CELLS
        wider = Window(column - reach, row - reach, width + 2 * reach, height + 2 * reach)
        around = wider.intersection(self.frame.window)
        counts = self.counts[around.toslices()]
        if not counts.any():
            return np.full((height, width), np.nan, np.float32)
        with np.errstate(invalid="ignore"):
            shares = counts if self.holds_sums else counts > 0
            means = (self.totals[around.toslices()] / shares).astype(np.float32)
        own = Window(column - around.col_off, row - around.row_off, width, height)
        heights: Values = fillnodata(means, counts > 0, reach, _SMOOTHING_PASSES)[own.toslices()]
        heights[features.geometry_mask([hull], heights.shape, Affine.translation(column, row))] = (
            np.nan
        )
        return heights

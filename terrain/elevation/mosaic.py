"""Turn sheets into the scenes that are served: in metres, with one no-data value, and overviews.

Sheets that touch on one grid become one scene. Slopes then run across their borders without a
seam, and a view of a whole province opens one file instead of thousands.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely
from django.utils.translation import gettext as _
from rasterio.io import DatasetWriter
from rasterio.transform import Affine
from rasterio.windows import Window

from catalog.models import Dataset
from catalog.progress import Progress
from realscene_core import files
from realscene_core.crs import System
from terrain.elevation.sheets import Piece, Sheet
from tiles.raster import scenes
from tiles.raster.files import open_plain
from tiles.raster.optimise import optimise, write_cog
from tiles.raster.scenes import Scene

NODATA = -32768
_KEPT_TYPES = ({"int16"}, {"int32"}, {"float64"})
_ALIGNMENT = 0.01
"""How far, in cells, a sheet may lie off a grid and still count as part of it."""


@dataclass
class Tally:
    """What has been seen of the heights so far."""

    low: float = math.inf
    high: float = -math.inf
    strays: int = 0
    with_strays: dict[str, None] = field(default_factory=dict)
    with_heights: set[str] = field(default_factory=set)
    without_heights: set[str] = field(default_factory=set)
    """These three hold the names of sheets."""

    def add(self, piece: Piece, name: str = "") -> None:
        self.strays += piece.strays
        if piece.strays:
            self.with_strays[name] = None
        if name not in self.with_heights:
            self.without_heights.add(name)
        if (heights := piece.heights[piece.valid]).size:
            self.with_heights.add(name)
            self.without_heights.discard(name)
            self.low = min(self.low, float(heights.min()))
            self.high = max(self.high, float(heights.max()))


def store(sheets: list[Sheet], dataset: Dataset, progress: Progress) -> Tally:
    """Write the scenes and their index into the dataset's folder."""
    tally, served, done = Tally(), [], 0
    for number, group in enumerate(_groups(sheets)):
        step = progress.part(done / len(sheets), (done + len(group)) / len(sheets))
        target = dataset.folder / f"scenes/{number}.tif"
        if len(group) == 1 and _is_clean(group[0], tally, step.part(0, 0.2)):
            scene, source = group[0].scene, group[0].input
            served.append(optimise(scene, dataset, target, step.part(0.2, 1), source=source))
        else:
            served.append(_merge(group, target, tally, step.part(0.2, 1)))
        done += len(group)
    # Where scenes overlap, the finer one is shown.
    served.sort(key=lambda scene: -float(f"{scene.ground_resolution:.2g}"))
    scenes.save(served, dataset.folder)
    return tally


@contextmanager
def writing_scene(
    target: Path, crs: str, transform: Affine, shape: tuple[int, int], dtype: str, step: Progress
) -> Iterator[DatasetWriter]:
    """A grid of no data to write heights into, in any order. It ends as a COG at `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_suffix(".draft.tif")
    layout: dict[str, Any] = {"height": shape[0], "width": shape[1], "count": 1, "dtype": dtype}
    layout |= {"crs": crs, "transform": transform, "nodata": NODATA}
    layout |= {"tiled": True, "sparse_ok": True, "bigtiff": "YES"}
    try:
        with rasterio.open(draft, "w+", driver="GTiff", **layout) as raster:
            yield raster
        with files.replacing(target) as temporary, open_plain(draft) as raster:
            write_cog(raster, temporary, step, expected_bytes=draft.stat().st_size)
    finally:
        files.remove(draft)


def described(target: Path, name: str, crs: System) -> Scene:
    with open_plain(target) as raster:
        return scenes.describe(raster, target, name, crs)


def _is_clean(sheet: Sheet, tally: Tally, progress: Progress) -> bool:
    """Whether the file's own values will do. If so, they have been added to `tally`."""
    scene = sheet.scene
    declared = [] if scene.nodata is None else [scene.nodata]
    if list(map(repr, sheet.voids)) != declared or not sheet.is_in_metres:
        return False
    if scene.has_mask or scene.alpha_band:
        return False
    for piece in sheet.pieces():
        if piece.strays or sheet.rim_cells:
            return False
        tally.add(piece, scene.name)
        progress.advance(piece.window.row_off / scene.height, _("Reading %s") % scene.name)
    return True


def _merge(group: list[Sheet], target: Path, tally: Tally, progress: Progress) -> Scene:
    first = group[0].scene
    boxes = np.rint([_box_on(first, sheet.scene) for sheet in group]).astype(int)
    left, top = boxes[:, :2].min(axis=0).tolist()
    right, bottom = boxes[:, 2:].max(axis=0).tolist()
    transform = Affine(*first.transform) @ Affine.translation(left, top)
    types = {sheet.scene.dtype if sheet.is_in_metres else "float32" for sheet in group}
    dtype = first.dtype if types in _KEPT_TYPES else "float32"
    shape = bottom - top, right - left
    with writing_scene(target, first.crs, transform, shape, dtype, progress.part(0.5, 1)) as raster:
        for number, (sheet, box) in enumerate(zip(group, boxes.tolist(), strict=True)):
            for piece in sheet.pieces():
                tally.add(piece, sheet.scene.name)
                _paste(raster, piece, box[0] - left, box[1] - top)
                share = (number + piece.window.row_off / sheet.scene.height) / len(group)
                progress.advance(share / 2, _("Reading %s") % sheet.scene.name)
    return described(target, first.name, first.system)


def _paste(raster: DatasetWriter, piece: Piece, left: int, top: int) -> None:
    """A sheet's empty margin leaves its neighbour's heights as they are."""
    column, row, width, height = piece.window.flatten()
    window = Window(left + column, top + row, width, height)
    heights = raster.read(1, window=window)
    heights[piece.valid] = piece.heights[piece.valid]
    raster.write(heights, 1, window=window)


def _box_on(grid: Scene, scene: Scene) -> list[float]:
    """The left, top, right and bottom of a scene, in the cells of another."""
    moved = ~Affine(*grid.transform) @ Affine(*scene.transform)
    return [*(moved @ (0, 0)), *(moved @ (scene.width, scene.height))]


def _is_aligned(grid: Scene, scene: Scene) -> bool:
    box = _box_on(grid, scene)
    left, top = round(box[0]), round(box[1])
    whole = [left, top, left + scene.width, top + scene.height]
    return all(abs(edge - cell) < _ALIGNMENT for edge, cell in zip(box, whole, strict=True))


def _groups(sheets: list[Sheet]) -> list[list[Sheet]]:
    """Sheets that share a grid and touch, directly or through others."""
    grids: dict[System, list[list[Sheet]]] = defaultdict(list)
    for sheet in sheets:
        known = grids[sheet.scene.system]
        if members := next((m for m in known if _is_aligned(m[0].scene, sheet.scene)), None):
            members.append(sheet)
        else:
            known.append([sheet])
    return [group for known in grids.values() for members in known for group in _touching(members)]


def _touching(sheets: list[Sheet]) -> list[list[Sheet]]:
    corners = np.array([_box_on(sheets[0].scene, sheet.scene) for sheet in sheets])
    boxes = shapely.box(*np.rint(corners).T)
    islands = shapely.get_parts(shapely.union_all(shapely.buffer(boxes, 1, join_style="mitre")))
    groups = defaultdict(list)
    for sheet, island in shapely.STRtree(islands).query(boxes, predicate="intersects").T.tolist():
        groups[island].append(sheets[sheet])
    return list(groups.values())

"""Measure how closely lattices follow a DEM, and choose each level's lattice by that.

A tile with twice the cells samples the points of the next level. So one number for each level, the
greatest distance from its lattice of CELLS to the DEM, tells what any lattice achieves.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
from rasterio.windows import Window

from catalog.models import Dataset
from catalog.progress import Progress
from realscene_core.crs import CGCS2000, Bounds, Floats
from terrain.elevation import sampling
from terrain.elevation.cells import Values, read_heights
from terrain.mesh import meshing
from terrain.mesh.meshing import CELLS
from terrain.mesh.triangulation import Indexes
from tiles.raster.scenes import Scene, SceneIndex
from tiles.raster.warp import open_scene

FILE_NAME = "deviations.json"

_BLOCK = 128
_BLOCKS_PER_RANKING = 12
_STRIP_BLOCKS = 64
# Within the DEM's cells the error halves with the spacing, or nearly so.
_MARGIN = 1.15
_MOST_DOUBLINGS = 2
_TOLERANCE_SHARE = 1 / 8
_FINEST_TOLERANCE = 0.25
_LEAST_TOLERANCE = 0.005


class Detail(NamedTuple):
    """How the tiles of one level are made."""

    cells: int
    tolerance: float
    """How far the mesh may pass from the lattice's points, in metres."""
    error: float
    """How far it may pass from the DEM."""


class Block(NamedTuple):
    scene: Scene
    window: Window
    scores: tuple[float, ...]


def detail_of(level: int, deviations: list[float], is_finest: bool = False) -> Detail:
    """The fewest cells that keep the level's error; failing that, the most, and what they keep."""
    allowed = meshing.level_error(level)
    tolerance = max(allowed * _TOLERANCE_SHARE, _LEAST_TOLERANCE)
    for doublings in range(_MOST_DOUBLINGS + 1):
        # Past the measured levels a lattice lies within the DEM's cells, and errs by its spacing.
        beyond = max(level + doublings - len(deviations) + 1, 0)
        deviation = math.ldexp(deviations[level + doublings - beyond], -beyond)
        if deviation + tolerance <= allowed:
            break
    if is_finest:
        # Clients measure heights there.
        tolerance = min(tolerance, _FINEST_TOLERANCE)
    elif doublings:
        # A fine lattice is there for the few hard places. The rest need not grow with it.
        tolerance = max(tolerance, (allowed - deviation) / 2)
    return Detail(CELLS << doublings, tolerance, max(deviation + tolerance, allowed))


def load(dataset: Dataset) -> list[float] | None:
    """None for terrain that was stored without being measured."""
    path = dataset.product_folder("WTTS") / FILE_NAME if "WTTS" in dataset.products else None
    return list(orjson.loads(path.read_bytes())) if path and path.exists() else None


def measure(scenes_folder: Path, folder: Path, progress: Progress) -> None:
    """Save each level's deviation in `folder`."""
    index = SceneIndex(scenes_folder)
    deviations = np.zeros(meshing.level_for(index.resolution) + 1)
    blocks = _hardest([each for scene in index.scenes for each in _blocks(scene, progress)])
    for number, block in enumerate(blocks):
        progress.advance(number / len(blocks))
        found = list(_deviations(index, block))
        finer = range(1, len(deviations) - len(found) + 1)
        found += [found[-1] * _MARGIN / 2**step for step in finer]
        deviations = np.maximum(deviations, found)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / FILE_NAME).write_bytes(orjson.dumps(deviations.tolist()))


def _blocks(scene: Scene, progress: Progress) -> Iterator[Block]:
    raster, length = open_scene(scene), _BLOCK * _STRIP_BLOCKS
    for top in range(0, scene.height, _BLOCK):
        progress.advance(0)
        for start in range(0, scene.width, length):
            size = min(length, scene.width - start), min(_BLOCK, scene.height - top)
            strip = read_heights(scene, raster, Window(start, top, *size), border=1)
            for left in range(0, size[0], _BLOCK):
                heights = strip[:, left : left + _BLOCK + 2]
                if not np.isnan(heights[1:-1, 1:-1]).all():
                    window = Window(start + left, top, heights.shape[1] - 2, size[1])
                    yield Block(scene, window, _scores(heights))


def _scores(heights: Values) -> tuple[float, ...]:
    """What makes ground hard to follow: sharp bends, wide bends, peaks and valley floors."""

    def greatest(values: Values) -> float:
        return float(np.fmax.reduce(values, axis=None, initial=-np.inf))

    grids = heights, heights[::4, ::4], heights[::16, ::16]
    bends = (max(greatest(abs(np.diff(grid, 2, axis))) for axis in (0, 1)) for grid in grids)
    return *bends, greatest(heights), greatest(-heights)


def _hardest(blocks: list[Block]) -> list[Block]:
    if len(blocks) <= 4 * _BLOCKS_PER_RANKING:
        return blocks
    rankings = np.argsort([block.scores for block in blocks], axis=0)
    return [blocks[i] for i in np.unique(rankings[-_BLOCKS_PER_RANKING:])]


def _deviations(index: SceneIndex, block: Block) -> Iterator[float]:
    """At the centres of the block's cells, for each level until its points lie a cell apart."""
    scene, window = block.scene, block.window
    heights = read_heights(scene, open_scene(scene), window)
    rows, columns = np.nonzero(~np.isnan(heights))
    heights = heights[rows, columns]
    x, y = scene.position(CGCS2000, columns + window.col_off + 0.5, rows + window.row_off + 0.5)
    for level in range(max(meshing.level_for(scene.ground_resolution), 1)):
        distances = np.abs(_lattice_heights(index, level, x, y) - heights)
        yield float(np.fmax.reduce(distances, initial=0))


def _lattice_heights(index: SceneIndex, level: int, x: Floats, y: Floats) -> Floats:
    """On the triangles of a level's whole lattice, whose diagonals alternate."""
    step = math.ldexp(180 / CELLS, -level)
    x, y = (x + 180) / step, (y + 90) / step
    left, bottom = int(x.min()) & ~1, int(y.min()) & ~1
    x, y = x - left, y - bottom
    cells = int(max(x.max(), y.max())) + 1
    corners = np.array([left, bottom, left + cells, bottom + cells]) * step - (180, 90, 180, 90)
    lattice = meshing.lattice_of(Bounds(*corners.tolist()), cells)
    points = np.nan_to_num(meshing.with_apron(sampling.sample(index, lattice)))[1:-1, 1:-1]
    # Each diagonal joins a point with two even numbers to one with two odd numbers.
    (column, u), (row, v) = (_from_even(axis) for axis in (x, y))
    odd_column, odd_row = (axis.astype(np.intp) | 1 for axis in (x, y))
    third = np.where(u > v, points[row, odd_column], points[odd_row, column])
    heights: Floats = (
        points[row, column] * (1 - np.maximum(u, v))
        + points[odd_row, odd_column] * np.minimum(u, v)
        + third * np.abs(u - v)
    )
    return heights


def _from_even(positions: Floats) -> tuple[Indexes, Floats]:
    """The nearest even number, and the distance to it."""
    even = (positions.astype(np.intp) + 1) & ~1
    return even, np.abs(positions - even)

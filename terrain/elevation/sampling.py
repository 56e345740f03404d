"""Heights at the points of a longitude and latitude lattice, for meshes.

A point's height depends on its position and the lattice's spacing alone, never on the rest of the
lattice. That is what makes neighbouring tiles agree along their edges.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import features
from rasterio.fill import fillnodata
from rasterio.windows import Window
from shapely.geometry import shape

from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import CGCS2000, METRES_PER_DEGREE, Bounds, Floats
from terrain.elevation.cells import Values, read_heights
from tiles.raster.scenes import Scene, SceneIndex
from tiles.raster.warp import open_scene

# An overview is used if its cells are at most this share of the spacing.
_FINER = 0.75
# Across so few degrees, a quartic through exact positions errs by less than a millimetre.
_SMOOTH_DEGREES = 1.0
_NODES = 5


@dataclass(frozen=True)
class Lattice:
    """`cells` + 1 points a side over `bounds`, and `border` more all around; rows run north."""

    bounds: Bounds
    cells: int
    border: int

    @property
    def step(self) -> float:
        return (self.bounds.north - self.bounds.south) / self.cells

    @property
    def shares(self) -> Floats:
        return np.arange(-self.border, self.cells + self.border + 1) / self.cells

    def axes(self, shares: Floats) -> tuple[Floats, Floats]:
        """The longitudes and latitudes at these shares of the way across the bounds."""
        west, south, east, north = self.bounds
        return west + shares * (east - west), np.clip(south + shares * (north - south), -90, 90)


def sample(index: SceneIndex, lattice: Lattice) -> Floats:
    """Bilinear heights, with enclosed voids filled in; NaN outside the data."""
    longitudes, latitudes = lattice.axes(lattice.shares)
    heights = np.full((len(latitudes), len(longitudes)), np.nan)
    placed = []
    for scene in index.within(Bounds(longitudes[0], latitudes[0], longitudes[-1], latitudes[-1])):
        gaps = np.isnan(heights)
        if not gaps.any():
            break
        columns, rows = _positions(scene, lattice, longitudes, latitudes)
        inside = (columns >= 0) & (columns <= scene.width) & (rows >= 0) & (rows <= scene.height)
        wanted = gaps & inside
        if wanted.any():
            level = _overview(scene, lattice.step * METRES_PER_DEGREE)
            heights[wanted] = _interpolate(scene, level, columns[wanted], rows[wanted])
            placed.append((scene, level, inside, columns, rows))
    for scene, level, inside, columns, rows in placed:
        if (voids := inside & np.isnan(heights)).any():
            heights[voids] = _bridge(scene, level, columns[voids], rows[voids])
    return heights


def _overview(scene: Scene, spacing: float) -> int:
    return sum(factor * scene.ground_resolution <= spacing * _FINER for factor in scene.overviews)


def _positions(
    scene: Scene, lattice: Lattice, longitudes: Floats, latitudes: Floats
) -> tuple[Floats, Floats]:
    """The lattice's points in the scene's cells; NaN where they lie far from it."""
    if lattice.step * lattice.cells < _SMOOTH_DEGREES and not systems.is_geographic(scene.crs):
        nodes = np.meshgrid(*lattice.axes(np.linspace(0, 1, _NODES)))
        basis = _basis(lattice.cells, lattice.border)
        with np.errstate(invalid="ignore"):
            columns, rows = (basis @ exact @ basis.T for exact in scene.pixel_of(CGCS2000, *nodes))
        return columns, rows
    west, south, east, north = scene.extent
    slack = (north - south) / 100
    longitudes = antimeridian.nearest(longitudes, (west + east) / 2)
    near = np.ix_(
        (latitudes >= south - slack) & (latitudes <= north + slack),
        (longitudes >= west - slack) & (longitudes <= east + slack),
    )
    columns, rows = np.full((2, len(latitudes), len(longitudes)), np.nan)
    points = np.broadcast_arrays(longitudes[near[1]], latitudes[near[0]])
    if points[0].size:
        columns[near], rows[near] = scene.pixel_of(CGCS2000, *points)
    return columns, rows


@lru_cache(maxsize=4)
def _basis(cells: int, border: int) -> Floats:
    """Weights that interpolate from the nodes to a lattice's points. Its edges are nodes."""
    shares = np.arange(-border, cells + border + 1) / cells
    return np.vander(shares, _NODES) @ np.linalg.inv(np.vander(np.linspace(0, 1, _NODES)))


def _interpolate(scene: Scene, level: int, columns: Floats, rows: Floats) -> Floats:
    raster = open_scene(scene, level)
    x, y = columns * (raster.width / scene.width), rows * (raster.height / scene.height)
    left, top = max(int(x.min()) - 1, 0), max(int(y.min()) - 1, 0)
    right, bottom = min(int(x.max()) + 2, raster.width), min(int(y.max()) + 2, raster.height)
    cells = read_heights(scene, raster, Window(left, top, right - left, bottom - top))
    return _bilinear(cells, x - left, y - top)


def _bilinear(cells: Values, x: Floats, y: Floats) -> Floats:
    """Between the centres of those cells that hold data; NaN where these weigh too little."""
    height, width = cells.shape
    x, y = np.clip(x - 0.5, 0, width - 1), np.clip(y - 0.5, 0, height - 1)
    left, top = x.astype(np.intp), y.astype(np.intp)
    right, bottom = np.minimum(left + 1, width - 1), np.minimum(top + 1, height - 1)
    x, y, top, bottom = x - left, y - top, top * width, bottom * width
    corners = cells.take([top + left, top + right, bottom + left, bottom + right])
    weights = np.array([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y])
    voids = np.isnan(corners)
    if voids.any():
        corners[voids] = weights[voids] = 0
        total = weights.sum(axis=0)
        weights /= np.where(total > 0.2, total, np.nan)
    heights: Floats = (corners * weights).sum(axis=0)
    return heights


def _bridge(scene: Scene, level: int, columns: Floats, rows: Floats) -> Floats:
    """Heights for voids, from ever coarser overviews, so that a void does not become a pit."""
    coarsest, enclosed = _backdrop(scene)
    height, width = coarsest.shape
    x, y = columns * (width / scene.width), rows * (height / scene.height)
    wanted = enclosed[np.minimum(y.astype(int), height - 1), np.minimum(x.astype(int), width - 1)]
    heights = np.full(len(x), np.nan)
    for coarser in range(level + 1, len(scene.overviews)):
        if wanted.any():
            heights[wanted] = _interpolate(scene, coarser, columns[wanted], rows[wanted])
            wanted &= np.isnan(heights)
    heights[wanted] = _bilinear(coarsest, x[wanted], y[wanted])
    return heights


@lru_cache(maxsize=16)
def _backdrop(scene: Scene) -> tuple[Values, NDArray[np.bool_]]:
    """The coarsest overview with its voids filled, and its cells that data lies all around."""
    raster = open_scene(scene, len(scene.overviews))
    heights = read_heights(scene, raster, Window(0, 0, raster.width, raster.height))
    valid = ~np.isnan(heights)
    if not valid.any():
        return heights, valid
    outlines = features.shapes(valid.view(np.uint8), mask=valid)
    areas = [shapely.Polygon(shape(outline).exterior) for outline, _value in outlines]
    covered = np.pad(features.rasterize(areas, valid.shape).astype(bool), 1, mode="edge")
    enclosed = np.lib.stride_tricks.sliding_window_view(covered, (3, 3)).all(axis=(2, 3))
    return fillnodata(heights, valid, max_search_distance=max(valid.shape)), np.asarray(enclosed)

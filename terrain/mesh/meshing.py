"""Make a terrain tile from heights sampled on its lattice."""

import math

import numpy as np
from isal import isal_zlib

from realscene_core.crs import EARTH_RADIUS, METRES_PER_DEGREE, Bounds, Floats
from terrain.elevation.sampling import Lattice
from terrain.mesh import quantized
from terrain.mesh.quantized import Mesh
from terrain.mesh.triangulation import Indexes, triangulate

CELLS = 64
"""Along a tile's side, where the ground is gentle enough."""

_BORDER = 2
"""One ring of points for the apron, and one for the normals."""
_LEVEL_ZERO_ERROR = 2 * math.pi * EARTH_RADIUS / 4 / (2 * (CELLS + 1))
_GZIP_WINDOW = 16 + isal_zlib.MAX_WBITS


def lattice_of(bounds: Bounds, cells: int = CELLS) -> Lattice:
    return Lattice(bounds, cells, _BORDER)


def level_error(level: int) -> float:
    """The error in metres that Cesium assumes for a level when it chooses which tiles to show."""
    return math.ldexp(_LEVEL_ZERO_ERROR, -level)


def level_for(resolution: float) -> int:
    """The first level whose points lie no more than half a cell apart."""
    return max(math.ceil(math.log2(180 * METRES_PER_DEGREE / CELLS / (resolution / 2))), 0)


def make_tile(
    lattice: Lattice, sampled: Floats, outside: float, tolerance: float, with_normals: bool
) -> bytes:
    """A gzipped tile. Where `sampled` is NaN, the ground lies at the height `outside`."""
    bordered, cells = np.nan_to_num(with_apron(sampled), nan=outside), lattice.cells
    heights = np.ascontiguousarray(bordered[1:-1, 1:-1])
    triangles = triangulate(heights, tolerance, _curve_stride(lattice))
    points, triangles = _number_by_first_use(triangles, heights.size)
    rows, columns = np.divmod(points, cells + 1)
    mesh = Mesh(columns / cells, rows / cells, heights.take(points), triangles)
    normals = _normals(lattice, bordered, rows, columns) if with_normals else None
    return gzipped(quantized.encode(mesh, lattice.bounds, normals))


def gzipped(content: bytes) -> bytes:
    return isal_zlib.compress(content, 2, _GZIP_WINDOW)


def flat_tile(bounds: Bounds, with_normals: bool) -> bytes:
    """A tile at height 0."""
    lattice = lattice_of(bounds)
    return make_tile(lattice, np.zeros((len(lattice.shares),) * 2), 0, 1, with_normals)


def with_apron(sampled: Floats) -> Floats:
    """Carry heights one point outwards, so that the ground falls away outside the data only.

    The outermost ring is used up.
    """
    inner, known = sampled[1:-1, 1:-1], ~np.isnan(sampled)
    if known.all():
        return inner

    def around(values: Floats) -> Floats:
        across = values[:, :-2] + values[:, 1:-1] + values[:, 2:]
        return across[:-2] + across[1:-1] + across[2:]

    with np.errstate(invalid="ignore"):
        mean = around(np.where(known, sampled, 0)) / around(known.astype(float))
    return np.where(known[1:-1, 1:-1], inner, mean)


def _curve_stride(lattice: Lattice) -> int:
    """How many cells a triangle may span and still follow the curve of the globe."""
    cells = math.sqrt(EARTH_RADIUS / (4 * lattice.step * METRES_PER_DEGREE))
    return min(1 << int(math.log2(cells)), lattice.cells)


def _number_by_first_use(triangles: Indexes, point_count: int) -> tuple[Indexes, Indexes]:
    """The lattice points that are used, and the triangles as indexes into them."""
    corners = triangles.ravel()
    order = np.arange(len(corners))
    first_use = np.full(point_count, len(corners))
    np.minimum.at(first_use, corners, order)
    points = corners[first_use[corners] == order]
    numbers = np.empty(point_count, np.intp)
    numbers[points] = order[: len(points)]
    return points, numbers[triangles]


def _normals(lattice: Lattice, bordered: Floats, rows: Indexes, columns: Indexes) -> Floats:
    """From the points all around, also across the tile's edge, so that lighting has no seam."""
    longitudes, latitudes = np.radians(lattice.axes(np.linspace(0, 1, lattice.cells + 1)))
    sin_lon, cos_lon = np.sin(longitudes)[columns], np.cos(longitudes)[columns]
    sin_lat, cos_lat = np.sin(latitudes)[rows], np.cos(latitudes)[rows]
    run, width = 2 * lattice.step * METRES_PER_DEGREE, len(bordered)
    at = (rows + 1) * width + columns + 1
    east = (bordered.take(at + 1) - bordered.take(at - 1)) / (run * np.maximum(cos_lat, 0.01))
    north = (bordered.take(at + width) - bordered.take(at - width)) / run
    outward = cos_lat + north * sin_lat
    x, y = outward * cos_lon + east * sin_lon, outward * sin_lon - east * cos_lon
    return np.array([x, y, sin_lat - north * cos_lat])

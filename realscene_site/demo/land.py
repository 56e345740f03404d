"""The demo's ground: a river valley with a tributary, a lake and two knolls.

Places are given in the town's own frame, in metres: `u` runs downstream, `v` across the river.
"""

import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import shapely
from numpy.typing import ArrayLike
from PIL import Image
from rasterio.enums import Resampling
from rasterio.transform import Affine

from realscene_core.crs import Floats

CRS = "EPSG:4547"
EASTING, NORTHING = 528_785, 3_381_123
"""The frame's origin, at 114.30 E, 30.55 N."""
WIDTH, HEIGHT = 3200, 2400
CELL = 4
WATER_LEVEL, PLAIN_LEVEL = 18.0, 24.0
STYLE = {
    "outside_height": WATER_LEVEL,
    "elevation_colours": "18:96,160,196;20:132,178,128;45:176,200,140;90:222,212,150;"
    "140:190,150,104;200:244,240,232",
}
_COS, _SIN = math.cos(math.radians(24)), math.sin(math.radians(24))


class Round(NamedTuple):
    u: float
    v: float
    radius: float

    def distance(self, u: ArrayLike, v: ArrayLike) -> Floats:
        return np.hypot(np.subtract(u, self.u), np.subtract(v, self.v))

    @property
    def outline(self) -> shapely.Polygon:
        return shapely.Point(self.u, self.v).buffer(self.radius)


PAGODA_HILL = Round(150, -390, 112)
MAST_HILL = Round(-225, 450, 172)
_LAKE = Round(680, -500, 135)


def to_offsets(u: ArrayLike, v: ArrayLike) -> tuple[Floats, Floats]:
    """Metres east and north of the origin."""
    along, across = np.asarray(u, float), np.asarray(v, float)
    return along * _COS - across * _SIN, along * _SIN + across * _COS


def from_offsets(east: Floats, north: Floats) -> tuple[Floats, Floats]:
    return east * _COS + north * _SIN, north * _COS - east * _SIN


def to_pixels(points: ArrayLike, size: float) -> Floats:
    """Columns and rows of (u, v) points, in a raster of the whole land with pixels of `size`."""
    east, north = to_offsets(*np.asarray(points, float).T)
    return np.stack([east + WIDTH / 2, HEIGHT / 2 - north], -1) / size


def to_crs(points: Floats) -> Floats:
    return np.stack(to_offsets(*points.T), -1) + np.array([EASTING, NORTHING])


def bounds() -> shapely.Polygon:
    box = shapely.box(-WIDTH / 2, -HEIGHT / 2, WIDTH / 2, HEIGHT / 2)
    return shapely.transform(box, lambda points: np.stack(from_offsets(*points.T), -1))


def river_middle(u: Floats) -> Floats:
    return 250 * np.sin(u / 900) ** 3


def _river_half_width(u: Floats) -> Floats:
    return 104 + 16 * np.sin(u / 330) * np.sin(u / 1100)


def _brook_middle(v: Floats) -> Floats:
    return -680 - 0.1 * v + 42 * np.sin(v / 105) + 24 * np.sin(v / 47 + 1)


def _lake_radius(angle: Floats) -> Floats:
    return _LAKE.radius * (1 + 0.2 * np.cos(2 * angle) + 0.1 * np.sin(3 * angle + 1))


def river_line() -> shapely.LineString:
    u = np.arange(-2100.0, 2101, 20)
    return shapely.LineString(np.c_[u, river_middle(u)]).intersection(bounds())


def river() -> shapely.Polygon:
    u = np.arange(-2100.0, 2101, 20)
    left, right = (np.c_[u, river_middle(u) + side * _river_half_width(u)] for side in (1, -1))
    return shapely.Polygon([*left, *right[::-1]]).intersection(bounds())


def brook_line() -> shapely.LineString:
    v = np.arange(1700.0, -60, -10)
    return shapely.LineString(np.c_[_brook_middle(v), v]).intersection(bounds())


def lake() -> shapely.Polygon:
    angle = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    radius = _lake_radius(angle)
    return shapely.Polygon(
        np.c_[_LAKE.u + radius * np.cos(angle), _LAKE.v + radius * np.sin(angle)]
    )


@cache
def water() -> shapely.Geometry:
    return shapely.union_all([river(), brook_line().buffer(11), lake()])


@cache
def cells() -> tuple[Floats, Floats]:
    """The u and v of each cell of the elevation grid."""
    east = np.arange(CELL / 2, WIDTH, CELL) - WIDTH / 2
    north = HEIGHT / 2 - np.arange(CELL / 2, HEIGHT, CELL)
    return from_offsets(*np.meshgrid(east, north))


def noise(wavelength: float, seed: int) -> Floats:
    """Smooth values of about -1 to 1 on the elevation grid."""
    shape = (round(HEIGHT / wavelength) + 2, round(WIDTH / wavelength) + 2)
    coarse = np.random.default_rng(seed).uniform(-1, 1, shape).astype("float32")
    size = (WIDTH // CELL, HEIGHT // CELL)
    return np.asarray(Image.fromarray(coarse).resize(size, Image.Resampling.LANCZOS), float)


def ramp(values: Floats, low: float, high: float) -> Floats:
    """Rises smoothly from 0 at `low` to 1 at `high`."""
    share = np.clip((values - low) / (high - low), 0, 1)
    return share * share * (3 - 2 * share)


@cache
def heights() -> Floats:
    u, v = cells()
    from_river = np.abs(v - river_middle(u)) - _river_half_width(u)
    from_brook = np.where(v > -60, np.abs(u - _brook_middle(v)) - 11, np.inf)
    from_lake = _LAKE.distance(u, v) - _lake_radius(np.arctan2(v - _LAKE.v, u - _LAKE.u))

    ridges = sum(
        weight * (1 - np.hypot(noise(wavelength, seed), 0.12))
        for seed, (wavelength, weight) in enumerate(
            [(620, 0.6), (290, 0.27), (130, 0.1), (55, 0.03)]
        )
    )
    outskirts = ramp(np.hypot(u / 1500, v / 790) + 0.09 * noise(420, 7), 0.92, 1.62)
    valleys = ramp(from_river, 130, 640) * ramp(from_brook, -10, 330)
    ground = PLAIN_LEVEL + (45 + 185 * np.maximum(ridges, 0)) * outskirts * valleys * np.where(
        v > 0, 1, 0.72
    )
    ground += 38 * ramp(PAGODA_HILL.distance(u, v), PAGODA_HILL.radius, 26)
    ground += 62 * ramp(MAST_HILL.distance(u, v), MAST_HILL.radius, 8) * (1 + noise(90, 8) / 9)

    from_water = np.minimum(np.minimum(from_river, from_brook), from_lake)
    return WATER_LEVEL + (ground - WATER_LEVEL) * ramp(from_water, -2, 20)


def height_at(points: ArrayLike) -> Floats:
    """The ground's height at (u, v) points."""
    return sample(heights(), points)


def sample(grid: Floats, points: ArrayLike) -> Floats:
    place = np.clip(to_pixels(points, CELL) - 0.5, 0, np.array(grid.shape[::-1]) - 1.001)
    (col, row), (right, down) = place.astype(int).T, (place % 1).T
    upper = grid[row, col] * (1 - right) + grid[row, col + 1] * right
    lower = grid[row + 1, col] * (1 - right) + grid[row + 1, col + 1] * right
    return upper * (1 - down) + lower * down


def write_raster(path: Path, bands: np.ndarray, **options: Any) -> None:
    """A GeoTIFF of the whole land, tiled and with overviews."""
    count, height, width = bands.shape
    size = WIDTH / width
    transform = Affine(size, 0, EASTING - WIDTH / 2, 0, -size, NORTHING + HEIGHT / 2)
    layout = {"count": count, "height": height, "width": width, "dtype": bands.dtype, "tiled": True}
    with rasterio.open(path, "w", crs=CRS, transform=transform, **layout, **options) as raster:
        raster.write(bands)
        raster.build_overviews([2, 4, 8], Resampling.average)


def write(folder: Path) -> None:
    path = folder / "whDem.tif"
    write_raster(path, heights()[None].astype("float32"), compress="deflate", predictor=3)

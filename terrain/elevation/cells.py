"""Heights and gradients on a scene's own grid. No data is NaN throughout."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetReader
from rasterio.windows import Window

from realscene_core import crs as systems
from tiles.raster.scenes import Scene

Values = NDArray[np.float32]

_MEASURED_ROWS = 33


def read_heights(scene: Scene, raster: DatasetReader, window: Window, border: int = 0) -> Values:
    """A window of one of the scene's overviews, and `border` cells around it."""
    column, row, width, height = window.flatten()
    left, top = column - border, row - border
    right, bottom = column + width + border, row + height + border
    inside = (max(top, 0), min(bottom, raster.height)), (max(left, 0), min(right, raster.width))
    stored = raster.read(1, window=inside)
    with np.errstate(over="ignore"):
        heights: Values = stored.astype(np.float32, copy=False)
    if scene.nodata is not None:
        heights[stored == float(scene.nodata)] = np.nan
    if heights.shape == (bottom - top, right - left):
        return heights
    (first_row, last_row), (first_column, last_column) = inside
    lacking = (first_row - top, bottom - last_row), (first_column - left, right - last_column)
    return np.pad(heights, lacking, constant_values=np.nan)


@dataclass
class Patch:
    """The cells of a window, with one more all around for their gradients."""

    scene: Scene
    raster: DatasetReader
    window: Window

    def __post_init__(self) -> None:
        self._bordered = read_heights(self.scene, self.raster, self.window, border=1)

    @property
    def heights(self) -> Values:
        return self._bordered[1:-1, 1:-1]

    def gradient(self) -> tuple[Values, Values]:
        """Horn's rise per metre on the ground, towards the grid's east and north."""
        cells = self._bordered
        rise = _rise_beside_voids if np.isnan(cells).any() else _rise
        across_metres, down_metres = self._cell_sizes()
        across, down = rise(cells) / across_metres, rise(cells.T).T / down_metres
        a, b, _c, d, e, _f = self.scene.transform
        if not b and not d:
            return across if a > 0 else -across, down if e > 0 else -down
        wide, tall = math.hypot(a, d), math.hypot(b, e)
        return across * (a / wide) + down * (b / tall), across * (d / wide) + down * (e / tall)

    def _cell_sizes(self) -> tuple[Values, Values]:
        """Each row's cell width and height on the ellipsoid, whatever the projection does."""
        scene, window = self.scene, self.window
        measured = np.linspace(0, window.height - 1, min(window.height, _MEASURED_ROWS))
        columns = window.col_off + window.width / 2 + np.array([[-0.5], [0.5], [0], [0]])
        rows = window.row_off + measured + np.array([[0.5], [0.5], [0], [1]])
        columns = columns * (scene.width / self.raster.width)
        rows = rows * (scene.height / self.raster.height)
        with np.errstate(invalid="ignore"):
            points = systems.to_ecef(*scene.position(systems.CGCS2000, columns, rows), 0)
            sizes = np.linalg.norm(points[1::2] - points[::2], axis=2)
        # Cells have no width at a pole, and no size where they lie off the globe.
        sizes = np.fmax(sizes, scene.ground_resolution / 100)
        every = np.arange(window.height)
        across, down = (np.interp(every, measured, size).astype(np.float32) for size in sizes)
        return across[:, None], down[:, None]


Measure = Callable[[Patch], Values]
"""Gives a value for each cell of a patch."""


def _rise(cells: Values) -> Values:
    """Horn's rise from one column to the next."""
    change = cells[:, 2:] - cells[:, :-2]
    pairs = change[:-1] + change[1:]
    rise: Values = (pairs[:-1] + pairs[1:]) * np.float32(1 / 8)
    return rise


def _rise_beside_voids(cells: Values) -> Values:
    """`_rise` from those neighbours that exist, so that a plane stays one up to its edge."""
    steps = cells[:, 1:] - cells[:, :-1]
    known = ~np.isnan(steps)

    def weighted(values: Values) -> Values:
        both = values[:, 1:] + values[:, :-1]
        total: Values = both[:-2] + 2 * both[1:-1] + both[2:]
        return total

    rise = _rise(cells)
    partial = weighted(np.where(known, steps, 0)) / np.maximum(weighted(known.astype("f4")), 1)
    np.copyto(rise, partial, where=np.isnan(rise))
    rise[np.isnan(cells[1:-1, 1:-1])] = np.nan
    return rise


def slope_degrees(patch: Patch) -> Values:
    east, north = patch.gradient()
    degrees: Values = np.arctan(np.sqrt(east * east + north * north)) * np.float32(180 / math.pi)
    return degrees


@dataclass(frozen=True)
class Sun:
    azimuth: float = 315
    altitude: float = 45
    exaggeration: float = 1

    def light(self, patch: Patch) -> Values:
        """The cosine of the angle at which the sun meets the ground; 0 in the shade."""
        east, north = patch.gradient()
        azimuth, altitude = math.radians(self.azimuth), math.radians(self.altitude)
        level = math.cos(altitude) * self.exaggeration
        light = east * (-level * math.sin(azimuth))
        light -= north * (level * math.cos(azimuth))
        light += math.sin(altitude)
        light /= np.sqrt((east * east + north * north) * self.exaggeration**2 + 1)
        lit: Values = np.maximum(light, 0, out=light)
        return lit

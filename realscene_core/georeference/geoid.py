"""A grid of the heights of a vertical datum's zero above the ellipsoid."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import ArrayLike, NDArray
from rasterio.fill import fillnodata
from rasterio.io import DatasetReader

from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import CGCS2000, Floats
from realscene_core.once import cached_property
from realscene_core.resources import FIXTURES

_EDGE = 1e-6


@dataclass(eq=False)
class Geoid:
    values: NDArray[np.float32] = field(repr=False)
    """Metres at the nodes, by row and column; NaN where the grid has none."""
    first: tuple[float, float]
    """The x and y of the first node."""
    step: tuple[float, float]
    crs: str = CGCS2000

    def at(self, longitude: ArrayLike, latitude: ArrayLike) -> Floats:
        """Bilinear between the nodes; NaN outside them."""
        columns, rows = self._position(longitude, latitude)
        height, width = self.values.shape
        is_inside = (columns >= -_EDGE) & (columns <= width - 1 + _EDGE)
        is_inside &= (rows >= -_EDGE) & (rows <= height - 1 + _EDGE)
        return np.where(is_inside, between(self.values, columns, rows), np.nan)

    def near(self, longitude: ArrayLike, latitude: ArrayLike) -> Floats:
        """As `at`, but the nearest value outside: for the fringe of data that has been checked."""
        return between(self._filled, *self._position(longitude, latitude))

    @cached_property
    def _filled(self) -> NDArray[np.float32]:
        known = np.isfinite(self.values)
        if known.all():
            return self.values
        return np.asarray(fillnodata(self.values.copy(), known, sum(self.values.shape)))

    def _position(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[Floats, Floats]:
        x, y = systems.transform(CGCS2000, self.crs, *np.broadcast_arrays(longitude, latitude))
        if systems.is_geographic(self.crs):
            middle = self.first[0] + self.step[0] * (self.values.shape[1] - 1) / 2
            x = antimeridian.nearest(x, middle)
        return (x - self.first[0]) / self.step[0], (y - self.first[1]) / self.step[1]

    def save(self, path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, values=self.values, place=[self.first, self.step], crs=self.crs)

    @classmethod
    def load(cls, path: Path) -> "Geoid":
        with np.load(path) as stored:
            first, step = map(tuple, stored["place"].tolist())
            return cls(stored["values"], first, step, str(stored["crs"]))

    @classmethod
    def of_raster(cls, raster: DatasetReader, crs: str = CGCS2000) -> "Geoid":
        """The nodes are the centres of its cells, and it must not be rotated."""
        stored = raster.read(1, masked=True).astype(np.float64).filled(np.nan)
        values = (stored * raster.scales[0] + raster.offsets[0]).astype(np.float32)
        across, _b, west, _d, down, north = raster.transform[:6]
        return cls(values, (west + across / 2, north + down / 2), (across, down), crs)


def between(values: NDArray[Any], columns: Floats, rows: Floats) -> Floats:
    """Bilinear between the nodes of a grid, and the nearest edge's value outside it."""
    height, width = values.shape
    x, y = np.nan_to_num(columns).clip(0, width - 1), np.nan_to_num(rows).clip(0, height - 1)
    left, top = np.minimum(x.astype(np.intp), width - 2), np.minimum(y.astype(np.intp), height - 2)
    x, y = x - left, y - top
    upper = values[top, left] * (1 - x) + values[top, left + 1] * x
    lower = values[top + 1, left] * (1 - x) + values[top + 1, left + 1] * x
    return np.asarray(upper * (1 - y) + lower * y)


@cache
def egm96() -> Geoid:
    """China's window of it."""
    with rasterio.open(FIXTURES / "egm96" / "china.tif", driver="GTiff") as raster:
        return Geoid.of_raster(raster)

"""Boxes, and extents in degrees."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

ROUNDING_DEGREES = 1e-6
"""By so little, data that ends at 180° may seem to pass it."""


class Bounds(NamedTuple):
    """A box in any system. `antimeridian` has the union and intersection of extents."""

    west: float
    south: float
    east: float
    north: float

    def intersection(self, other: "Bounds") -> "Bounds | None":
        west, south = max(self.west, other.west), max(self.south, other.south)
        east, north = min(self.east, other.east), min(self.north, other.north)
        return Bounds(west, south, east, north) if west <= east and south <= north else None

    def union(self, other: "Bounds") -> "Bounds":
        west, south = min(self.west, other.west), min(self.south, other.south)
        return Bounds(west, south, max(self.east, other.east), max(self.north, other.north))

    @property
    def centre(self) -> tuple[float, float]:
        return (self.west + self.east) / 2, (self.south + self.north) / 2

    @property
    def width(self) -> float:
        return self.east - self.west

    def moved(self, eastwards: float) -> "Bounds":
        return Bounds(self.west + eastwards, self.south, self.east + eastwards, self.north)

    @classmethod
    def around(cls, longitudes: Floats, latitudes: Floats) -> "Bounds":
        """The box of points in degrees: past 180 if that keeps it within a hemisphere."""
        if np.ptp(longitudes) > 180:
            eastern = np.where(longitudes < 0, longitudes + 360, longitudes)
            longitudes = eastern if np.ptp(eastern) <= 180 else longitudes
        edges = longitudes.min(), latitudes.min(), longitudes.max(), latitudes.max()
        return cls(*map(float, edges))

    def as_extent(self) -> "Bounds":
        """A box of degrees with its west within ±180, and its east past 180 only if it crosses."""
        if self.west >= -180 and self.east <= 180:
            return self
        if self.west > -181 and self.east < 181 and self.width > 180:
            return self._replace(west=max(self.west, -180.0), east=min(self.east, 180.0))
        box = self.moved(-360 * math.floor((self.west + 180 + ROUNDING_DEGREES) / 360))
        if box.east <= 180 + ROUNDING_DEGREES:
            return box._replace(west=max(box.west, -180.0), east=min(max(box.east, -180.0), 180.0))
        # What crosses both 180° and 0° is taken to span the world.
        return box if box.west > 0 and box.east < 360 else box._replace(west=-180.0, east=180.0)

    @property
    def crosses(self) -> bool:
        """Whether an extent runs across 180°."""
        return self.east > 180

    @classmethod
    def read(cls, west: float, south: float, east: float, north: float) -> "Bounds":
        """Undo `written`. A box whose ends are in one hemisphere was merely turned round."""
        crosses = 180 >= west > 0 > east >= -180
        return cls(west, south, east + 360 if crosses else east, north)

    @property
    def written(self) -> list[float]:
        """An extent as ISO 19115 and GeoJSON have it: west > east where it crosses 180°."""
        return list(self._replace(east=self.east - 360) if self.crosses else self)


WORLD = Bounds(-180.0, -90.0, 180.0, 90.0)

"""Local frames: metres east, north and up from a point on the earth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from realscene_core.crs import Floats, to_ecef
from realscene_core.once import cached_property


@dataclass(frozen=True)
class Frame:
    longitude: float
    latitude: float
    height: float = 0.0

    @cached_property
    def matrix(self) -> Floats:
        """4 by 4, from this frame to earth-centred metres."""
        lon, lat = np.radians([self.longitude, self.latitude])
        east = [-np.sin(lon), np.cos(lon), 0]
        up = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        matrix = np.eye(4)
        matrix[:3, :3] = np.column_stack([east, np.cross(up, east), up])
        matrix[:3, 3] = to_ecef(self.longitude, self.latitude, self.height)
        return matrix

    def from_ecef(self, points: Floats) -> Floats:
        return (points - self.matrix[:3, 3]) @ self.matrix[:3, :3]

    def from_degrees(self, longitude: Floats, latitude: Floats, height: Floats) -> Floats:
        return self.from_ecef(to_ecef(longitude, latitude, height))

    def to_ecef(self, points: Floats) -> Floats:
        return transformed(points, self.matrix)


class _Nowhere(Frame):
    @cached_property
    def matrix(self) -> Floats:
        return np.eye(4)


NOWHERE: Frame = _Nowhere(0, 0)
"""The frame of data that has no place on the earth."""


def posed(position: ArrayLike, rotation: ArrayLike, scale: ArrayLike) -> Floats:
    """The matrix that scales, turns by a quaternion (x, y, z, w), and moves."""
    x, y, z, w = np.asarray(rotation, float)
    spin = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    matrix = np.eye(4)
    matrix[:3, :3] = (np.eye(3) + 2 * w * spin + 2 * spin @ spin) * np.asarray(scale, float)
    matrix[:3, 3] = position
    return matrix


def transformed(points: Floats, matrix: Floats) -> Floats:
    """Points (n, 3) under a 4 by 4 matrix."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]

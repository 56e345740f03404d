"""Colour points by their own colour, their class, their height or their intensity."""

import math

import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import EARTH_RADIUS, Floats
from tiles.scene.points.octree import STEP_METRES, Points

Colours = NDArray[np.uint8]

_SAMPLE_POINTS = 100_000
_HEIGHT_RAMP = [(44, 84, 180), (46, 170, 190), (96, 190, 90), (240, 220, 80), (215, 70, 45)]
# By the classes of the LAS specification.
_CLASS_COLOURS = {
    0: (170, 170, 170),
    1: (170, 170, 170),
    2: (166, 124, 82),
    3: (170, 215, 110),
    4: (95, 175, 75),
    5: (35, 120, 55),
    6: (225, 95, 65),
    7: (230, 60, 200),
    8: (240, 200, 60),
    9: (60, 130, 220),
    10: (125, 85, 150),
    11: (90, 90, 95),
    13: (250, 225, 110),
    14: (250, 210, 40),
    15: (235, 150, 30),
    16: (250, 240, 170),
    17: (130, 145, 175),
    18: (230, 60, 200),
}
_OTHER_CLASSES = [(70, 190, 190), (190, 130, 210), (200, 190, 110), (235, 150, 160)]
_BY_CLASS = np.array(
    [_CLASS_COLOURS.get(code, _OTHER_CLASSES[code % 4]) for code in range(256)], np.uint8
)
_BY_HEIGHT = np.column_stack(
    [np.interp(np.linspace(0, 4, 256), range(5), band) for band in np.transpose(_HEIGHT_RAMP)]
).astype(np.uint8)
_BY_INTENSITY = np.repeat(np.linspace(30, 255, 256).astype(np.uint8)[:, None], 3, axis=1)
_UNCLASSIFIED_OR_NOISE = (0, 1, 7, 12, 18)


class Sample:
    """A random share of the `total` points that pass, the same in every run."""

    def __init__(self, total: int) -> None:
        self._parts: list[Points] = []
        self._share = min(_SAMPLE_POINTS / total, 1)
        self._random = np.random.default_rng(0)

    def add(self, points: Points) -> None:
        size = math.ceil(len(points) * self._share)
        self._parts.append(points[self._random.integers(len(points), size=size)])

    def points(self) -> Points:
        return np.concatenate(self._parts)


class Painter:
    """`mode` is "class", "height" or "intensity", or empty for the points' own colours.

    Points without one then go by class if the cloud is classified, and else by height.
    """

    def __init__(self, mode: str, sample: Points) -> None:
        self._keeps_own = not mode
        self.mode = mode or ("class" if _is_classified(sample["classification"]) else "height")
        # Birds and noise would otherwise squeeze the ground into one shade.
        self._low, self._high = np.percentile(self._values(sample), [1, 99])

    def paint(self, points: Points) -> Colours:
        own = points["has_colour"]
        if self._keeps_own and own.all():
            return points["colour"]
        if self.mode == "class":
            made = _BY_CLASS.take(points["classification"], axis=0)
        else:
            shares = (self._values(points) - self._low) / (self._high - self._low or 1)
            ramp = _BY_INTENSITY if self.mode == "intensity" else _BY_HEIGHT
            made = ramp.take((shares.clip(0, 1) * 255).astype(np.uint8), axis=0)
        return np.where(own[:, None], points["colour"], made) if self._keeps_own else made

    def _values(self, points: Points) -> Floats:
        if self.mode == "intensity":
            return points["intensity"].astype(float)
        x, y, z = (points[axis] * STEP_METRES for axis in "xyz")
        # The ground falls away from the frame's plane.
        return np.asarray(z + (x * x + y * y) / (2 * EARTH_RADIUS))


def _is_classified(classes: NDArray[np.uint8]) -> bool:
    """Ground alone among unclassified points would make a picture of two flat colours."""
    return len(np.setdiff1d(classes, _UNCLASSIFIED_OR_NOISE)) > 1

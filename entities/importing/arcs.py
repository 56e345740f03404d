"""Circular arcs as lines that stray 1 cm from them at most, and turn by 1° at most.

At 1°, a circle of any size keeps its area to 0.005%.
"""

import cmath
import math

import numpy as np

from realscene_core.crs import Floats

STEP_DEGREES = 1
_METRES, _DEGREES = 0.01, 9e-8
_MOST_STEPS = 100_000


def string(points: Floats) -> Floats:
    """Arcs that follow one another, each through three points."""
    if len(points) < 3 or not len(points) % 2:
        raise ValueError("an arc has three points")
    arcs = (through(points[at : at + 3]) for at in range(0, len(points) - 1, 2))
    return np.concatenate([points[:1], *(arc[1:] for arc in arcs)])


def through(points: Floats, is_circle: bool = False) -> Floats:
    """The arc from the first point by way of the second to the third, or their whole circle."""
    if not is_circle and tuple(points[2, :2]) < tuple(points[0, :2]):
        # Neighbours run along their common arc in opposite ways, and must get the same vertices.
        return through(points[::-1])[::-1]
    middle, end = (complex(*(point - points[0])[:2]) for point in points[1:])
    turn = (middle.conjugate() * end).imag
    if middle and not end:
        centre, is_circle = middle / 2, True
    elif abs(turn) > 1e-9 * abs(middle) * abs(end):
        centre = (abs(middle) ** 2 * end - abs(end) ** 2 * middle) / (2j * turn)
    else:
        return points
    sign = -1 if turn < 0 else 1
    to_middle, to_end = (sign * cmath.phase(1 - each / centre) % math.tau for each in (middle, end))
    sweep, last = (math.tau, points[0]) if is_circle else (to_end, points[2])
    angles = np.linspace(0, sweep, _steps(sweep, abs(centre), points) + 1)
    plane = centre - centre * np.exp(1j * sign * angles)
    arc: Floats = np.empty((len(angles), points.shape[1]))
    arc[:, :2] = points[0, :2] + np.column_stack([plane.real, plane.imag])
    if points.shape[1] > 2:
        heights = points[0, 2], points[1, 2], last[2]
        arc[:, 2] = np.interp(angles, (0, to_middle, sweep), heights)
    arc[0], arc[-1] = points[0], last
    return arc


def _steps(sweep: float, radius: float, points: Floats) -> int:
    # A small arc near the origin of a plane only gets more vertices than it needs.
    tolerance = _DEGREES if np.abs(points[:, :2]).max() <= 360 and radius < 2 else _METRES
    step = min(math.radians(STEP_DEGREES), math.sqrt(8 * tolerance / radius))
    return max(math.ceil(min(sweep / step, _MOST_STEPS)), 2)

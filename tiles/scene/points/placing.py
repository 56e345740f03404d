"""Move points from their coordinate system into a tileset's local frame."""

import itertools

import numpy as np

from realscene_core import crs as systems
from realscene_core.crs import Floats, System
from realscene_core.georeference.geoid import between
from realscene_core.georeference.heights import Heights
from tiles.scene.writing.frames import Frame

TOLERANCE_METRES = 0.0002
_LATTICE = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=3))).T
# A block this small stays in the processor's cache.
_BLOCK_POINTS = 16_384
_GEOID_STEP_METRES, _MOST_GEOID_NODES = 50, 300


def in_frame(frame: Frame, crs: System, x: Floats, y: Floats, z: Floats) -> Floats:
    """Rows of east, north and up.

    PROJ would take longer than all the rest of the work. Over a few kilometres a polynomial does
    the same, so one is fitted to PROJ's answers and used if it is within the tolerance.
    """
    low, high = (np.array([[end(axis)] for axis in (x, y, z)]) for end in (np.min, np.max))
    centre, half = (low + high) / 2, np.maximum((high - low) / 2, 1e-9)
    exact = _exactly(frame, crs, *(centre + half * _LATTICE))
    if not np.isfinite(exact).all():
        return _exactly(frame, crs, x, y, z)
    terms = _terms(*_LATTICE)
    weights = np.linalg.lstsq(terms.T, exact.T)[0].T
    if np.abs(weights @ terms - exact).max() > TOLERANCE_METRES:
        return _exactly(frame, crs, x, y, z)
    moved = np.empty((3, len(x)))
    for start in range(0, len(x), _BLOCK_POINTS):
        part = slice(start, start + _BLOCK_POINTS)
        moved[:, part] = weights @ _terms(
            *((np.stack([x[part], y[part], z[part]]) - centre) / half)
        )
    return moved


def lifts(heights: Heights, crs: System, x: Floats, y: Floats) -> Floats:
    """The geoid's height at each point: from a fine lattice over them, if the grid covers that."""
    assert heights.geoid
    low, span = np.array([x.min(), y.min()]), np.maximum([np.ptp(x), np.ptp(y)], 1e-9)
    steps = span.max() * systems.metres_per_unit(systems.base_crs(crs)) / _GEOID_STEP_METRES
    if steps < _MOST_GEOID_NODES:
        last = int(steps) + 1
        nodes = np.meshgrid(*np.linspace(low, low + span, last + 1).T)
        values = heights.geoid.at(*systems.transform(crs, systems.CGCS2000, *nodes))
        if np.isfinite(values).all():
            return between(values, (x - low[0]) * (last / span[0]), (y - low[1]) * (last / span[1]))
    return heights.lift(*systems.transform(crs, systems.CGCS2000, x, y))


def _terms(x: Floats, y: Floats, z: Floats) -> Floats:
    xx, yy = x * x, y * y
    cubic = (xx * x, xx * y, yy * x, yy * y)
    return np.stack([np.ones_like(x), x, y, z, xx, x * y, yy, x * z, y * z, *cubic])


def _exactly(frame: Frame, crs: System, x: Floats, y: Floats, z: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return frame.from_degrees(*systems.transform(crs, systems.CGCS2000, x, y), z).T

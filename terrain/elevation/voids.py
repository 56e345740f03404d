"""Tell fill values that could be heights, such as -8888, from ground that really lies there."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiles.raster import nodata

SUSPECTS = (*nodata.USUAL_FILLS, -99, -99.9, -99.99)
"""As stored. In centimetres, even -32768 could be a height."""

_GAP = 50
"""In stored steps, since a fill is the same number whatever their unit."""
_CLIFF_METRES = 500
_FEWEST_ON_A_PLATEAU = 8

Grid = tuple[NDArray[Any], NDArray[np.bool_]]


def suspects_in(stored: NDArray[Any], valid: NDArray[np.bool_]) -> list[float]:
    if not (values := stored[valid]).size:
        return []
    low, high = float(values.min()) - 1, float(values.max()) + 1
    near = (value for value in SUSPECTS if low <= value <= high)
    return [value for value in near if nodata.equals(values, value).any()]


def fills_among(grids: Iterable[Grid], metres: float) -> set[float]:
    """Of a whole sheet's stored values, each step of which is so many `metres`.

    A fill lies far from all other heights, or else is a plateau with cliffs all around.
    """
    low, high = math.inf, -math.inf
    seen, level, shores, cliffs = set[float](), Counter[float](), Counter[float](), Counter[float]()
    for stored, valid in grids:
        marks = {
            value: nodata.equals(stored, value) & valid for value in suspects_in(stored, valid)
        }
        ground = valid & ~np.any(list(marks.values()), axis=0) if marks else valid
        if ground.any():
            low, high = (
                min(low, float(stored[ground].min())),
                max(high, float(stored[ground].max())),
            )
        seen |= marks.keys()
        for value, marked in marks.items():
            level[value] += int((marked[:, 1:] & marked[:, :-1]).sum())
            beside = np.pad(marked, 1)
            beside = beside[2:, 1:-1] | beside[:-2, 1:-1] | beside[1:-1, 2:] | beside[1:-1, :-2]
            steps = np.abs(stored[beside & ground].astype(float) - value) * metres
            shores[value] += len(steps)
            cliffs[value] += int((steps > _CLIFF_METRES).sum())
    return {
        value
        for value in seen
        if max(low - value, value - high) > _GAP
        or (level[value] >= _FEWEST_ON_A_PLATEAU and cliffs[value] > shores[value] / 2)
    }

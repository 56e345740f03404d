"""Tell fill values that could be heights, such as -8888, from ground that really lies there."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiles.raster import nodata
from tiles.raster.masks import Marks

SUSPECTS = (*nodata.USUAL_FILLS, -99, -99.9, -99.99)
"""As stored. In centimetres, even -32768 could be a height."""

_GAP = 50
"""In stored steps, since a fill is the same number whatever their unit."""
CLIFF_METRES = 500
_FEWEST_IN_A_COLLAR = 64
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
            steps = _steps(stored, marked, ground, value) * metres
            shores[value] += len(steps)
            cliffs[value] += int((steps > CLIFF_METRES).sum())
    return {
        value
        for value in seen
        if max(low - value, value - high) > _GAP
        or (level[value] >= _FEWEST_ON_A_PLATEAU and cliffs[value] > shores[value] / 2)
    }


def _steps(stored: NDArray[Any], marked: Marks, ground: Marks, value: float) -> NDArray[Any]:
    """From the marked cells, which have this value, to the ground beside them."""
    beside = np.pad(marked, 1)
    beside = beside[2:, 1:-1] | beside[:-2, 1:-1] | beside[1:-1, 2:] | beside[1:-1, :-2]
    return np.asarray(np.abs(stored[beside & ground].astype(float) - value))


class Plateaus:
    """Watches a sheet for a flat top or bottom behind cliffs, at a value that is no usual fill."""

    def __init__(self, metres: float) -> None:
        self._metres, self._levels, self._alone = metres, set[float](), set[float]()
        self._cells, self._shores, self._cliffs = (Counter[float]() for _each in range(3))

    def add(self, stored: NDArray[Any], valid: Marks) -> None:
        if not (values := stored[valid]).size:
            return
        low, high = float(values.min()), float(values.max())
        self._levels |= {low, high}
        if low == high:
            self._alone.add(low)
        for value in {low, high}:
            count = int(np.count_nonzero(values == value))
            self._cells[value] += count
            if count >= _FEWEST_ON_A_PLATEAU and (high - low) * self._metres > CLIFF_METRES:
                marked = valid & (stored == value)
                steps = _steps(stored, marked, valid & ~marked, value) * self._metres
                self._shores[value] += len(steps)
                self._cliffs[value] += int((steps > CLIFF_METRES).sum())

    def found(self) -> list[float]:
        """As stored. Where there are only two levels, the upper is taken for the ground."""
        levels = sorted(self._levels)
        ends = [levels[:2], *[levels[:-3:-1]] * (len(levels) > 2)] if len(levels) > 1 else []
        return [
            value
            for value, nearest in ends
            if self._cells[value] >= _FEWEST_IN_A_COLLAR and self._is_cut_off(value, nearest)
        ]

    def _is_cut_off(self, value: float, nearest: float) -> bool:
        if self._shores[value]:
            return self._cliffs[value] > self._shores[value] / 2
        # Its edge may run between two pieces, of which one holds nothing else.
        return value in self._alone and abs(value - nearest) * self._metres > CLIFF_METRES

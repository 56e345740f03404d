"""Find the false heights that are left beside voids when a fill value was resampled as ground."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrain.elevation.voids import CLIFF_METRES, Grid
from tiles.raster.masks import Marks

_REACH = 4
"""In cells: that of the widest usual kernel."""
_FEWEST = 8
_LOWEST_LAND, _HIGHEST_LAND = -500, 9000


class Ground(NamedTuple):
    """The range of a sheet's heights, away from its voids."""

    low: float
    high: float

    def excludes(self, heights: NDArray[Any], slack: float = 0) -> Marks:
        return (heights < self.low - slack) | (heights > self.high + slack)

    def rim(self, heights: NDArray[Any], valid: Marks) -> Marks:
        """Every cell that touches a void has some of the fill, even if it looks like a height."""
        near = _grown(~valid, _REACH) & self.excludes(heights)
        # The void may lie in the next piece.
        return valid & (_grown(~valid, 1) | near | self.excludes(heights, CLIFF_METRES))


def may_have_rim(heights: NDArray[Any], valid: Marks) -> bool:
    """A quick look at one piece, which spares nearly all sheets a second reading."""
    if valid.all() or not (values := heights[valid]).size:
        return False
    if values.min() > _LOWEST_LAND and values.max() < _HIGHEST_LAND:
        return False
    return ground_within_rim([(heights, valid)]) is not None


def ground_within_rim(grids: Iterable[Grid]) -> Ground | None:
    """None unless many of the cells that touch a void lie far from all other heights."""
    low, high, shores = math.inf, -math.inf, []
    for heights, valid in grids:
        shores.append(heights[valid & _grown(~valid, 1)])
        inner = np.s_[_REACH:-_REACH, _REACH:-_REACH]
        if (values := heights[inner][~_grown(~valid, _REACH)[inner]]).size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    ground, shore = Ground(low, high), np.concatenate(shores)
    count = ground.excludes(shore, CLIFF_METRES).sum()
    return ground if low <= high and count >= max(_FEWEST, len(shore) / 5) else None


def _grown(marks: Marks, cells: int) -> Marks:
    marks = marks.copy()
    for lines in (marks, marks.T):
        for _step in range(cells):
            lines[1:] |= lines[:-1].copy()
            lines[:-1] |= lines[1:].copy()
    return marks

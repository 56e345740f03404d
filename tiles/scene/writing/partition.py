"""Divide things in space into compact groups of about equal size."""

import math

import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import Floats

Indices = NDArray[np.intp]
_BRANCHES = 4


def split(centres: Floats, parts: int) -> list[Indices]:
    """Row numbers for each part, cutting across the longest axis each time."""
    parts = min(parts, len(centres))
    if parts <= 1:
        return [np.arange(len(centres))]
    along = max(centres.T, key=np.ptp)
    first_parts = parts // 2
    cut = len(centres) * first_parts // parts
    order = np.argpartition(along, cut)
    halves = ((order[:cut], first_parts), (order[cut:], parts - first_parts))
    return [half[rows] for half, count in halves for rows in split(centres[half], count)]


def branches_for(leaves: float) -> int:
    """How many children, up to four, give a tree over this many leaves full lower levels."""
    while leaves > _BRANCHES:
        leaves /= _BRANCHES
    return math.ceil(leaves)

"""Thin a square grid of heights to a network of right triangles (RTIN) within a tolerance.

Two things set this apart from the usual RTIN code. Errors add up from small triangles to large
ones, so the tolerance is a true bound. And every point on the border is kept, so that neighbouring
tiles have the same vertices along their shared edge.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import Floats

Indexes = NDArray[np.intp]


class _Hierarchy(NamedTuple):
    """Every triangle that can occur. Points are numbered row by row from the south-west."""

    splits: list[tuple[Indexes, Indexes, Indexes]]
    """For each depth, the two ends and the middle of each triangle's long side."""
    corners: Indexes
    """Counter-clockwise, in depth-first order, which keeps successive triangles adjacent."""
    middles: Indexes
    """The point that splits each triangle; one past the last point for the smallest."""
    parents: Indexes
    """The point that made it."""


@lru_cache(maxsize=4)
def _hierarchy(cells: int) -> _Hierarchy:
    last = (cells + 1) ** 2 - 1
    # The halvings that lead from half the square to half a cell.
    deepest = 2 * (cells.bit_length() - 1)
    triangles = np.array([[last, 0, cells], [0, last, last - cells]], dtype=np.intp)
    splits, corners, middles, places = [], [], [], []
    for depth in range(1, deepest + 1):
        start, end, apex = triangles.T.copy()
        middle = (start + end) // 2
        splits.append((start, end, middle))
        triangles = np.stack([apex, start, middle, end, apex, middle], axis=1).reshape(-1, 3)
        corners.append(triangles)
        own = (triangles[:, 0] + triangles[:, 1]) // 2
        middles.append(own if depth < deepest else np.full_like(own, last + 1))
        places.append(np.arange(len(triangles)) << (deepest - depth))
    order = np.argsort(np.concatenate(places), kind="stable")
    ordered = np.concatenate(corners)[order]
    return _Hierarchy(splits, ordered, np.concatenate(middles)[order], ordered[:, 2].copy())


def triangulate(heights: Floats, tolerance: float, stride: int) -> Indexes:
    """Triangles that pass within `tolerance` of every point, and use each `stride`th of them."""
    cells = len(heights) - 1
    hierarchy, flat = _hierarchy(cells), heights.ravel()
    errors = np.zeros(heights.size + 1)
    kept = errors[:-1].reshape(heights.shape)
    kept[::cells] = kept[:, ::cells] = kept[::stride, ::stride] = np.inf
    finer = None
    for start, end, middle in reversed(hierarchy.splits):
        error = np.abs(flat[middle] - (flat[start] + flat[end]) / 2)
        if finer is not None:
            error += np.maximum(finer[::2], finer[1::2])
        # Two triangles share each long side, and split together.
        np.maximum.at(errors, middle, error)
        finer = errors[middle]
    is_used = errors > tolerance
    chosen = is_used[hierarchy.parents] & ~is_used[hierarchy.middles]
    return hierarchy.corners.compress(chosen, axis=0)

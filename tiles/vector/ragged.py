"""Rows of unequal length held in one flat array, so that no Python runs for each row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def starts_of(counts: Ints) -> Ints:
    return counts.cumsum() - counts


def ranges(starts: Ints, counts: Ints) -> Ints:
    """`range(start, start + count)` for each row, joined."""
    return (starts - starts_of(counts)).repeat(counts) + np.arange(counts.sum())


def sums(values: NDArray[Any], counts: Ints) -> NDArray[Any]:
    """The sum of each row, none of which may be empty."""
    return np.add.reduceat(values, starts_of(counts), dtype=np.result_type(values, np.int64))


def run_lengths(labels: Ints) -> Ints:
    """The length of each run of equal labels."""
    is_edge = np.ones(len(labels) + 1, bool)
    is_edge[1:-1] = labels[1:] != labels[:-1]
    (edges,) = is_edge.nonzero()
    return edges[1:] - edges[:-1]


def alternating(first: Ints, second: Ints) -> Mask:
    """For each row, true `first` times and then false `second` times."""
    counts, flags = np.empty((len(first), 2), np.int64), np.zeros((len(first), 2), bool)
    counts[:, 0], counts[:, 1], flags[:, 0] = first, second, True
    return flags.repeat(counts.ravel())

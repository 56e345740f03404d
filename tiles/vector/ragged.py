"""Rows of unequal length held in one flat array, so that no Python runs for each row."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Ragged(NamedTuple):
    values: NDArray[Any]
    counts: Ints


def starts_of(counts: Ints) -> Ints:
    return np.cumsum(counts) - counts


def ranges(starts: Ints, counts: Ints) -> Ints:
    """`range(start, start + count)` for each row, joined."""
    return np.repeat(starts - starts_of(counts), counts) + np.arange(counts.sum())


def sums(values: NDArray[Any], counts: Ints) -> NDArray[Any]:
    """The sum of each row, none of which may be empty."""
    return np.add.reduceat(values, starts_of(counts), dtype=np.result_type(values, np.int64))


def run_lengths(labels: Ints) -> Ints:
    """The length of each run of equal labels."""
    starts = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    return np.diff(starts, prepend=0, append=len(labels)) if len(labels) else starts


def side_by_side(*parts: Ragged) -> Ragged:
    """Join the same row of each part."""
    counts = np.sum([part.counts for part in parts], axis=0)
    values = np.empty(counts.sum(), parts[0].values.dtype)
    places = starts_of(counts)
    for part in parts:
        values[ranges(places, part.counts)] = part.values
        places += part.counts
    return Ragged(values, counts)

"""Tell from the pictures which way a folder's numbers run.

Neighbours meet at an edge, and a tile repeats a quarter of its parent.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray

from tiles.caches.finding import Cache, read_file, spread
from tiles.mbtiles.pictures import decode

Orientation = tuple[bool, bool]
"""Whether the row comes before the column in a path, and whether rows are counted northwards."""
Pixels = NDArray[np.float32]

_ALL = [(swapped, upward) for swapped, upward in product((False, True), repeat=2)]
_SIDE = 128
_PAIRS = 16
_LEAST_PIXELS = 24
_LEAST_CONTRAST = 3
_CLEARLY_BETTER = 0.3


def possible_orientations(cache: Cache) -> list[Orientation]:
    """All but those that the pictures speak against."""
    against = np.zeros(len(_ALL), int)
    for likeness in map(np.array, _comparisons(cache)):
        against += likeness < likeness.max() - _CLEARLY_BETTER
    return [
        each for each, votes in zip(_ALL, against, strict=True) if votes < 3 * against.min() + 2
    ]


def _comparisons(cache: Cache) -> Iterator[list[float]]:
    """For pairs of tiles, how well they fit in each orientation."""
    level, first, second = cache.places.T
    for one, other, _number in _pairs(cache, level, first, second + 1):
        yield [_seam(one, other, swapped, upward) for swapped, upward in _ALL]
    for one, other, _number in _pairs(cache, level, first + 1, second):
        yield [_seam(one, other, not swapped, upward) for swapped, upward in _ALL]
    half = _SIDE // 2
    for child, parent, number in _pairs(cache, level - 1, first >> 1, second >> 1):
        reduced = child.reshape(half, 2, half, 2, 4).mean(axis=(1, 3))
        odd, likeness = (first[number] & 1, second[number] & 1), []
        for swapped, upward in _ALL:
            left, top = odd[swapped] * half, (odd[not swapped] ^ upward) * half
            likeness.append(_likeness(reduced, parent[top : top + half, left : left + half]))
        yield likeness


def _pairs(cache: Cache, *partners: NDArray[np.int64]) -> Iterator[tuple[Pixels, Pixels, int]]:
    """Some tiles whose partner exists: the two pictures, and the tile's number."""
    keys, wanted = _keys(*cache.places.T), _keys(*partners)
    order = np.argsort(keys)
    nearest = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    paired = np.flatnonzero(keys[nearest] == wanted)
    for number in paired[list(spread(range(len(paired)), _PAIRS))].tolist():
        one, other = (decode(read_file(cache.tiles[n]), _SIDE) for n in (number, nearest[number]))
        if one and other:
            yield np.asarray(one, np.float32), np.asarray(other, np.float32), number


def _keys(*numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    level, first, second = numbers
    return level << 56 | first << 28 | second


def _seam(one: Pixels, following: Pixels, is_across: bool, is_upward: bool) -> float:
    if is_across:
        return _likeness(one[:, -1], following[:, 0])
    return _likeness(one[0], following[-1]) if is_upward else _likeness(one[-1], following[0])


def _likeness(one: Pixels, other: Pixels) -> float:
    """1 for the same pattern, 0 for unrelated ones. Blank margins match, but prove nothing."""
    shown = (one[..., 3] > 250) & (other[..., 3] > 250)
    ours, theirs = one[shown][:, :3], other[shown][:, :3]
    if len(ours) < _LEAST_PIXELS:
        return 0
    by_chance = np.abs(ours - np.roll(theirs, len(ours) // 3, axis=0)).mean()
    if by_chance < _LEAST_CONTRAST:
        return 0
    return max(1 - float(np.abs(ours - theirs).mean() / by_chance), 0)

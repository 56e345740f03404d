"""Anti-aliasing: the exact share of each pixel that outlines enclose.

An edge adds its height to every pixel on its right, and the edges that run the other way take it
off again. So all shapes are filled at once, and neighbours meet without a seam.
"""

import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import Floats
from tiles.vector.paths import Paths
from tiles.vector.ragged import Ints, ranges

Edges = Floats
"""Rows of x0, y0, x1, y1, from rings that run clockwise on the screen."""

# Bounds the memory used at once, in pixels that edges pass through.
_PIXELS_AT_ONCE = 500_000
# Below this width, the notch between two segments is too small to see.
_JOINED_WIDTH = 2


def edges_of(paths: Paths) -> Edges:
    followed = np.ones(len(paths.xy), bool)
    followed[paths.ends] = False
    return np.hstack((paths.xy[:-1], paths.xy[1:])).compress(followed[:-1], axis=0)


def touching(edges: Edges, width: int, height: int, reach: float) -> Edges:
    """Those that may come within `reach` of a picture."""
    x0, y0, x1, y1 = edges.T
    near = (np.maximum(x0, x1) > -reach) & (np.minimum(x0, x1) < width + reach)
    near &= (np.maximum(y0, y1) > -reach) & (np.minimum(y0, y1) < height + reach)
    return edges.compress(near, axis=0)


def strokes(edges: Edges, width: float) -> Edges:
    """The outline of a pen drawn along each edge."""
    lengths = np.hypot(*(edges[:, 2:] - edges[:, :2]).T)
    edges, lengths = edges[lengths > 0], lengths[lengths > 0]
    start, end = edges[:, :2], edges[:, 2:]
    left = (end - start)[:, ::-1] * (1, -1) * (width / 2 / lengths)[:, None]
    bars = _ring_edges(np.stack((start + left, end + left, end - left, start - left), axis=1))
    if width <= _JOINED_WIDTH or not len(edges):
        return bars
    loose = np.append((end[:-1] != start[1:]).any(axis=1), True)
    return np.concatenate((bars, discs(np.concatenate((start, end[loose])), width)))


def discs(centres: Floats, diameter: float) -> Edges:
    angles = np.linspace(0, 2 * np.pi, 8 + 2 * int(diameter), endpoint=False)
    return _ring_edges(
        centres[:, None] + np.stack((np.cos(angles), np.sin(angles)), axis=1) * diameter / 2
    )


def _ring_edges(rings: Floats) -> Edges:
    return np.concatenate((rings, np.roll(rings, -1, axis=1)), axis=2).reshape(-1, 4)


def cover(edges: Edges, width: int, height: int) -> NDArray[np.float32]:
    """From 0 to 1 for each pixel. Edges may lie anywhere."""
    x0, y0, x1, y1 = edges.T
    rows = np.abs(np.clip(y1, 0, height) - np.clip(y0, 0, height))
    counted = (rows > 0) & (np.minimum(x0, x1) < width)
    work = np.cumsum((rows + np.minimum(np.abs(x1 - x0), width) + 2)[counted])
    cuts = np.flatnonzero(np.diff(work // _PIXELS_AT_ONCE)) + 1
    # A spare column on either side takes what lies outside.
    changes = np.zeros((height, width + 3), np.float32)
    for chunk in np.split(edges.compress(counted, axis=0), cuts):
        cells, weights = _changes(chunk, width, height)
        np.add.at(changes.ravel(), cells, weights.astype(np.float32))
    return np.clip(np.cumsum(changes, axis=1)[:, 1 : width + 1], 0, 1)


def _changes(edges: Edges, width: int, height: int) -> tuple[Ints, Floats]:
    """Cut edges into rows and then into pixels; each piece changes its own pixel and the next."""
    x0, y0, x1, y1 = edges.T
    top, bottom = np.clip(np.minimum(y0, y1), 0, height), np.clip(np.maximum(y0, y1), 0, height)
    edge, row = _cells(np.floor(top), np.ceil(bottom))
    top, bottom = np.maximum(top[edge], row), np.minimum(bottom[edge], row + 1)
    rise, slope = np.sign(y0 - y1)[edge] * (bottom - top), ((x1 - x0) / (y1 - y0))[edge]
    enters = x0[edge] + (top - y0[edge]) * slope
    leaves = enters + (bottom - top) * slope
    # Even an upright piece gets a width to divide by.
    left, right = np.minimum(enters, leaves), np.maximum(enters, leaves)
    right += 1e-7 + 1e-15 * np.abs(right)

    first, last = np.floor(np.clip((left, right), -1, width))
    piece, column = _cells(first, last + 1)
    rise, left, right = (rise / (right - left))[piece], left[piece], right[piece]
    left = np.where(column < 0, left, np.maximum(left, column))
    right = np.where(column >= width, right, np.minimum(right, column + 1))
    rise *= right - left
    passed_on = rise * np.clip((left + right) / 2 - column, 0, 1)
    cells = row[piece] * (width + 3) + column + 1
    return np.concatenate((cells, cells + 1)), np.concatenate((rise - passed_on, passed_on))


def _cells(first: Floats, end: Floats) -> tuple[Ints, Ints]:
    """Every whole number of each range, with the index of its range."""
    counts = (end - first).astype(np.int64)
    return np.repeat(np.arange(len(counts)), counts), ranges(first.astype(np.int64), counts)

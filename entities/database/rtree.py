"""Fill an empty SQLite R*Tree by writing its nodes, ten times faster than inserting its rows.

The layout is part of SQLite's file format: a node is two 16-bit numbers (the tree's depth, in the
root only, and its count of cells), then cells of an id and a low and high float for each dimension.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import Floats

_ROOT = 1
_BATCH = 100_000

Statement = tuple[str, list[tuple[Any, ...]]]


def statements(
    table: str, node_bytes: int, ids: NDArray[np.int64], lows: Floats, highs: Floats
) -> Iterator[Statement]:
    """Batches of writes that pack the boxes in the order given. The root comes last."""
    cells = np.empty(len(ids), [("id", ">i8"), ("edges", ">f4", (lows.shape[1], 2))])
    cells["id"] = ids
    cells["edges"][..., 0] = np.nextafter(lows.astype(np.float32), np.float32(-np.inf))
    cells["edges"][..., 1] = np.nextafter(highs.astype(np.float32), np.float32(np.inf))
    capacity = (node_bytes - 4) // cells.itemsize
    depth, free = 0, _ROOT + 1
    while len(cells):
        starts = np.arange(0, len(cells), capacity)
        is_root = len(starts) == 1
        numbers = np.arange(len(starts)) + (_ROOT if is_root else free)
        owners = np.column_stack([cells["id"], numbers.repeat(capacity)[: len(cells)]])
        owners = owners[np.argsort(owners[:, 0])]
        for first in range(0, len(owners), _BATCH):
            rows = owners[first : first + _BATCH].tolist()
            yield f"INSERT INTO {table}_{'parent' if depth else 'rowid'} VALUES (%s, %s)", rows
        step = _BATCH // capacity
        for first in range(0, len(starts), step):
            part = slice(first, first + step)
            nodes = [
                (number, _node(cells[start : start + capacity], depth * is_root, node_bytes))
                for number, start in zip(numbers[part].tolist(), starts[part], strict=True)
            ]
            yield f"INSERT OR REPLACE INTO {table}_node VALUES (%s, %s)", nodes
        if is_root:
            return
        parents = np.empty(len(starts), cells.dtype)
        parents["id"] = numbers
        parents["edges"][..., 0] = np.minimum.reduceat(cells["edges"][..., 0], starts)
        parents["edges"][..., 1] = np.maximum.reduceat(cells["edges"][..., 1], starts)
        cells, depth, free = parents, depth + 1, free + len(starts)


def _node(cells: NDArray[Any], depth: int, size: int) -> bytes:
    return (depth.to_bytes(2) + len(cells).to_bytes(2) + cells.tobytes()).ljust(size, b"\0")

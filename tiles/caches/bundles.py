"""Read and write the bundles of ArcGIS compact caches. No offset in them is trusted.

A bundle holds 128 by 128 tiles. In V2 it begins with their offsets and sizes, row by row. In V1
the offsets are in a .bundlx file, column by column, and lead to a size before each tile.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tiles.caches.finding import MAX_TILE_BYTES

SIDE = 128
_COUNT = SIDE * SIDE
_V2_HEADER, _V1_HEADER, _INDEX_HEADER = 64, 60, 16
_V2_DATA, _V1_DATA = _V2_HEADER + 8 * _COUNT, _V1_HEADER + 4 * _COUNT
_OFFSET_BITS = 40
_OFFSET_MASK = (1 << _OFFSET_BITS) - 1


class Damaged(Exception):
    pass


class Bundle:
    """Columns and rows count from its own corner."""

    def __init__(self, data: int, index: int | None) -> None:
        self._data, self._index, self._size = data, index, os.fstat(data).st_size

    def tile(self, col: int, row: int) -> bytes:
        """Nothing where there is none. Raises Damaged."""
        if self._index is None:
            entry = _integer(self._data, _V2_HEADER + 8 * (row * SIDE + col), 8)
            offset, size = entry & _OFFSET_MASK, entry >> _OFFSET_BITS
        else:
            at = _integer(self._index, _INDEX_HEADER + 5 * (col * SIDE + row), 5)
            offset, size = at + 4, at and _integer(self._data, at, 4)
        if size > MAX_TILE_BYTES:
            raise Damaged
        return _exactly(self._data, offset, size) if size else b""

    def listing(self) -> NDArray[np.intp]:
        """The column and row of each tile, without reading the tiles. Raises Damaged."""
        present = self._present_v2() if self._index is None else self._present_v1(self._index)
        return np.argwhere(present)

    def _present_v2(self) -> NDArray[np.bool_]:
        head = _exactly(self._data, 0, _V2_DATA)
        entries = np.frombuffer(head, "<u8", offset=_V2_HEADER).reshape(SIDE, SIDE).T
        offsets, sizes = entries & _OFFSET_MASK, entries >> _OFFSET_BITS
        present: NDArray[np.bool_] = sizes > 0
        is_outside = (offsets < _V2_DATA) | (offsets + sizes > self._size)
        if head[:4] != b"\3\0\0\0" or is_outside[present].any():
            raise Damaged
        return present

    def _present_v1(self, index: int) -> NDArray[np.bool_]:
        entries = np.frombuffer(_exactly(index, _INDEX_HEADER, 5 * _COUNT), np.uint8)
        offsets = entries.reshape(SIDE, SIDE, 5) @ (1 << np.arange(0, _OFFSET_BITS, 8))
        starts, position = np.unique(offsets, return_inverse=True)
        last = int(starts[-1])
        end = last + 4 + _integer(self._data, last, 4)
        if end > self._size or ((starts > 0) & (starts < _V1_HEADER)).any():
            raise Damaged
        # A record with no room before the next is empty, and so is most of the table at the start.
        present = (np.diff(starts, append=end) > 4) & (starts > 0)
        for number in np.flatnonzero(present & (starts < _V1_DATA)).tolist():
            present[number] = _integer(self._data, int(starts[number]), 4) > 0
        return present[position.reshape(SIDE, SIDE)]


@contextmanager
def opened(data: Path | bytes, index: Path | bytes | None = None) -> Iterator[Bundle]:
    """`index` is V1's .bundlx."""
    with ExitStack() as stack:
        files = [stack.enter_context(open(each, "rb", 0)) for each in (data, index) if each]
        yield Bundle(files[0].fileno(), files[1].fileno() if index else None)


def _exactly(descriptor: int, offset: int, size: int) -> bytes:
    content = os.pread(descriptor, size, offset)
    if len(content) < size:
        raise Damaged
    return content


def _integer(descriptor: int, offset: int, size: int) -> int:
    return int.from_bytes(_exactly(descriptor, offset, size), "little")


def write(path: Path, tiles: Iterable[tuple[int, int, bytes]]) -> int:
    """Write a V2 bundle from columns, rows and contents, and return their number."""
    entries, largest = np.zeros((SIDE, SIDE), "<u8"), 0
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.seek(_V2_DATA)
        for col, row, content in tiles:
            file.write(struct.pack("<I", len(content)))
            entries[row % SIDE, col % SIDE] = file.tell() | len(content) << _OFFSET_BITS
            largest = max(largest, file.write(content))
        size, table = file.tell(), 8 * _COUNT
        file.seek(0)
        header = (3, _COUNT, largest, 5, 0, size, 40, 20 + table, 3, 16, _COUNT, 5, table)
        file.write(struct.pack("<4I3Q6I", *header) + entries.tobytes())
    return int(np.count_nonzero(entries))

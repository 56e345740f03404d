"""Check the sizes in a LAZ file. lazrs believes them, and a failed allocation ends the process."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from django.utils.translation import gettext as _

from realscene_core.errors import DataError
from tiles.scene.points import labels

_POINTWISE, _LAYERED = 1, 3
_FIRST_ITEM = 34
# By the type of an item. Extra bytes have a layer each.
_LAYERS = {10: 9, 11: 1, 12: 2, 13: 1}
_LARGEST_PARALLEL_CHUNK = 64 << 20

_Chunks = list[tuple[int, int]]
"""The points and bytes of each. The last may hold fewer points than is stated."""


def backend_for(path: Path) -> Any:
    """The decompressor that can read this file in bounded memory. Damage is a ValueError."""
    import laspy
    import lazrs

    with labels.opened(path) as file:
        header = laspy.LasHeader.read_from(file)
        if not header.point_count:
            return None
        record = header.vlrs[header.vlrs.index("LasZipVlr")].record_data
        (compressor,) = struct.unpack_from("<H", record)
        if compressor == _POINTWISE:
            message = _(
                "%s cannot be read: this compression is too old (LASzip 1, point by point). "
                "Unpack it to LAS with laszip, or compress it again with LASzip 2 or later."
            )
            raise DataError(message % path.name)
        packing, start = lazrs.LazVlr(record), header.offset_to_point_data
        room = _room_for_chunks(file, start, header.point_count)
        file.seek(start)
        chunks: _Chunks = lazrs.read_chunk_table(file, packing)
        counts, sizes = [count for count, _size in chunks], [size for _count, size in chunks]
        if packing.item_size() != header.point_format.size or sum(sizes) > room:
            raise _wrong_table()
        held = (
            _layered_counts(file, start + 8, chunks, record) if compressor == _LAYERED else counts
        )
        if sum(held) < header.point_count:
            raise _wrong_table()
    # The parallel one makes room for whole chunks.
    is_small = max(counts) * packing.item_size() <= _LARGEST_PARALLEL_CHUNK
    return laspy.LazBackend.LazrsParallel if is_small else laspy.LazBackend.Lazrs


def _room_for_chunks(file: BinaryIO, start: int, points: int) -> int:
    """The bytes before the table of chunks, whose length must be possible."""
    size = file.seek(0, os.SEEK_END)
    file.seek(start)
    (table,) = struct.unpack("<q", file.read(8))
    if table <= start:
        # A writer that cannot seek puts the table's place at the end.
        file.seek(size - 8)
        (table,) = struct.unpack("<q", file.read(8))
    if not start < table <= size - 8:
        raise ValueError(_("it is shorter than its header says"))
    file.seek(table + 4)
    # Some writers end with an empty chunk.
    if struct.unpack("<I", file.read(4))[0] > min(points + 1, table - start):
        raise _wrong_table()
    return int(table - start)


def _layered_counts(file: BinaryIO, start: int, chunks: _Chunks, record: bytes) -> Iterator[int]:
    """Such a chunk begins with a whole point, its count of points, and the size of each layer."""
    items = [struct.unpack_from("<HH", record, at) for at in range(_FIRST_ITEM, len(record) - 5, 6)]
    point_bytes = sum(size for _kind, size in items)
    head = struct.Struct(f"<{point_bytes}xI{sum(_LAYERS.get(*item) for item in items)}I")
    for points, size in chunks:
        if size >= head.size:
            file.seek(start)
            count, *layers = head.unpack(file.read(head.size))
            if head.size + sum(layers) != size:
                raise _wrong_table()
            yield min(count, points)
        start += size


def _wrong_table() -> ValueError:
    return ValueError(_("its table of chunks does not match its points"))

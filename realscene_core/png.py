"""Write PNG several times faster than Pillow, whose filter search and zlib cost most of a tile."""

import struct
import zlib

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOUR_TYPES = {3: 2, 4: 6}
_UNFILTERED, _MINUS_ROW_ABOVE = 0, 2
_FAST_LEVEL = 2


def encode(pixels: NDArray[np.uint8]) -> bytes:
    """`pixels` holds rows of RGB or RGBA."""
    height, width, bands = pixels.shape
    header = struct.pack(">IIBBBBB", width, height, 8, _COLOUR_TYPES[bands], 0, 0, 0)
    data = _compressed(pixels.reshape(height, -1))
    return b"".join((_SIGNATURE, _chunk(b"IHDR", header), _chunk(b"IDAT", data), _chunk(b"IEND")))


def _compressed(rows: NDArray[np.uint8]) -> bytes:
    lines = np.empty((len(rows), rows.shape[1] + 1), np.uint8)
    lines[:, 0], lines[0, 1:] = _MINUS_ROW_ABOVE, rows[0]
    np.subtract(rows[1:], rows[:-1], out=lines[1:, 1:])
    filtered = isal_zlib.compress(lines.data, _FAST_LEVEL)
    if len(filtered) > lines.size / 3:
        return filtered
    # A drawing repeats its few colours, which differences hide and a thorough search finds.
    lines[:, 0], lines[:, 1:] = _UNFILTERED, rows
    if len(isal_zlib.compress(lines.data, _FAST_LEVEL)) > 1.4 * len(filtered):
        return filtered
    return min(filtered, zlib.compress(lines.data), key=len)


def _chunk(name: bytes, data: bytes = b"") -> bytes:
    check = isal_zlib.crc32(data, isal_zlib.crc32(name))
    return b"".join((struct.pack(">I", len(data)), name, data, struct.pack(">I", check)))

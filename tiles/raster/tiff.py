"""The tags of a TIFF's first picture. GDAL is slow to tell some, and silent about others."""

import struct
from typing import BinaryIO

WIDTH, HEIGHT, BITS, PHOTOMETRIC, SAMPLES, EXTRA, FORMAT = 256, 257, 258, 262, 277, 338, 339
SCALE, TIE, MATRIX, KEYS, DOUBLES, TEXTS = 33550, 33922, 34264, 34735, 34736, 34737
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, CMYK, YCBCR, CIELAB, ICCLAB = 0, 1, 2, 3, 5, 6, 8, 9
ASSOCIATED_ALPHA, PLAIN_ALPHA = 1, 2
ERRORS = (OSError, ValueError, LookupError, struct.error)

_WANTED = {WIDTH, HEIGHT, BITS, PHOTOMETRIC, SAMPLES, EXTRA, FORMAT}
_WANTED |= {SCALE, TIE, MATRIX, KEYS, DOUBLES, TEXTS}
_CODES = {2: "B", 3: "H", 4: "I", 12: "d", 16: "Q"}
_MOST_ENTRIES = 4096

Tags = dict[int, tuple[float, ...]]


def tags_in(file: BinaryIO) -> Tags:
    """Raises one of ERRORS for a file that is no TIFF."""
    start = file.read(16)
    order = {b"II": "<", b"MM": ">"}[start[:2]]
    offset, counter = {42: ("I", "H"), 43: ("Q", "Q")}[struct.unpack_from(f"{order}H", start, 2)[0]]
    width = struct.calcsize(order + offset)
    file.seek(struct.unpack_from(order + offset, start, width)[0])
    (count,) = struct.unpack(order + counter, file.read(struct.calcsize(order + counter)))
    entry = struct.Struct(f"{order}HH{offset}{width}s")
    tags = {}
    for tag, kind, length, value in entry.iter_unpack(
        file.read(min(count, _MOST_ENTRIES) * entry.size)
    ):
        if tag in _WANTED:
            values = struct.Struct(f"{order}{min(length, _MOST_ENTRIES)}{_CODES[kind]}")
            if values.size > width:
                file.seek(struct.unpack(order + offset, value)[0])
                value = file.read(values.size)
            tags[tag] = values.unpack_from(value)
    return tags

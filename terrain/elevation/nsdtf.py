"""Read NSDTF-DEM, China's text exchange format for elevation grids (GB/T 17798).

The first edition has twelve header lines in a fixed order; the second has `Name:value` lines.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import TextIO

import numpy as np
from django.utils.translation import gettext as _

from realscene_core import text
from realscene_core.crs import Floats
from realscene_core.errors import DataError, excerpt

FORMAT_NAME = "NSDTF-DEM"

_MARK = re.compile(r"\s*(DataMark\s*[:：]\s*)?C?N?SDTF-(DEM|RAS)", re.IGNORECASE)
_FIXED_ORDER = "datamark version unit alpha compress x0 y0 dx dy row col hzoom"
_SPELLINGS = {"xo": "x0", "yo": "y0", "xyunit": "unit", "nodata_value": "nodata"}
_HEAD_BYTES = 8192
_HEADER_CHARACTERS = 1 << 16
_CHUNK_CHARACTERS = 1 << 20
_LONGEST_NUMBER = 400
_SMALLEST, _LARGEST = 1e-12, 1e12


@dataclass(frozen=True)
class Header:
    x: float
    """With `y`, the position of the first, north-western grid point, in metres or degrees."""
    y: float
    dx: float
    dy: float
    rows: int
    columns: int
    zoom: float
    """Stored values are heights times this."""
    nodata: float
    lines: int


def is_nsdtf(path: Path) -> bool:
    return bool(_MARK.match(text.decode(_head(path))))


def read_header(path: Path) -> Header:
    if not is_nsdtf(path):
        message = _("%s is not an NSDTF-DEM text grid. Convert other .dem formats to GeoTIFF.")
        raise DataError(message % path.name)
    with _open(path) as file:
        fields, lines = _fields(_filled_lines(file))

    def number(name: str, default: str = "", positive: bool = False, whole: bool = False) -> float:
        written = fields.get(name, default)
        value = float(written) if _is_number(written) else math.nan
        if not abs(value) < _LARGEST or (positive and value < _SMALLEST) or (whole and value % 1):
            message = _("The header of %(name)s has no valid %(field)s: %(value)s.")
            names = {"name": path.name, "field": name.upper(), "value": excerpt(written)}
            raise DataError(message % names)
        return value

    if number("alpha", "0") or number("compress", "0"):
        message = _("%s is rotated or run-length coded. Export it upright and uncompressed.")
        raise DataError(message % path.name)
    unit = fields.get("unit", "M").upper()
    rows, columns = (int(number(name, positive=True, whole=True)) for name in ("row", "col"))
    if rows * columns > path.stat().st_size:
        raise _wrong_count(path, rows, columns)
    return Header(
        x=_coordinate(number("x0"), unit),
        y=_coordinate(number("y0"), unit),
        dx=_coordinate(number("dx", positive=True), unit),
        dy=_coordinate(number("dy", positive=True), unit),
        rows=rows,
        columns=columns,
        zoom=number("hzoom", "1", positive=True),
        nodata=number("nodata", "-99999"),
        lines=lines,
    )


def read_rows(path: Path, header: Header, count: int) -> Iterator[Floats]:
    """The stored values from the north, `count` rows at a time. Lines may break anywhere."""
    left, held = header.rows, np.empty(0)
    with _open(path) as file:
        for _line in range(header.lines):
            file.readline()
        numbers = _numbers(file, path)
        while left:
            size = min(count, left) * header.columns
            parts, found = [held], len(held)
            while found < size:
                if (more := next(numbers, None)) is None:
                    raise _wrong_count(path, header.rows, header.columns)
                parts.append(more)
                found += len(more)
            values, held = np.split(np.concatenate(parts), [size])
            left -= min(count, left)
            yield values.reshape(-1, header.columns)
        if len(held) or any(map(len, numbers)):
            raise _wrong_count(path, header.rows, header.columns)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _open(path: Path) -> TextIO:
    return path.open(encoding=text.detect_encoding(_head(path)), errors="replace")


def _filled_lines(file: TextIO) -> list[tuple[int, str]]:
    """The first lines with their numbers, but not one that is cut short."""
    head = file.read(_HEADER_CHARACTERS)
    lines = head.split("\n")[: -1 if len(head) == _HEADER_CHARACTERS else None]
    return [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip()]


def _fields(filled: list[tuple[int, str]]) -> tuple[dict[str, str], int]:
    """The header's values by lower-case name, and the number of lines that it takes."""
    named = list(takewhile(lambda item: re.search("[:：]", item[1]), filled))
    if not named:
        fixed = dict(zip(_FIXED_ORDER.split(), filled, strict=False))
        last = max((number for number, _line in fixed.values()), default=0)
        return {name: line for name, (_number, line) in fixed.items()}, last
    fields: dict[str, str] = {}
    for _number, line in named:
        name, value = (part.strip() for part in re.split("[:：]", line.lower(), maxsplit=1))
        name = _SPELLINGS.get(name, name)
        # Two values for one name make no number, and the error shows both.
        fields[name] = value if fields.get(name, value) == value else f"{fields[name]}, {value}"
    return fields, named[-1][0]


def _coordinate(value: float, unit: str) -> float:
    """K is kilometres, and S is DDDMMSS.SSSS."""
    if unit == "S":
        degrees, rest = divmod(abs(value), 10_000)
        minutes, seconds = divmod(rest, 100)
        return math.copysign(degrees + minutes / 60 + seconds / 3600, value)
    return value * 1000 if unit in ("K", "KM") else value


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    # Python would read 1_00 as 100.
    return "_" not in word and len(word) <= _LONGEST_NUMBER


def _numbers(file: TextIO, path: Path) -> Iterator[Floats]:
    """The values, some at a time. All of them may be on one line."""
    unfinished = ""
    while (more := file.read(_CHUNK_CHARACTERS)) or unfinished:
        # Old editors end a file with Ctrl-Z.
        chunk = unfinished + more.replace(",", " ").replace("\x1a", " ")
        words = chunk.split()
        goes_on = more and not chunk[-1].isspace() and len(words[-1]) <= _LONGEST_NUMBER
        unfinished = words.pop() if goes_on else ""
        try:
            values = np.array(words, dtype=float)
        except ValueError:
            values = None
        if values is None or "_" in chunk or (words and len(words[-1]) > _LONGEST_NUMBER):
            word = next(word for word in (*words, unfinished) if not _is_number(word))
            message = _("%(name)s holds %(value)s where a height is expected.")
            raise DataError(message % {"name": path.name, "value": excerpt(word)})
        yield values


def _wrong_count(path: Path, rows: int, columns: int) -> DataError:
    message = _(
        "%(name)s does not hold the %(rows)d × %(columns)d heights that its header announces. "
        "Copy or export it again."
    )
    return DataError(message % {"name": path.name, "rows": rows, "columns": columns})

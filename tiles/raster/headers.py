"""A raster's layout and place, fast enough for a hundred thousand sheets.

GDAL takes milliseconds to open a GeoTIFF and name its coordinate system. So a plain one's tags are
read here, and GDAL is asked once for each way of stating a system, and for every other file.
"""

import math
import re
import struct
from collections.abc import Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from catalog.survey.products import Box
from realscene_core.errors import DataError
from tiles.raster.files import crs_of, open_raster

_WIDTH, _HEIGHT, _BITS, _PHOTOMETRIC, _SAMPLES, _EXTRA, _FORMAT = 256, 257, 258, 262, 277, 338, 339
_SCALE, _TIE, _MATRIX, _KEYS, _DOUBLES = 33550, 33922, 34264, 34735, 34736
_WANTED = {_WIDTH, _HEIGHT, _BITS, _PHOTOMETRIC, _SAMPLES, _EXTRA, _FORMAT}
_WANTED |= {_SCALE, _TIE, _MATRIX, _KEYS, _DOUBLES}
_CODES = {3: "H", 4: "I", 12: "d", 16: "Q"}
_NUMBER_KINDS = {1: "uint", 2: "int", 3: "float"}
_PALETTE, _ALPHAS = 3, (1, 2)
_MOST_ENTRIES = 4096
_SRS = re.compile(rb"<SRS[^>]*>.*?</SRS>", re.DOTALL)

Tags = dict[int, tuple[float, ...]]


class Layout(NamedTuple):
    """Sheets of one layer must agree in this."""

    dtype: str
    bands: int
    """Without alpha."""
    is_palette: bool = False


class Header(NamedTuple):
    layout: Layout
    size: tuple[int, int]
    box: Box | None
    """None if it is not georeferenced."""
    resolution: float
    crs: str


class Reader:
    def __init__(self) -> None:
        self._systems: dict[Hashable, str] = {}
        # Sheets share their layout and size, which saves much memory.
        self._shared: dict[Hashable, tuple[Layout, tuple[int, int]]] = {}

    def read(self, path: Path, extras: Sequence[Path], table: str = "") -> Header:
        """Raises DataError for a file that cannot be read."""
        if path.suffix.lower() in (".tif", ".tiff"):
            with suppress(OSError, ValueError, LookupError, struct.error):
                if header := self._plain_tiff(path, extras):
                    return header
        with open_raster(path, table) as raster:
            roles = [role for role in raster.colorinterp if role != ColorInterp.alpha]
            layout = Layout(raster.dtypes[0], len(roles) or 1, roles[:1] == [ColorInterp.palette])
            transform = None if raster.transform.is_identity else list(raster.transform)[:6]
            return _header(layout, (raster.width, raster.height), transform, _crs(raster, path))

    def _plain_tiff(self, path: Path, extras: Sequence[Path]) -> Header | None:
        with path.open("rb") as file:
            tags = _tags(file)
        bits, kind = int(tags[_BITS][0]), _NUMBER_KINDS[int(tags.get(_FORMAT, (1,))[0])]
        transform = _own_transform(tags) or _world_transform(extras)
        if not transform or bits not in (8, 16, 32, 64):
            return None
        bands = int(tags.get(_SAMPLES, (1,))[0]) - sum(n in _ALPHAS for n in tags.get(_EXTRA, ()))
        layout = Layout(f"{kind}{bits}", bands or 1, tags[_PHOTOMETRIC][0] == _PALETTE)
        stated = tags.get(_KEYS), tags.get(_DOUBLES), *map(_system_in, extras)
        key = tuple(filter(None, stated))
        if key not in self._systems:
            with open_raster(path) as raster:
                self._systems[key] = _crs(raster, path)
        size = int(tags[_WIDTH][0]), int(tags[_HEIGHT][0])
        layout, size = self._shared.setdefault((layout, size), (layout, size))
        return _header(layout, size, transform, self._systems[key])


def _crs(raster: DatasetReader, path: Path) -> str:
    try:
        return crs_of(raster, path)
    except DataError:
        return ""


def _header(
    layout: Layout, size: tuple[int, int], transform: Sequence[float] | None, crs: str
) -> Header:
    if not transform or not all(map(math.isfinite, transform)):
        return Header(layout, size, None, 0, crs)
    a, b, c, d, e, f = transform
    corners = [(col, row) for col in (0, size[0]) for row in (0, size[1])]
    xs, ys = [a * i + b * j + c for i, j in corners], [d * i + e * j + f for i, j in corners]
    return Header(layout, size, (min(xs), min(ys), max(xs), max(ys)), math.hypot(b, e), crs)


def _tags(file: BinaryIO) -> Tags:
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


def _own_transform(tags: Tags) -> list[float] | None:
    if matrix := tags.get(_MATRIX):
        return [matrix[at] for at in (0, 1, 3, 4, 5, 7)]
    if _SCALE not in tags or _TIE not in tags:
        return None
    (across, down), (col, row, _z, x, y) = tags[_SCALE][:2], tags[_TIE][:5]
    return [across, 0, x - col * across, 0, -down, y + row * down]


def _world_transform(extras: Sequence[Path]) -> list[float] | None:
    for file in extras:
        if file.name.lower().endswith((".tfw", ".tifw", ".tiffw", ".wld")):
            with file.open("rb") as stream:
                a, d, b, e, x, y = map(float, stream.read(1024).split()[:6])
            return [a, b, x - (a + b) / 2, d, e, y - (d + e) / 2]
    return None


def _system_in(sidecar: Path) -> bytes:
    name = sidecar.name.lower()
    if not name.endswith((".prj", ".aux.xml")):
        return b""
    with sidecar.open("rb") as stream:
        text = stream.read(1 << 14)
    return text if name.endswith(".prj") else b"".join(_SRS.findall(text))

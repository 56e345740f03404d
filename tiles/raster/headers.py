"""A raster's layout and place, fast enough for a hundred thousand sheets.

GDAL takes milliseconds to open a GeoTIFF and name its coordinate system. So a plain one's tags are
read here, and GDAL is asked once for each way of stating a system, and for every other file.
"""

import math
import struct
from collections.abc import Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from rasterio.enums import ColorInterp
from rasterio.transform import Affine

from catalog.survey.products import Box
from realscene_core.errors import DataError
from realscene_core.evidence import Statement
from tiles.raster import placing, sidecars
from tiles.raster.files import crs_of, open_raster, own_witness
from tiles.raster.testimony import Testimony, Witness, usable

_WIDTH, _HEIGHT, _BITS, _PHOTOMETRIC, _SAMPLES, _EXTRA, _FORMAT = 256, 257, 258, 262, 277, 338, 339
_SCALE, _TIE, _MATRIX, _KEYS, _DOUBLES, _TEXTS = 33550, 33922, 34264, 34735, 34736, 34737
_WANTED = {_WIDTH, _HEIGHT, _BITS, _PHOTOMETRIC, _SAMPLES, _EXTRA, _FORMAT}
_WANTED |= {_SCALE, _TIE, _MATRIX, _KEYS, _DOUBLES, _TEXTS}
_CODES = {2: "B", 3: "H", 4: "I", 12: "d", 16: "Q"}
_NUMBER_KINDS = {1: "uint", 2: "int", 3: "float"}
_PALETTE, _ALPHAS = 3, (1, 2)
_MOST_ENTRIES = 4096
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2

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
    def __init__(self, prefer: str = "") -> None:
        """`prefer` is the option `georeferencing`."""
        self._prefer = prefer
        self._systems: dict[Hashable, str] = {}
        # Sheets share their layout and size, which saves much memory.
        self._shared: dict[Hashable, tuple[Layout, tuple[int, int]]] = {}

    def read(self, path: Path, extras: Sequence[Path], table: str = "") -> Header:
        """Raises DataError for a file that cannot be read."""
        if path.suffix.lower() in (".tif", ".tiff"):
            with suppress(OSError, ValueError, LookupError, struct.error):
                if header := self._plain_tiff(path, extras):
                    return header
        with open_raster(path, table, self._prefer) as raster:
            roles = [role for role in raster.colorinterp if role != ColorInterp.alpha]
            layout = Layout(raster.dtypes[0], len(roles) or 1, roles[:1] == [ColorInterp.palette])
            crs = ""
            with suppress(DataError):
                crs = crs_of(raster, path)
            return _header(layout, (raster.width, raster.height), usable(raster.transform), crs)

    def _plain_tiff(self, path: Path, extras: Sequence[Path]) -> Header | None:
        with path.open("rb") as file:
            tags = _tags(file)
        bits, kind = int(tags[_BITS][0]), _NUMBER_KINDS[int(tags.get(_FORMAT, (1,))[0])]
        if bits not in (8, 16, 32, 64):
            return None
        bands = int(tags.get(_SAMPLES, (1,))[0]) - sum(n in _ALPHAS for n in tags.get(_EXTRA, ()))
        layout = Layout(f"{kind}{bits}", bands or 1, tags[_PHOTOMETRIC][0] == _PALETTE)
        size = int(tags[_WIDTH][0]), int(tags[_HEIGHT][0])
        layout, size = self._shared.setdefault((layout, size), (layout, size))
        transform = _own_transform(tags)
        # Tie points without a scale are control points.
        if _TIE in tags and not transform:
            return None
        crs = self._own_crs(path, tags)
        if transform and not extras:
            return _header(layout, size, transform, crs)
        found, said = sidecars.by_ending(path, extras), Statement(path.name, crs) if crs else None
        testimony = Testimony(Witness(path.name, transform, said), size)
        testimony.hear(path, found)
        is_adjusted = any(each.xform for each in testimony.amendments)
        if is_adjusted or sidecars.one_of(found, path.suffix.lower(), ".aux", ".tab"):
            return None
        place = placing.settle(testimony, path.name, self._prefer)
        return _header(layout, size, place.transform, place.crs)

    def _own_crs(self, path: Path, tags: Tags) -> str:
        # ArcGIS may define the system only in the citation.
        cited = bytes(map(int, tags.get(_TEXTS, ()))).partition(b"ESRI PE String")[2]
        key = tags.get(_KEYS), tags.get(_DOUBLES), cited
        if key not in self._systems:
            said = own_witness(path).crs
            self._systems[key] = said.crs if said else ""
        return self._systems[key]


def _header(layout: Layout, size: tuple[int, int], transform: Affine | None, crs: str) -> Header:
    if not transform:
        return Header(layout, size, None, 0, crs)
    box = placing.box_of(transform, size)
    return Header(layout, size, box, math.hypot(transform.b, transform.e), crs)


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


def _own_transform(tags: Tags) -> Affine | None:
    if _SCALE in tags and _TIE in tags:
        (across, down), (col, row, _z, x, y) = tags[_SCALE][:2], tags[_TIE][:5]
        transform = Affine(across, 0, x - col * across, 0, -abs(down), y + row * abs(down))
    elif matrix := tags.get(_MATRIX):
        transform = Affine(*(matrix[at] for at in (0, 1, 3, 4, 5, 7)))
    else:
        return None
    keys = tags.get(_KEYS, ())
    if (_RASTER_TYPE, _PIXEL_IS_POINT) in zip(keys[4::4], keys[7::4], strict=False):
        transform = transform @ Affine.translation(-0.5, -0.5)
    return usable(transform)

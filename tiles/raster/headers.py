"""A raster's layout and place, fast enough for a hundred thousand sheets.

GDAL takes milliseconds to open a GeoTIFF and name its coordinate system. So a plain one's tags are
read here, and GDAL is asked once for each way of stating a system, and for every other file.
"""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from rasterio.enums import ColorInterp
from rasterio.transform import Affine

from catalog.survey.products import Box
from realscene_core.errors import DataError
from realscene_core.evidence import Statement
from tiles.raster import placing, sidecars, tiff
from tiles.raster.encoding import encoding_of
from tiles.raster.files import crs_of, open_raster, own_witness
from tiles.raster.testimony import Testimony, Witness, usable
from tiles.raster.tiff import Tags

_NUMBER_KINDS = {1: "uint", 2: "int", 3: "float"}
_ALPHAS = (tiff.ASSOCIATED_ALPHA, tiff.PLAIN_ALPHA)
_PLAIN_MODELS = (tiff.WHITE_IS_ZERO, tiff.BLACK_IS_ZERO, tiff.RGB, tiff.PALETTE, tiff.YCBCR)
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2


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
            with suppress(*tiff.ERRORS):
                if header := self._plain_tiff(path, extras):
                    return header
        with open_raster(path, table, self._prefer) as raster:
            roles = [role for role in raster.colorinterp if role != ColorInterp.alpha]
            encoding = encoding_of(raster, path)
            bands = 3 if encoding.is_colour_model else len(roles) or 1
            layout = Layout(encoding.picture_dtype, bands, encoding.palette is not None)
            crs = ""
            with suppress(DataError):
                crs = crs_of(raster, path)
            return _header(layout, (raster.width, raster.height), usable(raster.transform), crs)

    def _plain_tiff(self, path: Path, extras: Sequence[Path]) -> Header | None:
        with path.open("rb") as file:
            tags = tiff.tags_in(file)
        bits, kind = int(tags[tiff.BITS][0]), _NUMBER_KINDS[int(tags.get(tiff.FORMAT, (1,))[0])]
        if tags[tiff.PHOTOMETRIC][0] not in _PLAIN_MODELS:
            return None
        is_palette = tags[tiff.PHOTOMETRIC][0] == tiff.PALETTE
        # GDAL reads other depths into the next wider type, and gives one bit a palette.
        width = next((each for each in (8, 16, 32) if each >= bits), 64)
        if bits == 1 or (bits != width and kind != "uint") or (kind, bits) == ("float", 16):
            return None
        bands = int(tags.get(tiff.SAMPLES, (1,))[0]) - sum(
            n in _ALPHAS for n in tags.get(tiff.EXTRA, ())
        )
        layout = Layout("uint8" if is_palette else f"{kind}{width}", bands or 1, is_palette)
        size = int(tags[tiff.WIDTH][0]), int(tags[tiff.HEIGHT][0])
        layout, size = self._shared.setdefault((layout, size), (layout, size))
        transform = _own_transform(tags)
        # Tie points without a scale are control points.
        if tiff.TIE in tags and not transform:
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
        cited = bytes(map(int, tags.get(tiff.TEXTS, ()))).partition(b"ESRI PE String")[2]
        key = tags.get(tiff.KEYS), tags.get(tiff.DOUBLES), cited
        if key not in self._systems:
            said = own_witness(path).crs
            self._systems[key] = said.crs if said else ""
        return self._systems[key]


def _header(layout: Layout, size: tuple[int, int], transform: Affine | None, crs: str) -> Header:
    if not transform:
        return Header(layout, size, None, 0, crs)
    box = placing.box_of(transform, size)
    return Header(layout, size, box, math.hypot(transform.b, transform.e), crs)


def _own_transform(tags: Tags) -> Affine | None:
    if tiff.SCALE in tags and tiff.TIE in tags:
        (across, down), (col, row, _z, x, y) = tags[tiff.SCALE][:2], tags[tiff.TIE][:5]
        transform = Affine(across, 0, x - col * across, 0, -abs(down), y + row * abs(down))
    elif matrix := tags.get(tiff.MATRIX):
        transform = Affine(*(matrix[at] for at in (0, 1, 3, 4, 5, 7)))
    else:
        return None
    keys = tags.get(tiff.KEYS, ())
    if (_RASTER_TYPE, _PIXEL_IS_POINT) in zip(keys[4::4], keys[7::4], strict=False):
        transform = transform @ Affine.translation(-0.5, -0.5)
    return usable(transform)

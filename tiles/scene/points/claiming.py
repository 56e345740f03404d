"""Find the point clouds in a selection, and join their sheets."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _

from catalog.survey import products
from catalog.survey.claims import Claim, Pool
from catalog.survey.products import Sheet
from realscene_core import crs
from realscene_core.dictionaries import POINT_CLOUD
from realscene_core.errors import DataError
from tiles.scene.points import georeference
from tiles.scene.points.opening import open_las

_SIDECARS = (".prj", ".lax", ".lasx")
_BOUNDS_AT, _HEAD_BYTES = 179, 8192


def claims(pool: Pool) -> Iterator[Claim]:
    files, systems = pool.with_suffix(".las", ".laz"), dict[bytes, str]()
    sheets: dict[tuple[Path, object], Sheet] = {}
    for number, file in enumerate(files):
        pool.progress.advance(number / len(files), _("Reading the headers of point clouds"))
        extras = [each for each in pool.beside(file) if each.suffix.lower() in _SIDECARS]
        sheet = Sheet(file, pool.label(file), extras=extras)
        _place(sheet, systems)
        if sheets.setdefault((file.with_suffix(""), sheet.box or file), sheet) is not sheet:
            pool.set_aside([file], _("It is a copy or preview of the sheet with the same name."))
    products.locate(found := list(sheets.values()))
    _place_strays(found)
    for product in products.products(found):
        claim = Claim(product.files, POINT_CLOUD, product.main_files, family="")
        claim.sample, claim.overlaps = product.sample, bool(product.edition)
        claim.systems = {sheet.crs for sheet in product.sheets} - {""}
        yield claim


def _place(sheet: Sheet, systems: dict[bytes, str]) -> None:
    """laspy is asked once for each way of stating a coordinate system."""
    try:
        with sheet.file.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
        size, start = struct.unpack_from("<HI", head, 94)
        east, west, north, south = struct.unpack_from("<4d", head, _BOUNDS_AT)
        beside = (each for each in sheet.extras if each.suffix.lower() == ".prj")
        key = head[size:start] + b"".join(each.read_bytes() for each in beside)
        if key not in systems:
            with open_las(sheet.file) as reader:
                records = georeference.projection_records(reader.header)
            systems[key] = georeference.crs_of(records, sheet.file)
    except (DataError, OSError, struct.error):
        return
    if head.startswith(b"LASF") and any((east, west, north, south)):
        sheet.box, sheet.crs = (west, south, east, north), systems[key]
        if sheet.crs and crs.is_geocentric(sheet.crs):
            top, bottom = struct.unpack_from("<2d", head, _BOUNDS_AT + 32)
            corners = map(np.ravel, np.meshgrid((west, east), (south, north), (bottom, top)))
            x, y, _z = crs.from_geocentric(sheet.crs, *corners)
            sheet.box, sheet.crs = (x.min(), y.min(), x.max(), y.max()), crs.CGCS2000


def _place_strays(sheets: list[Sheet]) -> None:
    """An empty or damaged file goes with a sound one of its folder, whose dataset tells of it."""
    sound = {sheet.file.parent: sheet.box for sheet in sheets if sheet.box}
    for sheet in sheets:
        if not sheet.box and (box := sound.get(sheet.file.parent)):
            sheet.box = (*box[:2], *box[:2])

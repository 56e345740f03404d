"""Find the band files of Landsat and Sentinel-2 scenes, by names and folders alone."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

from django.utils.translation import gettext as _

from tiles.raster import sidecars

RGB = ("red", "green", "blue")

# The reflective bands, in the order of their numbers.
_TM = {"1": "blue", "2": "green", "3": "red", "4": "nir", "5": "swir1", "7": "swir2"}
_OLI = {"1": "coastal", "2": "blue", "3": "green", "4": "red", "5": "nir", "6": "swir1"}
_OLI |= {"7": "swir2", "9": "cirrus"}
_MSI = {"01": "coastal", "02": "blue", "03": "green", "04": "red", "05": "rededge1"}
_MSI |= {"06": "rededge2", "07": "rededge3", "08": "nir", "8A": "nir08", "09": "vapour"}
_MSI |= {"10": "cirrus", "11": "swir1", "12": "swir2"}
_MSI_METRES = dict.fromkeys(("02", "03", "04", "08"), 10) | dict.fromkeys(("01", "09", "10"), 60)

_LANDSAT = re.compile(
    r"(?P<product>.*?(?:"
    r"L[COTE]0(?P<new>[45789])_(?P<level>[A-Z0-9]{2,4})_\d{6}_(?P<day>\d{8})"
    r"(?:_\d{8})?(?:_\d\d)?(?:_(?:T1|T2|RT))?"
    r"|L[COTE](?P<old>[45789])\d{6}(?P<year>19\d\d|20\d\d)(?P<ordinal>\d{3})[A-Z]{3}\d\d"
    r"|L(?P<oldest>[457])[12]?\d{6}_\d{3}(?P<oldest_day>\d{8})"
    r"))[_.](?P<rest>.+)",
    re.IGNORECASE,
)
_LANDSAT_BAND = re.compile(r"(?:(SR|TOA)_?)?B(?:AND)?(\d\d?)([^A-Z0-9].*)?", re.IGNORECASE)
_LANDSAT_THERMAL = re.compile(r"(ST|BT)_|B6_VCID", re.IGNORECASE)
_LANDSAT_ANGLES = re.compile(r"[SV][AZ]A|.*(AZIMUTH|ZENITH)", re.IGNORECASE)
_LANDSAT_QUALITY = re.compile(r"BQA|GM_B|(.*_)?(QA|AEROSOL|ATMOS|CFMASK|CLOUD)", re.IGNORECASE)

_SENTINEL = re.compile(
    r"(?:(?P<product>.*(?:T\d\d[A-Z]{3}_\d{8}|S2[A-D]_|SENTINEL[-_]?2).*?)[_.])?"
    r"(?:B(?P<band>0[1-9]|1[0-2]|8A)|(?P<extra>TCI|PVI|AOT|WVP|SCL|CLD|SNW))"
    r"(?:_(?P<metres>[126]0)M)?(?P<tail>[^A-Z0-9].*)?",
    re.IGNORECASE,
)
_SENTINEL_FOLDERS = re.compile(r"(/(IMG_DATA|QI_DATA|qi))?(/R(?P<metres>[126]0)m)?$", re.IGNORECASE)
# Beside these, B02 is the number of a map sheet.
_SHEET_NUMBER = re.compile(r"[AC-Z]\d\d|B(00|1[3-9]|[2-9]\d)", re.IGNORECASE)


@dataclass
class BandSet:
    """One scene that comes as a file for each band."""

    name: str
    bands: list[Path]
    others: dict[Path, str]
    """The product's other rasters, each with why it is not used."""
    roles: list[str] = field(default_factory=list)
    """What each of `bands` records, in words that all sensors share."""
    product_type: str = ""
    """Scenes of one type have their values on one scale."""
    day: str = ""
    """As ISO 8601, where a Landsat name gives it."""
    is_named: bool = True
    """False for a plain B02, B03 and B04, which only their content can confirm."""


class _Part(NamedTuple):
    path: Path
    role: str = ""
    """Empty unless it is a reflective band."""
    variant: tuple[int, str] = (0, "")
    """Bands go together if they agree in resolution, and in the rest of their names."""
    reason: str = ""


class _Product(NamedTuple):
    folder: str
    name: str
    type: str
    day: str = ""


def band_sets(rasters: Sequence[Path]) -> list[BandSet]:
    """The scenes that have at least their red, green and blue bands among these main files."""
    products: dict[_Product, list[_Part]] = defaultdict(list)
    masks: dict[str, list[Path]] = defaultdict(list)
    with_sheets = set()
    for path in rasters:
        folder, _slash, name = str(path).rpartition("/")
        stem = sidecars.split(name)[0]
        if stem.upper().startswith("MSK_"):
            masks[_SENTINEL_FOLDERS.sub("", folder)].append(path)
        elif found := _landsat(path, folder, stem) or _sentinel(path, folder, stem):
            products[found[0]].append(found[1])
        elif _SHEET_NUMBER.fullmatch(stem):
            with_sheets.add(folder)
    sets = []
    for product, parts in products.items():
        if (product.name or product.folder not in with_sheets) and (
            made := list(_sets_of(product, parts))
        ):
            made[0].others |= dict.fromkeys(masks.pop(product.folder, ()), _quality())
            sets += made
    return sets


class Stray(NamedTuple):
    role: str
    """Empty unless it is a reflective band."""
    reason: str
    """Why it is unused, if its product has any band."""
    has_company: bool


def strays(rasters: Sequence[Path]) -> dict[Path, Stray]:
    """The files of named products among these, which are in no band set."""
    products: dict[_Product, list[_Part]] = defaultdict(list)
    for path in rasters:
        folder, _slash, name = str(path).rpartition("/")
        stem = sidecars.split(name)[0]
        found = _landsat(path, folder, stem) or _sentinel(path, folder, stem)
        if found and found[0].name:
            products[found[0]].append(found[1])
    return {
        part.path: Stray(part.role, part.reason if count else "", count > 1)
        for parts in products.values()
        for count in [len({part.role for part in parts} - {""})]
        for part in parts
    }


def _sets_of(product: _Product, parts: list[_Part]) -> Iterator[BandSet]:
    variants: dict[tuple[int, str], dict[str, Path]] = defaultdict(dict)
    for part in parts:
        if part.role:
            variants[part.variant].setdefault(part.role, part.path)
    finest: dict[str, dict[str, Path]] = {}
    for (_metres, tail), files in sorted(variants.items()):
        if files.keys() >= set(RGB):
            finest.setdefault(tail, files)
    used = {path for files in finest.values() for path in files.values()}
    repeated = _("The scene has this band from another file, or uses bands of another resolution.")
    others = {
        part.path: part.reason or repeated
        for part in parts
        if part.path not in used and (not part.role or part.variant[1] in finest)
    }
    order = (_MSI if product.type == "Sentinel-2" else _OLI).values()
    for tail, files in finest.items():
        roles = [role for role in order if role in files]
        name = product.name or os.path.basename(product.folder)
        name += tail if len(finest) > 1 else ""
        bands = [files[role] for role in roles]
        yield BandSet(name, bands, others, roles, product.type, product.day, bool(product.name))
        others = {}


def _landsat(path: Path, folder: str, stem: str) -> tuple[_Product, _Part] | None:
    if not (match := _LANDSAT.fullmatch(stem)):
        return None
    satellite, rest = match["new"] or match["old"] or match["oldest"], match["rest"]
    roles, name = _OLI if satellite in "89" else _TM, match["product"]
    if _LANDSAT_THERMAL.match(rest):
        part = _Part(path, reason=_thermal())
    elif band := _LANDSAT_BAND.fullmatch(rest):
        # The oldest names count B10, B20 and so on, and begin with L72 for half of the bands.
        number = band[2][0] if match["oldest"] else band[2].lstrip("0")
        if number in roles:
            tail = (f"_{band[1].upper()}" if band[1] else "") + (band[3] or "")
            part = _Part(path, roles[number], (30, tail))
        elif number == "8":
            reason = _("It is the panchromatic band, whose resolution is not that of the colours.")
            part = _Part(path, reason=reason)
        else:
            part = _Part(path, reason=_thermal())
    elif _LANDSAT_ANGLES.match(rest):
        part = _Part(path, reason=_("It holds the angles of the sun or the sensor, not a picture."))
    elif _LANDSAT_QUALITY.match(rest):
        part = _Part(path, reason=_quality())
    else:
        return None
    if match["oldest"]:
        name = re.sub(r"(?i)(L7)2(?=\d{6}_)", r"\g<1>1", name)
    is_second_level = (match["level"] or "").upper().startswith("L2")
    kind = "Landsat L2" if is_second_level else f"Landsat {'OLI' if roles is _OLI else 'TM'} L1"
    return _Product(folder.removesuffix("/gap_mask"), name, kind, _landsat_day(match)), part


def _landsat_day(match: re.Match[str]) -> str:
    if match["year"]:
        return str(date(int(match["year"]), 1, 1) + timedelta(int(match["ordinal"]) - 1))
    try:
        return str(date.fromisoformat(match["day"] or match["oldest_day"]))
    except ValueError:
        return ""


def _sentinel(path: Path, folder: str, stem: str) -> tuple[_Product, _Part] | None:
    if not (match := _SENTINEL.fullmatch(stem)):
        return None
    inner = _SENTINEL_FOLDERS.search(folder)
    assert inner
    product = _Product(folder[: inner.start()], match["product"] or "", "Sentinel-2")
    if band := (match["band"] or "").upper():
        metres = int(match["metres"] or inner["metres"] or _MSI_METRES.get(band, 20))
        return product, _Part(path, _MSI[band], (metres, match["tail"] or ""))
    if match["extra"].upper() in ("TCI", "PVI"):
        reason = _("It is an 8-bit rendering of the bands from which the scene is made.")
        return product, _Part(path, reason=reason)
    return product, _Part(path, reason=_quality())


def _quality() -> str:
    return _("It describes the quality of a satellite scene or its atmosphere, and is no picture.")


def _thermal() -> str:
    return _("It is a thermal band or goes with one, and is no part of the colour scene.")

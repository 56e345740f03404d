"""Weigh what a file and the files beside it say about its coordinate system."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS, Datum
from pyproj.exceptions import ProjError

from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from realscene_core.georeference.definitions import definition, horizontal, stated_shift

_NAMES_SHOWN = 3
_SAME_METRES, _SAME_DEGREES = 0.01, 2e-7
# No shift is applied between these.
_MODERN_DATUMS = ("World Geodetic System 1984", "China 2000")


class Note(NamedTuple):
    """A warning about one file, of which a dataset may have thousands."""

    kind: str
    name: str
    text: str
    is_about_crs: bool = False
    """The user settles it by stating a coordinate system."""
    weight: float = 0
    """Of one kind, the heaviest is shown."""


class Statement(NamedTuple):
    file: str
    """The name of the file that makes it."""
    crs: str
    """Resolved; empty if it cannot be read."""


def warnings_of(notes: Iterable[Note], is_crs_stated: bool = False) -> list[str]:
    """One for each kind, with a count and a few names."""
    kinds: dict[str, dict[str, Note]] = defaultdict(dict)
    for note in notes:
        if not (note.is_about_crs and is_crs_stated):
            kinds[note.kind].setdefault(note.name, note)
    warnings = []
    for alike in kinds.values():
        text = max(alike.values(), key=lambda note: note.weight).text
        if len(alike) > 1:
            names = ", ".join(list(alike)[:_NAMES_SHOWN]) + " …" * (len(alike) > _NAMES_SHOWN)
            message = _("%(warning)s There are %(count)d such files: %(names)s")
            text = message % {"warning": text, "count": len(alike), "names": names}
        warnings.append(text)
    return warnings


def statement(file: str, text: str) -> Statement:
    """From the text of a .prj file or the like."""
    try:
        return Statement(file, systems.resolve_source(text.strip("\0 \r\n")))
    except DataError:
        return Statement(file, "")


def settle_crs(
    name: str, statements: Sequence[Statement], box: Bounds | None = None
) -> tuple[str, list[Note]]:
    """The system of the file `name`, or "", and what to tell the user.

    The first statement holds, unless the coordinates in `box` fit only a later one. One that adds
    a datum shift to the same system is taken in its place.
    """
    readable = [each for each in statements if each.crs]
    if not readable:
        return "", []
    used, notes = readable[0], []
    if box and not all(same_system(used.crs, each.crs) for each in readable):
        used = next((each for each in readable if _fits(each.crs, box)), used)
    crs = used.crs
    for other in statements:
        words = {"file": used.file, "other": other.file}
        if not other.crs:
            kind, message = (
                "unreadable crs",
                _(
                    "The coordinate system in %(other)s cannot be read, so %(crs)s, as %(file)s "
                    "says, is used. If that is wrong, give the right one (--crs)."
                ),
            )
        elif not same_system(crs, other.crs):
            kind, message = (
                "crs",
                _(
                    "%(file)s says %(crs)s, but %(other)s says %(other_crs)s. %(crs)s is used. "
                    "If that is wrong, give the right one (--crs)."
                ),
            )
            words["other_crs"] = _described(other.crs)
        elif _shift(other.crs) in ((), _shift(crs)):
            continue
        elif _shift(crs):
            kind, message = (
                "shifts",
                _(
                    "%(file)s and %(other)s give different datum shifts for %(crs)s. That of "
                    "%(file)s is used. If that is wrong, give the right definition (--crs)."
                ),
            )
        else:
            kind, message = (
                "shift",
                _(
                    "%(other)s adds a datum shift to %(crs)s, which %(file)s states without one. "
                    "The shift is used. To do without it, give the coordinate system (--crs)."
                ),
            )
            used, crs = other, _with_heights_of(crs, other.crs)
        notes.append(Note(kind, name, message % {**words, "crs": _described(crs)}, True))
    return crs, notes


def agree(one: str, other: str) -> bool:
    """Whether two resolved systems put data in the same place."""
    return same_system(one, other) and _shift(one) == _shift(other)


@lru_cache(maxsize=256)
def same_system(one: str, other: str) -> bool:
    """Whatever their names, axis order, heights and datum shifts."""
    if one == other:
        return True
    ours, theirs = (horizontal(definition(crs)) for crs in (one, other))
    kinds = {(each.is_geographic, each.is_projected) for each in (ours, theirs)}
    if len(kinds) > 1 or not _same_datum(ours, theirs):
        return False
    if not ours.is_projected:
        return math.isclose(*(each.axis_info[0].unit_conversion_factor for each in (ours, theirs)))
    x = _parameter(ours, "easting") + np.array([0, 1e5, -1e5])
    y = _parameter(ours, "northing") + np.array([0, 1e5, 2e6])
    try:
        places = [
            Transformer.from_crs(each, each.geodetic_crs, always_xy=True).transform(x, y)
            for each in (ours, theirs)
        ]
    except ProjError:
        return bool(ours.equals(theirs, ignore_axis_order=True))
    return bool(np.allclose(places[0], places[1], rtol=0, atol=_SAME_DEGREES))


def _same_datum(one: CRS, other: CRS) -> bool:
    """One with a name of its own making is known by its ellipsoid alone."""

    def figure(system: CRS) -> list[float]:
        shape, meridian = system.ellipsoid, system.prime_meridian
        axes = [shape.semi_major_metre, shape.semi_minor_metre] if shape else [0, 0]
        return [*axes, meridian.longitude if meridian else 0]

    names = {_registered_datum(one), _registered_datum(other)} - {""}
    is_alike = len(names) < 2 or all(name.startswith(_MODERN_DATUMS) for name in names)
    return is_alike and bool(np.allclose(figure(one), figure(other), rtol=0, atol=_SAME_METRES))


def _registered_datum(system: CRS) -> str:
    name = system.datum.name if system.datum else ""
    with suppress(ProjError):
        if not name.startswith("Not specified") and Datum.from_name(name).name == name:
            return name.removesuffix(" ensemble")
    return ""


def _parameter(system: CRS, word: str) -> float:
    operation = system.coordinate_operation
    found = (each for each in (operation.params if operation else ()) if word in each.name.lower())
    return next((float(each.value) for each in found), 0.0)


def _shift(crs: str) -> tuple[float, ...]:
    """Exporters write a TOWGS84 of zeros for "not known"."""
    numbers = tuple(round(each, 6) for each in stated_shift(crs) or ())
    return numbers if any(numbers) else ()


def _with_heights_of(crs: str, shifted: str) -> str:
    """The vertical system may be all that tells the unit of a DEM's heights."""
    own, other = definition(crs), definition(shifted)
    if other.is_compound or not own.is_compound:
        return shifted
    return systems.resolve(CompoundCRS(own.name, [other, own.sub_crs_list[1]]).to_wkt())


def _fits(crs: str, box: Bounds) -> bool:
    try:
        return bool(systems.checked_extent(crs, box, ""))
    except DataError:
        return False


@lru_cache(maxsize=256)
def _described(crs: str) -> str:
    """Never its datum shift. A definition that was edited may still have its old name."""
    flat = horizontal(definition(crs))
    if (plain := systems.unbound(crs)).startswith("EPSG:") or not flat.is_projected:
        return systems.label(plain)
    meridian, easting = _parameter(flat, "longitude"), _parameter(flat, "easting")
    return f"{flat.name} ({meridian:.10g}°, {easting:.10g})"

"""Settle a raster's place where its own georeferencing and its sidecars may disagree.

Left alone, we place it as ArcGIS does: by an adjustment, then an .aux.xml file, then the raster
itself, and last by a world file and a .prj.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from django.utils.translation import gettext as _
from rasterio.transform import Affine

from realscene_core import crs as systems
from realscene_core import evidence
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from realscene_core.evidence import Note, Statement
from tiles.raster import fitting
from tiles.raster.fitting import Fit
from tiles.raster.testimony import Testimony, Witness, numbers_of

FILE, SIDECAR = "file", "sidecar"
"""The values of the option `georeferencing`."""

# World files are rounded. Half a pixel, however, is a corner taken for a centre.
_SAME_PIXELS = 0.25


class Placement(NamedTuple):
    transform: Affine | None
    crs: str
    notes: list[Note]


class _Correction(NamedTuple):
    """A place that comes from control points."""

    file: str
    fit: Fit
    crs: str = ""


def settle(testimony: Testimony, name: str, prefer: str = "") -> Placement:
    """Raises DataError for control points that cannot be followed."""
    placed = _placing(testimony, prefer)
    transform = placed[0].transform if placed else None
    correction = None if transform and prefer == FILE else _correction(testimony, name, prefer)
    settled = correction.fit.transform if correction else transform
    statements = _statements(testimony, prefer, correction)
    box = (
        box_of(settled, testimony.size) if settled and len(statements) > 1 and not prefer else None
    )
    crs, notes = evidence.settle_crs(name, statements, box)
    if prefer:
        notes = [note for note in notes if note.kind != "crs"]
    if correction:
        notes += _correction_notes(correction, None if prefer else transform, testimony, name, crs)
    elif not prefer:
        notes += _disagreement(placed, testimony, name, crs)
    for each in (*testimony.amendments, *testimony.plain, testimony.adjusted):
        if each and each.is_damaged:
            message = _(
                "The georeferencing in %(other)s cannot be read. %(name)s is placed without it."
            )
            notes.append(Note("damaged", name, message % {"name": name, "other": each.file}))
    return Placement(settled, crs, notes)


def box_of(transform: Affine, size: tuple[int, int]) -> Bounds:
    xs, ys = zip(*_corners(transform, size), strict=True)
    return Bounds(min(xs), min(ys), max(xs), max(ys))


def _corners(transform: Affine, size: tuple[int, int]) -> list[tuple[float, float]]:
    a, b, c, d, e, f = numbers_of(transform)
    return [(a * i + b * j + c, d * i + e * j + f) for i in (0, size[0]) for j in (0, size[1])]


def _distance(one: Affine, other: Affine, size: tuple[int, int]) -> float:
    """The most by which two transforms differ over a raster."""
    return max(map(math.dist, _corners(one, size), _corners(other, size)))


def _pixel(transform: Affine) -> float:
    return math.sqrt(abs(transform.determinant))


def is_same(one: Affine, other: Affine, size: tuple[int, int]) -> bool:
    """But for the rounding of floats."""
    return _distance(one, other, size) < 1e-4 * _pixel(one)


def _differ(one: Affine | None, other: Affine | None, size: tuple[int, int]) -> bool:
    return bool(one and other and _distance(one, other, size) > _SAME_PIXELS * _pixel(one))


def _ranked(
    testimony: Testimony, prefer: str, dissents: Callable[[Witness], bool]
) -> list[Witness]:
    own, amendments, plain = testimony.own, testimony.amendments, testimony.plain
    if prefer == FILE:
        return [own, *plain, *amendments]
    if prefer == SIDECAR:
        return [*filter(dissents, (*plain, *amendments)), own, *plain, *amendments]
    return [*amendments, own, *plain] if testimony.is_overridable else [own, *amendments, *plain]


def _placing(testimony: Testimony, prefer: str) -> list[Witness]:
    """Those that have a transform, the one that holds first."""
    own, size = testimony.own.transform, testimony.size
    ranked = _ranked(testimony, prefer, lambda each: _differ(own, each.transform, size))
    placed = [each for each in ranked if each.transform]
    return [each for each in placed if not _is_stand_in(each.transform, size)] or placed


def _is_stand_in(transform: Affine | None, size: tuple[int, int]) -> bool:
    """Some programs give a raster without a place its own columns and rows as one."""
    if not transform or (transform.a, transform.b, transform.d, abs(transform.e)) != (1, 0, 0, 1):
        return False
    return abs(transform.c) <= 0.5 and min(abs(transform.f - top) for top in (0, size[1])) <= 0.5


def _statements(
    testimony: Testimony, prefer: str, correction: _Correction | None
) -> list[Statement]:
    own = testimony.own.crs

    def dissents(witness: Witness) -> bool:
        said = witness.crs
        return bool(own and own.crs and said and said.crs and not evidence.agree(own.crs, said.crs))

    ranked = _ranked(testimony, prefer, dissents)
    if correction and correction.crs:
        # The raster's own system is that from which the control points lead away.
        others = [each.crs for each in ranked if each.crs and (not own or dissents(each))]
        return [Statement(correction.file, correction.crs), *others]
    stated = list(dict.fromkeys(each.crs for each in ranked if each.crs))
    # An adjustment that is not applied may still be all that names the system.
    return stated or [Statement(each.file, each.xform.links.crs) for each in ranked if each.xform]


def _correction(testimony: Testimony, name: str, prefer: str) -> _Correction | None:
    placed, world = _placing(testimony, ""), testimony.adjusted
    base = placed[0].transform if placed else None
    ready = _Correction(world.file, Fit(world.transform)) if world and world.transform else None
    for each in testimony.amendments:
        if not (xform := each.xform):
            continue
        fit = fitting.adjusted(xform, base, testimony.size, testimony.dpi)
        is_affine = xform.method == "PolynomialXform" and xform.order <= 1
        # Without control points, only the world file shows what coordinates ArcGIS started from.
        if ready and not (fit and xform.links.sources) and (is_affine or prefer == SIDECAR):
            return ready._replace(crs=xform.links.crs)
        if not fit:
            message = _(
                "%(name)s was adjusted in ArcGIS in a way that cannot be followed (%(method)s in "
                "%(other)s). Export it from ArcGIS as a rectified GeoTIFF, or set the option "
                "georeferencing: to file for its place before the adjustment, or to sidecar for "
                "the approximation in a .tfwx file or the like."
            )
            raise DataError(
                message % {"name": name, "other": each.file, "method": xform.method[:40]}
            )
        return _Correction(each.file, fit, xform.links.crs)
    return ready or _by_gcps(testimony, name, is_placed=bool(base))


def _by_gcps(testimony: Testimony, name: str, is_placed: bool) -> _Correction | None:
    """Beside a transform they are only a record, unless they were added to amend it."""
    amending = [each for each in testimony.amendments if not each.transform]
    if is_placed and not testimony.is_overridable:
        return None
    for each in amending if is_placed else (*amending, testimony.own):
        if not each.gcps:
            continue
        if len(each.gcps.sources) > 2 and (fit := fitting.through(each.gcps)):
            return _Correction(each.file, fit, each.gcps.crs)
        if not is_placed:
            message = _(
                "%s has only control points, and needs at least three that do not lie on one "
                "line. Add more, or rectify it first."
            )
            raise DataError(message % name)
    return None


def _length(units: float, transform: Affine, crs: str) -> str:
    if not crs:
        return _("%.1f pixels") % (units / _pixel(transform))
    return f"{round(units * systems.metres_per_unit(crs), 2):.10g} m"


def _correction_notes(
    correction: _Correction, before: Affine | None, testimony: Testimony, name: str, crs: str
) -> list[Note]:
    transform, residual = correction.fit
    words, notes = {"name": name, "other": correction.file}, []
    if before and _differ(transform, before, testimony.size):
        gap, own = _distance(transform, before, testimony.size), testimony.own.crs
        if own and own.crs and crs and not evidence.same_system(own.crs, crs):
            message = _(
                "%(other)s adjusts %(name)s from %(own)s to %(crs)s, and is used. For its place "
                "before the adjustment, set the option georeferencing=file."
            )
            words |= {"own": systems.label(own.crs), "crs": systems.label(crs)}
        else:
            message = _(
                "%(other)s adjusts %(name)s by up to %(gap)s, and is used. For its place before "
                "the adjustment, set the option georeferencing=file."
            )
            words["gap"] = _length(gap, transform, crs)
        notes.append(Note("adjusted", name, message % words, weight=gap))
    if residual > _SAME_PIXELS * _pixel(transform):
        message = _(
            "%(name)s is placed by the affine transform that best fits the control points in "
            "%(other)s, and is not bent to them. The residual at those points is up to %(gap)s. "
            "If that is too much, rectify it first."
        )
        words["gap"] = _length(residual, transform, crs)
        notes.append(Note("residual", name, message % words, weight=residual / _pixel(transform)))
    return notes


def _disagreement(placed: list[Witness], testimony: Testimony, name: str, crs: str) -> list[Note]:
    notes = []
    for other in placed[1:]:
        ours, theirs = placed[0].transform, other.transform
        if ours and theirs and _differ(ours, theirs, testimony.size):
            gap = _distance(ours, theirs, testimony.size)
            message = _(
                "%(file)s and %(other)s disagree on the raster's place by up to %(gap)s. That of "
                "%(file)s is used. For the other, set the option georeferencing=%(choice)s."
            )
            words = {"file": placed[0].file, "other": other.file, "gap": _length(gap, ours, crs)}
            words["choice"] = FILE if other is testimony.own else SIDECAR
            notes.append(Note(f"place {words['choice']}", name, message % words, weight=gap))
    return notes

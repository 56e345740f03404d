"""Settle from a table's first rows how its coordinates are written, and where they lie."""

import re
from typing import TYPE_CHECKING

import numpy as np
import shapely
from django.utils.translation import gettext as _

from catalog.georeferencing.locating import Locator
from entities.importing import coordinates, geometry, rezoning
from entities.importing.geojson import GeoJsonTable
from entities.importing.tables import Shapes, Table, taken_as_degrees, unreadable_crs
from realscene_core import angles, antimeridian, labels, seam, zones
from realscene_core import crs as systems
from realscene_core.crs import Bounds, Floats
from realscene_core.errors import DataError

if TYPE_CHECKING:
    from entities.importing.plan import Part, Plan

_SYSTEM_COLUMN = re.compile(r"坐标系统?|坐标系?类型|crs|srs|datum|coord_?(?:type|sys)", re.I)


def locate(part: "Part", plan: "Plan") -> None:
    table = part.table
    part.crs = plan.crs or _own_crs(table)
    is_stated, locator = bool(part.crs), plan.locator
    part.crs = part.crs or locator.fallback
    if part.crs and systems.is_geocentric(part.crs):
        _locate_geocentric(part, plan)
        return
    is_plane = bool(part.crs) and locator.is_plane(part.crs)
    if part.has_axes and (not part.crs or systems.is_geographic(part.crs)):
        part.notation, notice = coordinates.notation_of(table, part.mapping, plan.angles)
        if notice:
            plan.notices.add(table.label, notice)
    # Until the axes are settled, a row's fault may be none.
    faults = dict(table.head.faults)
    _settle_axes(part, _points(part.shapes(table.head)), plan, is_plane)
    table.head.faults = faults
    written = part.shapes(table.head)
    if not is_plane:
        part.rezoner = rezoning.for_table(part.crs, table.label, written, plan.zones)
    if len(points := _points(written)):
        if not part.crs:
            _take_as_degrees(part, points, plan)
        _measure(part, points, locator)
    part.crs = part.crs or systems.CGCS2000
    if len(points) and not is_plane and (notice := _other_system(part, is_stated and not plan.crs)):
        plan.notices.add(table.label, notice)


def _locate_geocentric(part: "Part", plan: "Plan") -> None:
    part.geocentric, part.crs = part.crs, systems.geographic_of(part.crs)
    if not len(points := _points(part.shapes(part.table.head))):
        message = _("%(name)s has no x, y and z that lie on the earth in %(crs)s.")
        raise DataError(message % {"name": part.table.label, "crs": systems.label(part.geocentric)})
    _measure(part, points, plan.locator)


def _points(shapes: Shapes) -> Floats:
    points: Floats = shapely.get_coordinates(shapes)
    return points[np.isfinite(points).all(axis=1)]


def _own_crs(table: Table) -> str:
    is_displaced = "[" not in table.crs and labels.named(table.crs) in labels.DISPLACED
    return systems.resolve_source(table.crs) if table.crs and not is_displaced else ""


def _settle_axes(part: "Part", points: Floats, plan: "Plan", is_plane: bool) -> None:
    table, looks_turned = part.table, len(points) > 0 and geometry.is_north_first(points)
    if part.has_axes and "wkt" not in part.mapping:
        is_turned = looks_turned or part.notation.names_north_first(table.head, part.mapping)
        if is_plane and len(points) and not is_turned:
            is_turned = plan.locator.is_north_first(points)
            if not (is_turned or "x" in plan.choices or plan.locator.given.pairs):
                message = _(
                    "%(x)s is read as the easting of the local system. If it is the northing, "
                    "give --field x=%(y)s --field y=%(x)s."
                )
                plan.notices.add(table.label, message % part.mapping)
        if is_turned and "x" not in plan.choices:
            part.north_first = True
            message = _("%(name)s has north first: %(column)s is read as the latitude or northing.")
            plan.warnings.append(message % {"name": table.label, "column": part.mapping["x"]})
    elif looks_turned and not any(table.head.solids or ()):
        is_disputed = table.may_be_swapped and systems.is_north_first(part.crs or systems.CGCS2000)
        # No northing is as large as an easting with a zone's number.
        is_numbered = np.median(points[:, 1]) > zones.SIX_DEGREES.start * zones.MILLION
        if is_disputed or (is_numbered and part.crs and zones.zone_of(part.crs)):
            part.north_first = True
            message = _("%s has its axes the other way round than it states. They were swapped.")
            plan.warnings.append(message % table.label)
    axes = angles.EAST, angles.NORTH
    part.notation.axes = axes[::-1] if part.north_first else axes


def _typical(points: Floats) -> Bounds:
    """A few stray rows are reported one by one, and must not decide for the whole table."""
    low, high = np.quantile(points, 0.25, axis=0, method="higher"), np.median(points, axis=0)
    return Bounds(*np.minimum(low, high).tolist(), *np.maximum(low, high).tolist())


def _take_as_degrees(part: "Part", points: Floats, plan: "Plan") -> None:
    table, typical = part.table, _typical(points)
    if plan.locator.given.shifts:
        raise plan.locator.explained(systems.missing(table.label))
    # Longitudes may run on past 180, but so may the metres of a small local system.
    may_run_on = isinstance(table, GeoJsonTable) or np.abs(points[:, 0]).min() > 150
    world = Bounds(-360, -90, 360, 90) if may_run_on else systems.WORLD
    if typical.intersection(world) != typical:
        refuse = unreadable_crs if table.is_crs_unreadable else systems.missing
        raise rezoning.with_suggestion(refuse(table.label), points)
    part.crs = systems.CGCS2000
    if table.is_crs_unreadable:
        message = _(
            "The definition of the coordinate system (.prj) cannot be read. The coordinates look "
            "like degrees, and are taken as CGCS2000; --crs states another system."
        )
        plan.notices.add(table.label, message)
    elif not isinstance(table, GeoJsonTable):
        plan.warnings.append(taken_as_degrees(table.label))


def _measure(part: "Part", written: Floats, locator: Locator) -> None:
    table, rezoner = part.table, part.rezoner
    points = _points(part.shapes(table.head)) if rezoner else written
    is_degrees = systems.is_geographic(part.crs) and not locator.is_plane(part.crs)
    if is_degrees and (around := Bounds.around(*points.T)).crosses and around.width <= 180:
        points = np.column_stack(
            [antimeridian.nearest(points[:, 0], around.centre[0]), points[:, 1]]
        )
    typical = _typical(points)
    # Rows that were read by their zone's number may well lie far from the table's zone.
    if rezoner and rezoner.reaches_far and (zone := zones.zone_of(part.crs)):
        middle = (zone.prefix + 0.5) * zones.MILLION
        typical = typical._replace(west=middle, east=middle)
    try:
        part.georeference = locator.place(part.crs, typical, table.label, True).georeference
    except DataError as error:
        is_about_crs = not locator.given.shifts
        raise rezoning.with_suggestion(error, written) if is_about_crs else error from None
    whole = table.bounds
    if not whole or part.north_first or part.geocentric or (rezoner and not rezoner.holds(whole)):
        whole = Bounds(*points.min(axis=0).tolist(), *points.max(axis=0).tolist())
    if is_degrees and (whole.width > 180 or whole.crosses):
        whole = _across_180(part.shapes(table.head), whole, table)
    extent = systems.transform_bounds(part.system, systems.CGCS2000, whole)
    part.extent = extent and extent.as_extent().intersection(systems.WORLD._replace(east=360.0))


def _across_180(shapes: Shapes, whole: Bounds, table: Table) -> Bounds:
    """A file's own box cannot tell rows on both sides of 180° from rows all round the earth."""
    shapes = shapes[np.isfinite(shapely.bounds(shapes)).all(axis=1)]
    for index in seam.wide(shapes):
        shapes[index] = seam.without_leaps(shapes[index])
    seen = antimeridian.extent_of(shapes)
    is_all = whole is not table.bounds or table.count == len(table.head.rows)
    return seen if is_all or (seen.crosses and whole.width > 180) else whole


def _named_system(part: "Part", states_own: bool) -> str:
    """What the words nearest to the coordinates call their system."""
    table = part.table
    columns = [part.mapping[role] for role in ("wkt", "x", "y") if role in part.mapping]
    words = [text for column in columns for text in (column, *table.notes.get(column, ()))]
    stated = table.crs.partition(",")[0]
    words += [stated] if labels.named(stated) in labels.DISPLACED else []
    for name in filter(_SYSTEM_COLUMN.fullmatch, table.head.columns):
        cells = map(str, dict.fromkeys(table.head.columns[name]))
        words += sorted(cells, key=lambda cell: labels.named(cell) == labels.TRUE)
    names = map(labels.named, (table.caption, table.name, table.file.stem))
    # Converted files keep their names, but no definition ever admits to GCJ-02.
    by_name = (name for name in names if not (states_own and name in labels.OLD))
    return next(filter(None, (*map(labels.named, words), *by_name)), "")


def _other_system(part: "Part", states_own: bool) -> str:
    system = _named_system(part, states_own)
    if system in labels.DISPLACED:
        message = _(
            "A heading or name says that the coordinates are %s, as web maps give them. Those are "
            "displaced by hundreds of metres, and are published as they are, not converted. Use "
            "CGCS2000 or WGS 84 coordinates (--field x=COLUMN --field y=COLUMN)."
        )
        return message % system
    if system in labels.OLD and labels.of_crs(part.crs) == labels.TRUE:
        message = _(
            "A heading or name says that the coordinates are on %(datum)s, but they are taken as "
            "%(crs)s, which can put them 100 m or so out of place. Give their own system with "
            "--crs, such as %(code)s."
        )
        is_xian = system == labels.XIAN
        code = "EPSG:4610" if is_xian else "EPSG:4214"
        if (zone := zones.zone_of(part.crs)) and zones.in_zone(code, zone).startswith("EPSG:"):
            code = zones.in_zone(code, zone)
        return message % {
            "datum": _("Xi'an 80 (西安80)") if is_xian else _("Beijing 54 (北京54)"),
            "crs": systems.label(part.crs),
            "code": code,
        }
    return ""

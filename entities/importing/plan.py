"""Open a dataset's tables, and settle what each one is for and where its coordinates lie."""

from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path

import numpy as np
import shapely
from django.utils.translation import gettext as _

from catalog import options, storage
from catalog.models import Dataset
from entities.importing import dxf, files, geometry, gml, kml, ogr, roles, sheets, workbooks
from entities.importing.cityjson import CityJsonTable
from entities.importing.features import Spool
from entities.importing.geojson import GeoJsonTable
from entities.importing.tables import Chunk, Shapes, Table, checked_encoding, taken_as_degrees
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.errors import DataError, excerpt


class Purpose(IntEnum):
    """In the order of loading."""

    CLASSES = 1
    ENTITIES = 2
    ATTACHED = 3
    RELATIONS = 4


@dataclass
class Part:
    """A table, and how it is to be read."""

    table: Table
    purpose: Purpose
    mapping: dict[str, str]
    crs: str = ""
    extent: Bounds | None = None
    north_first: bool = False

    def shapes(self, chunk: Chunk) -> Shapes:
        shapes = (
            geometry.from_columns(chunk, self.mapping) if chunk.shapes is None else chunk.shapes
        )
        return geometry.swapped(shapes) if self.north_first else shapes


@dataclass
class Plan:
    choices: dict[str, str]
    parts: list[Part] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def of(self, purpose: Purpose) -> list[Part]:
        return [part for part in self.parts if part.purpose == purpose]

    def mapping(self, table: Table, chunk: Chunk) -> dict[str, str]:
        """Columns by role. JSON's columns can differ from chunk to chunk."""
        mapping = roles.assign(chunk.columns, self.choices)
        usable = roles.ENTITY_ROLES if table.has_geometry else mapping
        return {role: column for role, column in mapping.items() if role in usable}

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.table.head.columns))


def make(dataset: Dataset) -> Plan:
    plan = Plan(roles.chosen(dataset.options))
    stated = str(dataset.options.get("encoding") or "")
    encoding = stated and checked_encoding(stated)
    found = files.entity_files(dataset.source)
    extra = dataset.options.get("relations")
    relations = storage.resolve(str(extra)) if extra else None
    if relations:
        if not relations.is_file():
            raise DataError(_("%s does not exist.") % extra)
        found[relations] = files.format_of(relations) or "sheet"
    unused, spool, crs = [], Spool(), options.stated_crs(dataset)
    for file, name in found.items():
        for table in open_tables(file, name, encoding, crs, spool):
            plan.warnings += table.warnings
            mapping = plan.mapping(table, table.head)
            if purpose := purpose_of(table, mapping, file == relations):
                plan.parts.append(Part(table, purpose, mapping))
            elif table.head.columns or file == relations:
                unused.append(table)
    _check(plan, unused, relations)
    for part in plan.of(Purpose.ENTITIES):
        _locate(part, crs, plan)
    # An entity's first row settles its class, so the tables that state one come first.
    plan.parts.sort(key=lambda part: (part.purpose, "classID" not in part.mapping))
    return plan


def open_tables(
    file: Path, name: str, encoding: str, crs: str = "", spool: Spool | None = None
) -> list[Table]:
    spool = spool or Spool()
    if name == "ogr":
        return ogr.open_tables(file, encoding)
    if name == "kml":
        return kml.open_tables(file, encoding, spool)
    if name in ("gml", "dxf"):
        return (gml if name == "gml" else dxf).open_tables(file, encoding, spool, crs)
    if name != "sheet":
        return [(CityJsonTable if name == "cityjson" else GeoJsonTable)(file, encoding)]
    if file.suffix.lower() in (".xls", ".xlsx", ".xlsm"):
        return workbooks.open_tables(file, encoding)
    return [sheets.CsvSheet(file, encoding)]


def purpose_of(table: Table, mapping: dict[str, str], for_relations: bool) -> Purpose | None:
    if table.has_geometry:
        return Purpose.ENTITIES if table.head.rows else None
    if geometry.has_columns(mapping) and not for_relations:
        return Purpose.ENTITIES
    is_typed = "relationType" in mapping or "relationName" in mapping
    if is_typed and "targetID" in mapping and ("sourceID" in mapping or "entityID" in mapping):
        return Purpose.RELATIONS
    if "sourceID" in mapping and "targetID" in mapping:
        message = _("%s has no column for the type of its relations: name one relationType.")
        raise DataError(message % table.label)
    if "entityID" in mapping and "targetID" not in mapping:
        is_master = "classID" in mapping or "updateStatus" in mapping or "tilesUrl" in mapping
        return Purpose.ENTITIES if is_master and not for_relations else Purpose.ATTACHED
    return Purpose.CLASSES if "classID" in mapping and "className" in mapping else None


def _check(plan: Plan, unused: list[Table], relations: Path | None) -> None:
    columns = plan.columns + [name for table in unused for name in table.head.columns]
    for role, column in plan.choices.items():
        if column != roles.NOT_USED and not roles.find(column, columns):
            message = _("There is no column %(column)s for %(role)s. The columns are: %(columns)s.")
            names = {"column": excerpt(column), "role": role, "columns": ", ".join(columns)}
            raise DataError(message % names)
    for table in unused:
        names = {"name": table.label, "columns": ", ".join(table.head.columns)}
        if table.file == relations and all(part.table.file != relations for part in plan.parts):
            message = _(
                "%(name)s needs the columns sourceID, targetID and relationType for relations, or "
                "entityID for attached properties. It has: %(columns)s."
            )
            raise DataError(message % names)
        message = _(
            "%(name)s has no geometry, coordinates or identity codes. Name their columns (--field "
            "x=COLUMN --field y=COLUMN, or --field wkt=COLUMN) among: %(columns)s."
        )
        if not plan.parts:
            raise DataError(message % names)
        plan.warnings.append(_("Not imported: %s") % (message % names))


def _contradicts_axes(crs: str, points: systems.Floats) -> bool:
    return systems.is_north_first(crs or systems.CGCS2000) and geometry.is_north_first(points)


def _locate(part: Part, stated: str, plan: Plan) -> None:
    table = part.table
    points = shapely.get_coordinates(part.shapes(table.head))
    points = points[np.isfinite(points).all(axis=1)]
    part.crs = stated or (table.crs and systems.resolve(table.crs))
    if not len(points):
        part.crs = part.crs or systems.CGCS2000
        return
    by_columns = not table.has_geometry and "wkt" not in part.mapping
    if by_columns and "x" not in plan.choices and geometry.is_north_first(points):
        part.north_first, points = True, points[:, ::-1]
        message = _("%(name)s has north first: %(column)s is read as the latitude or northing.")
        plan.warnings.append(message % {"name": table.label, "column": part.mapping["x"]})
    elif table.may_be_swapped and _contradicts_axes(part.crs, points):
        part.north_first, points = True, points[:, ::-1]
        message = _("%s has its axes the other way round than it states. They were swapped.")
        plan.warnings.append(message % table.label)
    # A few stray rows are reported one by one, and must not decide for the whole table.
    low, high = np.quantile(points, 0.25, axis=0, method="higher"), np.median(points, axis=0)
    typical = Bounds(*np.minimum(low, high).tolist(), *np.maximum(low, high).tolist())
    if not part.crs:
        if typical.intersection(systems.WORLD) != typical:
            raise systems.missing(table.label)
        part.crs = systems.CGCS2000
        if not isinstance(table, GeoJsonTable):
            plan.warnings.append(taken_as_degrees(table.label))
    systems.checked_extent(part.crs, typical, table.label)
    whole = table.bounds or Bounds(*points.min(axis=0).tolist(), *points.max(axis=0).tolist())
    extent = systems.transform_bounds(part.crs, systems.CGCS2000, whole)
    part.extent = extent and extent.intersection(systems.WORLD)

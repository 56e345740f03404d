"""Open a dataset's tables, and settle what each one is for and where its coordinates lie."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _

from catalog import storage
from catalog.georeferencing import parameters
from catalog.georeferencing.locating import Locator
from catalog.models import Dataset
from entities.description import ENTITY_VALUES
from entities.importing import (
    coordinates,
    dxf,
    files,
    geometry,
    gml,
    kml,
    locating,
    ogr,
    own_packages,
    rezoning,
    roles,
    sheets,
    withholding,
    workbooks,
)
from entities.importing.cityjson import CityJsonTable
from entities.importing.features import FeatureTable, Spool
from entities.importing.geojson import GeoJsonTable
from entities.importing.notices import Notices
from entities.importing.tables import HEAD_ROWS, Chunk, Settings, Shapes, Table, checked_encoding
from realscene_core import crs as systems
from realscene_core.crs import Bounds, System
from realscene_core.errors import DataError, InvalidParameter, excerpt
from realscene_core.georeference import Georeference
from realscene_core.georeference.heights import DATUMS

# A coded domain's labels fill these roles, and its codes all others.
_IN_WORDS = ("className", "entityName", "alias", "address", "updateStatus", "relationName")
_HEADER_ROWS = re.compile(r"([1-9]\d{0,3})(?:-([1-9]\d{0,3}))?")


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
    notation: coordinates.Notation = field(default_factory=coordinates.Notation)
    rezoner: rezoning.Rezoner | None = None
    georeference: Georeference | None = None
    geocentric: str = ""
    """The earth-centred system that it is written in. `crs` is then its degrees."""
    withheld: list[str] = field(default_factory=list)
    """Columns that do not become attributes."""

    @property
    def system(self) -> System:
        return self.georeference or self.crs

    @property
    def has_axes(self) -> bool:
        return "x" in self.mapping and "y" in self.mapping

    def published(self, chunk: Chunk) -> list[str]:
        hidden = {*self.withheld, ENTITY_VALUES if self.table.package else ""}
        if not self.table.package and self.table.serial not in self.mapping.values():
            hidden.add(self.table.serial)
        return [column for column in chunk.columns if column not in hidden]

    def shapes(self, chunk: Chunk) -> Shapes:
        """East first, in `crs`. The chunk's solids are brought into it too."""
        shapes = chunk.shapes
        if shapes is None:
            shapes = geometry.from_columns(chunk, self.mapping, self.notation)
        if self.geocentric:
            return geometry.from_geocentric(chunk, shapes, self.geocentric)
        shapes = geometry.swapped(shapes) if self.north_first else shapes
        if self.rezoner and chunk is self.table.head:
            self.rezoner.counts.clear()
        return self.rezoner.moved(chunk, shapes) if self.rezoner else shapes

    def chunks(self, size: int) -> Iterator[Chunk]:
        """All rows, which are counted afresh."""
        if self.rezoner:
            self.rezoner.counts.clear()
        return self.table.restored(self.table.chunks(size))


@dataclass
class Plan:
    choices: dict[str, str]
    parts: list[Part] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    crs: str = ""
    """As the user states it, like the next two."""
    angles: str = ""
    zones: str = ""
    notices: Notices = field(default_factory=Notices)
    locator: Locator = field(default_factory=Locator)

    def all_warnings(self, is_loaded: bool) -> list[str]:
        """With those that count the rows that have been read."""
        parts = [part for part in self.parts if part.rezoner and part.rezoner.counts]
        sizes = [(len(part.table.head.rows), part.table.count or 0) for part in parts]
        is_sample = not is_loaded and any(read >= HEAD_ROWS or read < all_ for read, all_ in sizes)
        rezoners = filter(None, (part.rezoner for part in parts))
        guesses = Notices()
        for part in self.parts:
            for guess in part.table.all_guesses():
                guesses.add(part.table.label, guess)
        return [*self.warnings, *guesses.warnings(), *rezoning.warnings(rezoners, is_sample)]

    def of(self, purpose: Purpose) -> list[Part]:
        return [part for part in self.parts if part.purpose == purpose]

    def mapping(self, table: Table, chunk: Chunk) -> dict[str, str]:
        """Columns by role. JSON's columns can differ from chunk to chunk."""
        columns, aliases = list(chunk.columns), table.aliases
        choices = self.choices
        if table.package and (described := table.package.described).classes:
            choices = {"height": described.height_field or roles.NOT_USED} | choices
            chosen = filter(None, (roles.find(each, columns) for each in choices.values()))
            columns, aliases = [*table.package.with_roles(columns), *chosen], {}
        mapping = roles.assign(columns, choices, self.crs, table.notes, aliases)
        usable = roles.ENTITY_ROLES if table.has_geometry else mapping
        mapping = {role: column for role, column in mapping.items() if role in usable}
        if mapping.get("classID") in table.labels and "className" not in choices:
            mapping.setdefault("className", mapping["classID"])
        return {
            role: table.labels.get(column, column) if role in _IN_WORDS else column
            for role, column in mapping.items()
        }

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.table.head.columns))


def make(dataset: Dataset) -> Plan:
    angles, zones = (str(dataset.options.get(name) or "") for name in ("angles", "zones"))
    locator = Locator.of(dataset)
    plan = Plan(
        roles.chosen(dataset.options),
        crs=locator.stated,
        angles=angles,
        zones=zones,
        locator=locator,
    )
    stated = str(dataset.options.get("encoding") or "")
    encoding = stated and checked_encoding(stated)
    found = files.entity_files(dataset.source)
    extra = dataset.options.get("relations")
    relations = storage.resolve(str(extra)) if extra else None
    if relations:
        if not relations.is_file():
            raise DataError(_("%s does not exist.") % extra)
        found[relations] = files.format_of(relations) or "sheet"
    unused, spool, settings = [], Spool(), settings_of(dataset.options)
    for file, name in found.items():
        for table in _opened(file, name, encoding, locator, spool, settings):
            plan.warnings += table.warnings
            mapping = plan.mapping(table, table.head)
            if purpose := purpose_of(table, mapping, file == relations):
                plan.parts.append(Part(table, purpose, mapping))
            elif table.head.columns or file == relations:
                unused.append(table)
    _check(plan, settings, unused, relations)
    _heed_packages(plan)
    for part in plan.of(Purpose.ENTITIES):
        locating.locate(part, plan)
        withholding.withhold(part, plan)
        _note_aliases(part, plan)
    plan.warnings += plan.notices.warnings() + _idle_options(plan, settings)
    # An entity's first row settles its class, so the tables that state one come first.
    plan.parts.sort(key=lambda part: (part.purpose, "classID" not in part.mapping))
    return plan


def settings_of(options: Mapping[str, Any]) -> Settings:
    """Options may still be raw text."""
    stated, rows = str(options.get("header_rows") or "").strip(), None
    if stated:
        match = _HEADER_ROWS.fullmatch(stated)
        if not (rows := match and range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise InvalidParameter("header_rows", _("give a row's number, or a range such as 3-4."))
    names = re.split("[,，]", str(options.get("text_fields") or ""))
    return Settings(
        roles.chosen(options),
        rows,
        tuple(filter(None, map(str.strip, names))),
        str(options.get("decimal_mark") or ""),
        options.get("merged_cells") != "first",
        str(options.get("geodatabase_times") or ""),
    )


def _heed_packages(plan: Plan) -> None:
    """Our own download knows its height datum, and the name of a saved system."""
    packages = [(part.table, part.table.package) for part in plan.of(Purpose.ENTITIES)]
    names = {package.described.saved_system if package else "" for _table, package in packages}
    name = names.pop() if len(names) == 1 else ""
    if name and not (plan.crs or plan.locator.given.shifts) and systems.find_saved(name):
        plan.locator = Locator(parameters.of_options({"crs": name}))
        plan.crs = plan.locator.stated
    for table, package in packages:
        if package and package.described.height_datum in DATUMS:
            plan.locator.note_heights(package.described.height_datum, table.label)


def _note_aliases(part: Part, plan: Plan) -> None:
    by_name = roles.assign(part.table.head.columns, plan.choices, plan.crs, part.table.notes)
    coded = {label: column for column, label in part.table.labels.items()}
    for role, mapped in part.mapping.items():
        column = coded.get(mapped, mapped)
        if role == "className" and column == part.mapping.get("classID"):
            continue
        alias = part.table.aliases.get(column)
        if alias and by_name.get(role) != column and role not in plan.choices:
            message = _(
                "%(column)s is read as %(role)s, by its alias %(alias)s. --field %(role)s=- "
                "leaves that role unused."
            )
            names = {"column": column, "role": role, "alias": alias}
            plan.notices.add(part.table.label, message % names)


def _opened(
    file: Path, name: str, encoding: str, locator: Locator, spool: Spool, settings: Settings
) -> list[Table]:
    """A drawing cannot be read without its system."""
    is_bare = name == "dxf" and not files.companion(file, ".prj")
    crs = locator.stated or is_bare * locator.fallback
    return open_tables(file, name, encoding, crs, spool, settings)


def open_tables(
    file: Path,
    name: str,
    encoding: str,
    crs: str = "",
    spool: Spool | None = None,
    settings: Settings | None = None,
) -> list[Table]:
    tables = _tables(file, name, encoding, crs, spool or Spool())
    for table in tables:
        table.settings, table.package = settings or Settings(), own_packages.of(table)
    return tables


def _tables(file: Path, name: str, encoding: str, crs: str, spool: Spool) -> list[Table]:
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


def _check(plan: Plan, settings: Settings, unused: list[Table], relations: Path | None) -> None:
    columns = plan.columns + [name for table in unused for name in table.head.columns]
    aliases = [alias for part in plan.parts for alias in part.table.aliases.values()]
    asked = [(role, column, columns + aliases) for role, column in plan.choices.items()]
    if plan.parts:
        asked += [("text_fields", column, columns) for column in settings.text_fields]
    for role, column, known in asked:
        if column != roles.NOT_USED and not roles.find(column, known):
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


def _idle_options(plan: Plan, settings: Settings) -> list[str]:
    parts, found = plan.of(Purpose.ENTITIES), []
    if plan.angles == coordinates.PACKED and not any(part.notation.is_packed for part in parts):
        found.append(_("angles=packed has no effect: no table has columns of degrees."))
    if plan.zones == rezoning.BY_NUMBER and not any(part.rezoner for part in parts):
        found.append(_("zones=number has no effect: no table is in a Gauss-Kruger zone."))
    tables = [part.table for part in plan.parts]
    typed_here = [each for each in tables if isinstance(each, sheets.Sheet)]
    with_header = [each for each in typed_here if not isinstance(each, FeatureTable)]
    written = [
        name for each in tables if not isinstance(each, ogr.OgrTable) for name in each.head.columns
    ]
    idle = {
        "header_rows": settings.header_rows and not with_header,
        "merged_cells": not settings.repeats_merged
        and not any(each.merges for each in with_header),
        "geodatabase_times": settings.geodatabase_times
        and not any(each.format == "FileGDB" for each in tables),
        "decimal_mark": settings.decimal_mark and not typed_here,
        "text_fields": not all(roles.find(name, written) for name in settings.text_fields),
    }
    return found + [_("%s has no effect on this data.") % name for name in idle if idle[name]]

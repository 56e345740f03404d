"""What a FileGDB or a GeoPackage says of a table besides its fields, such as domains."""

import sqlite3
from contextlib import closing, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import pyogrio
from lxml import etree
from pyogrio.errors import DataLayerError, DataSourceError

from entities.importing import definitions, values
from realscene_core.text import decode

Labels = dict[str, str]
"""By code, as `values.as_text` writes it."""


class Domains(NamedTuple):
    """Fields are named in lower case."""

    by_field: dict[str, Labels]
    subtype_field: str
    by_subtype: dict[str, dict[str, Labels]]
    """A subtype can give a field a domain of its own."""
    is_multipatch: bool = False
    tracked_times: tuple[str, ...] | None = None
    """The fields that ArcGIS fills in by itself. None if it did not write the table."""

    def covers(self, field: str) -> bool:
        return any(field.lower() in each for each in (self.by_field, *self.by_subtype.values()))

    def of(self, field: str, subtype: str) -> Labels | None:
        own = self.by_subtype.get(subtype, {}).get(field.lower())
        return own or self.by_field.get(field.lower())


NONE = Domains({}, "", {})


def of_table(file: Path, layer: str) -> Domains:
    return _of_geodatabase(file, layer) if file.is_dir() else _of_geopackage(file, layer)


def _of_geopackage(file: Path, layer: str) -> Domains:
    query = (
        "SELECT lower(column_name), value, c.description FROM gpkg_data_columns "
        "JOIN gpkg_data_column_constraints c USING (constraint_name) "
        "WHERE lower(table_name) = lower(?) AND constraint_type = 'enum'"
    )
    found: dict[str, Labels] = {}
    with suppress(sqlite3.Error), closing(definitions.geopackage(file)) as package:
        package.text_factory = decode
        for column, code, label in package.execute(query, [layer]):
            found.setdefault(column, {})[values.as_text(code)] = values.as_text(label)
    return Domains({name: each for name, each in found.items() if any(each.values())}, "", {})


def _of_geodatabase(folder: Path, layer: str) -> Domains:
    items = folder / "a00000004.gdbtable"
    lists, tables = _items(folder, items.stat().st_mtime_ns) if items.is_file() else ({}, {})
    if (table := tables.get(layer.lower())) is None:
        return NONE

    def listed(fields: list[Any], key: str) -> dict[str, Labels]:
        named = ((each.findtext(key, ""), each.findtext("DomainName", "")) for each in fields)
        return {field.lower(): lists[domain] for field, domain in named if domain in lists}

    by_field = listed(table.findall("GPFieldInfoExs/GPFieldInfoEx"), "Name")
    subtypes = {each.findtext("SubtypeCode", ""): each for each in table.iter("Subtype")}
    if subtype_field := table.findtext("SubtypeFieldName", "").lower():
        names = {code: each.findtext("SubtypeName", "") for code, each in subtypes.items()}
        by_field |= {subtype_field: names} if names else {}
    by_subtype = {
        code: listed(list(each.iter("SubtypeFieldInfo")), "FieldName")
        for code, each in subtypes.items()
    }
    is_multipatch = table.findtext("ShapeType") == "esriGeometryMultiPatch"
    tracked = tuple(table.findtext(f"{e}AtFieldName", "").lower() for e in ("Created", "Edited"))
    is_arcgis = table.find("EditorTrackingEnabled") is not None
    return Domains(
        by_field, subtype_field, by_subtype, is_multipatch, tracked if is_arcgis else None
    )


@lru_cache(maxsize=1)
def _items(folder: Path, _changed: int) -> tuple[dict[str, Labels], dict[str, Any]]:
    """The coded domains, and the definitions of the tables, by name."""
    try:
        options = {"columns": ["Definition"], "read_geometry": False, "LIST_ALL_TABLES": "YES"}
        written = pyogrio.read_arrow(folder, layer="GDB_Items", **options)[1].column(0)
    except (DataLayerError, DataSourceError, IndexError):
        return {}, {}
    parser = etree.XMLParser(recover=True, resolve_entities=False, encoding="utf-8")
    lists, tables = {}, {}
    for text in filter(None, written.cast("binary").to_pylist()):
        with suppress(etree.XMLSyntaxError):
            if (item := etree.fromstring(text, parser)) is None:
                continue
            if coded := item.findall("CodedValues/CodedValue"):
                lists[item.findtext("DomainName", "")] = dict(map(_coded, coded))
            else:
                tables[item.findtext("Name", "").lower()] = item
    return lists, tables


def _coded(value: Any) -> tuple[str, str]:
    code = value.findtext("Code", "").strip()
    types = "".join(kind for each in value.findall("Code") for kind in each.attrib.values())
    if types.endswith(("double", "float")):
        with suppress(ValueError):
            code = values.as_text(float(code))
    return code, value.findtext("Name", "")

"""Read our own downloads as the entities that they were written from."""

import csv
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import shapely

from entities import description, schema
from entities.description import ENTITY_VALUES, Description
from entities.importing import files, roles, values
from entities.importing.geojson import JsonTable
from entities.importing.ogr import OgrTable
from entities.importing.sheets import unguarded
from entities.importing.tables import Chunk, Table, column_names
from realscene_core.errors import DataError
from realscene_core.text import load_json


class Package:
    """As one of its tables sees it."""

    def __init__(self, table: Table, described: Description) -> None:
        self.described = described
        self.is_promoted = table.name in described.promoted
        self._key = "fid" if table.format == "GeoPackage" else ""
        self.is_json = isinstance(table, JsonTable)
        self.long_values: dict[str, dict[str, list[str]]] = defaultdict(dict)
        """By field, and then by entity."""
        self._known = {name for each in described.classes.values() for name in each.fields}

    def with_roles(self, columns: Iterable[str]) -> list[str]:
        """The columns that may take a role unasked. An attribute called 名称 is only that."""
        columns = list(columns)
        own = roles.ENTITY_ROLES if "entityID" in columns else roles.RELATION_ROLES
        return [name for name in columns if name in own and name != "height"]

    def fields(self, code: str, types: list[tuple[str, str]], used: set[str]) -> dict[str, str]:
        """Those of one class. Its table also has the columns of other classes."""
        if code not in self.described.classes:
            return dict(types)
        own = self.described.classes[code].fields
        added = (pair for pair in types if pair[0] in used or pair[0] not in self._known)
        return own | {name: kind for name, kind in added if not own.get(name)}

    def restored(self, chunk: Chunk) -> Chunk:
        # The key only numbers our rows, and an attribute may have its name.
        chunk.columns.pop(self._key, None)
        names = column_names(self.described.columns.get(name, name) for name in chunk.columns)
        chunk.types = dict(zip(names, map(chunk.types.__getitem__, chunk.columns), strict=True))
        chunk.columns = dict(zip(names, chunk.columns.values(), strict=True))
        if "entityID" not in chunk.columns:
            return chunk
        self._lengthen(chunk)
        if "classID" in chunk.columns:
            for name in self._known.intersection(chunk.columns):
                self._retype(chunk, name)
        if chunk.shapes is not None and chunk.solids is None:
            self._reshape(chunk, chunk.shapes)
        return chunk

    def _lengthen(self, chunk: Chunk) -> None:
        codes = list(chunk.columns["entityID"])
        for name in self.long_values.keys() & chunk.columns.keys():
            for index, (code, cell) in enumerate(zip(codes, chunk.columns[name], strict=True)):
                for whole in self.long_values[name].get(code, ()):
                    if description.cut(whole).strip(" ") == cell:
                        chunk.columns[name][index] = whole

    def _retype(self, chunk: Chunk, name: str) -> None:
        """A column has one type for all classes, and a format may lack even that."""
        cells, found = chunk.columns[name], ""
        for index, code in enumerate(chunk.columns["classID"]):
            if cells[index] is None:
                continue
            own = self.described.classes[code].fields if code in self.described.classes else {}
            try:
                cells[index] = self._as(own[name], cells[index])
            except (KeyError, ValueError, TypeError):
                # Someone has edited the file since.
                if name in own:
                    own[name] = schema.wider(own[name], values.type_of([cells[index]]))
            found = schema.wider(found, own.get(name) or chunk.types[name])
        chunk.types[name] = found

    def _as(self, wanted: str, cell: Any) -> Any:
        if wanted in schema.TIMES:
            return values.stored_time(cell, wanted)
        if wanted in (schema.TEXT, schema.BINARY, ""):
            return cell
        value = orjson.loads(cell) if isinstance(cell, str) and not self.is_json else cell
        if wanted in schema.INTEGERS and type(value) is float and value.is_integer():
            return int(value)
        found = values.type_of([value])
        if schema.wider(wanted, found) != wanted and not {wanted, found} <= {*schema.INTEGERS}:
            raise ValueError(cell)
        return values.storable(value)

    def _reshape(self, chunk: Chunk, shapes: Any) -> None:
        stated = chunk.columns.get("primitiveType") or [None] * len(shapes)
        is_volume = np.array([str(each).startswith("V") for each in stated], bool)
        has_faces = shapely.has_z(shapes) & (shapely.get_type_id(shapes) == 6)
        if not self.is_json:
            chunk.faces |= set(np.flatnonzero(is_volume & has_faces).tolist())
        if self.is_promoted:
            single = ~is_volume & (shapely.get_num_geometries(shapes) == 1)
            shapes[single] = shapely.get_geometry(shapes[single], 0)


def entity_values(chunk: Chunk) -> dict[int, dict[str, Any]]:
    """By index, for the rows whose values are partly their primitive's alone."""
    found = {}
    for index, cell in enumerate(chunk.columns.get(ENTITY_VALUES, ())):
        with suppress(orjson.JSONDecodeError):
            if isinstance(value := orjson.loads(cell) if type(cell) is str else cell, dict):
                found[index] = values.storable(value)
    return found


def of(table: Table) -> Package | None:
    if isinstance(table, JsonTable):
        described = Description.from_json(table.member(description.MEMBER))
        return Package(table, described) if described else None
    if not files.is_package_table(table.name):
        return None
    if isinstance(table, OgrTable) and table.format == "GeoPackage":
        described = _parsed(table.metadata.get(description.MEMBER, "").encode())
        return Package(table, described) if described else None
    return _of_shapefiles(table)


def _of_shapefiles(table: Table) -> Package | None:
    """A package of the first release has only the two lists."""
    beside = {file.name: file for file in files.package_notes(table.file)}
    described = (
        _parsed(beside[description.FILE].read_bytes()) if description.FILE in beside else None
    )
    if not described and not (beside and table.format == "Shapefile"):
        return None
    package = Package(table, described or Description())
    if table.format == "Shapefile":
        for short, full in _rows(beside.get(description.FIELDS), 2):
            package.described.columns[short] = full
        for code, name, value in _rows(beside.get(description.LONG_VALUES), 3):
            package.long_values[name].setdefault(description.cut(code), []).append(value)
    return package


def _parsed(text: bytes) -> Description | None:
    with suppress(DataError):
        return Description.from_json(load_json(text, description.FILE))
    return None


def _rows(file: Path | None, width: int) -> Iterator[list[str]]:
    if file:
        with file.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
            rows = (list(map(unguarded, row)) for row in csv.reader(stream) if len(row) == width)
            yield from islice(rows, 1, None)

"""Sort into tables the features of formats that mix them, reading each file only once."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import shapely
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from entities.importing.layout import Line
from entities.importing.sheets import Sheet
from entities.importing.tables import MOST_NAMES, Chunk, Shapes, Table, Unread, column_names
from realscene_core.errors import DataError
from realscene_core.once import cached_property

_HELD_FEATURES = 5000
_JOINERS = {0: shapely.multipoints, 1: shapely.multilinestrings, 3: shapely.multipolygons}


class Feature(NamedTuple):
    number: int
    attributes: dict[str, Any]
    """As text, mostly. Columns get their types as a sheet's do."""
    shape: BaseGeometry | None = None
    fault: str = ""


def put(attributes: dict[str, Any], name: str, value: Any) -> None:
    """A name that comes again with another value is numbered."""
    key, number = name, 1
    while value != "" and attributes.setdefault(key, value) != value:
        number = number + 1 if number < 100 else max(number + 1, len(attributes))
        key = f"{name}_{number}"


def joined(shapes: Sequence[BaseGeometry]) -> BaseGeometry | None:
    """One geometry, which has heights only if all its parts have."""
    if len(shapes) < 2:
        return shapes[0] if shapes else None
    parts = shapely.get_parts(shapes)
    return gathered(parts if shapely.has_z(parts).all() else shapely.force_2d(parts))


def gathered(parts: Shapes) -> BaseGeometry:
    kinds = set(shapely.get_type_id(parts).tolist())
    join = _JOINERS.get(kinds.pop()) if len(kinds) == 1 else None
    return (join or shapely.geometrycollections)(parts)


class Spool:
    """A temporary file for all the tables of an import."""

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def write(self, features: list[Feature]) -> int:
        place = self._file.seek(0, os.SEEK_END)
        wkb = shapely.to_wkb([feature.shape for feature in features])
        rest = [(feature.number, feature.attributes, feature.fault) for feature in features]
        pickle.dump((rest, wkb), self._file)
        return place

    def read(self, place: int) -> tuple[list[tuple[int, dict[str, Any], str]], Any]:
        self._file.seek(place)
        batch: tuple[list[tuple[int, dict[str, Any], str]], Any] = pickle.load(self._file)
        return batch


class FeatureTable(Sheet):
    def __init__(self, file: Path, name: str, spool: Spool) -> None:
        super().__init__(file, name)
        self.spool, self.total = spool, 0
        self.keys: dict[str, None] = {}
        self.places: list[int] = []

    def store(self, features: list[Feature]) -> None:
        for feature in features:
            self.keys.update(dict.fromkeys(feature.attributes))
            self.has_geometry |= feature.shape is not None or bool(feature.fault)
        if len(self.keys) > MOST_NAMES:
            message = _("%(name)s has more than %(count)d different attribute names.")
            raise DataError(message % {"name": self.label, "count": MOST_NAMES})
        self.places.append(self.spool.write(features))
        self.count = self.total = self.total + len(features)

    def _body(self) -> tuple[list[str], Iterator[Line]]:
        rows = (row for place in self.places for row in self.spool.read(place)[0])
        lines = ((number, list(map(cells.get, self.keys))) for number, cells, _fault in rows)
        return column_names(self.keys), lines

    def _geometries(self) -> Iterator[tuple[bytes | None, str]]:
        for rows, wkb in map(self.spool.read, self.places):
            yield from zip(wkb, (fault for _number, _cells, fault in rows), strict=True)

    def _chunks(self, size: int, limit: int | None) -> Iterator[Chunk]:
        geometries = self._geometries()
        for chunk in super()._chunks(size, limit):
            if self.has_geometry:
                wkb, faults = zip(*islice(geometries, len(chunk.rows)), strict=True)
                chunk.shapes = shapely.from_wkb(np.array(wkb, dtype=object), on_invalid="fix")
                chunk.faults |= {index: fault for index, fault in enumerate(faults) if fault}
            yield chunk


class Sorter:
    """Gathers one file's features into a table for each name and coordinate system."""

    def __init__(
        self, file: Path, format: str, spool: Spool, kind: type[FeatureTable] = FeatureTable
    ) -> None:
        self.file, self.format, self.spool, self.kind = file, format, spool, kind
        self.tables: dict[tuple[str, str], FeatureTable] = {}
        self._held: dict[FeatureTable, list[Feature]] = {}
        self.count = 0

    def add(self, name: str, crs: str, feature: Feature) -> None:
        if (name, crs) not in self.tables:
            table = self.tables[name, crs] = self.kind(self.file, name, self.spool)
            table.format, table.crs = self.format, crs
        self._held.setdefault(self.tables[name, crs], []).append(feature)
        self.count += 1
        if not self.count % _HELD_FEATURES:
            self._store()

    def _store(self) -> None:
        for table, features in self._held.items():
            table.store(features)
        self._held.clear()

    def finish(self, text_columns: set[str], warnings: list[str]) -> list[Table]:
        self._store()
        for table in self.tables.values():
            table.text_columns = text_columns
        if not self.tables:
            warnings = [*warnings, _("%s holds no features.") % self.file.name]
        return [*self.tables.values(), Unread(self.file, warnings)]

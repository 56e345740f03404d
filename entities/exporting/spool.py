"""A table's rows on disk, since its geometry type and its columns' are known only at the end."""

import base64
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import date, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

import pyarrow as pa
import shapely

from entities import schema as types
from entities.description import TEXT_BYTES
from entities.exporting import dbf
from entities.exporting.properties import ALWAYS
from entities.importing.values import EXACT_IN_DOUBLE, as_text
from realscene_core.times import parse_time

_ARROW_TYPES = {
    types.BOOLEAN: pa.bool_(),
    **dict.fromkeys(types.NUMBERS, pa.float64()),
    **dict.fromkeys(types.INTEGERS, pa.int32()),
    types.INTEGER: pa.int64(),
}
_IN_GEOPACKAGE = {
    types.TIME: pa.timestamp("ms", "UTC"),
    # As its source had it, with no zone.
    types.UTC_TIME: pa.timestamp("ms"),
    types.BINARY: pa.binary(),
}
_moment = lru_cache(maxsize=4096)(parse_time)
_READERS: dict[pa.DataType, Callable[[str], Any]] = {
    pa.date32(): lambda text: date.fromisoformat(text[:10]),
    pa.timestamp("ms", "UTC"): _moment,
    pa.timestamp("ms"): datetime.fromisoformat,
    pa.binary(): base64.b64decode,
}


class Spool:
    def __init__(self, path: Path, fields: dict[str, str], is_package: bool) -> None:
        self.path, self.fields, self.is_package = path, dict(fields), is_package
        self.count = 0
        self.used: set[str] = set(ALWAYS)
        self.is_multi, self.has_z = set[bool](), set[bool]()
        """What was met among its shapes."""
        self.long_values: list[tuple[str, str, str]] = []
        self.longest: dict[str, int] = defaultdict(int)
        self._inexact: set[str] = set()
        self._timed: set[str] = set()
        self._stream = path.open("wb")

    def close(self) -> None:
        self._stream.close()

    def add(self, rows: list[dict[str, Any]], shapes: Any) -> None:
        columns = {}
        for name in self.fields.keys() & set().union(*rows):
            values = [row.get(name) for row in rows]
            if filled := [value for value in values if value is not None]:
                self.used.add(name)
                self._observe(name, filled)
                columns[name] = values
                if not self.is_package and self.longest[name] > TEXT_BYTES:
                    self._note_long(name, rows)
        self.is_multi.update((shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).tolist())
        self.has_z.update(shapely.has_z(shapes).tolist())
        pickle.dump((columns, shapely.to_wkb(shapes, flavor="iso")), self._stream)
        self.count += len(rows)

    def _observe(self, name: str, values: list[Any]) -> None:
        """Later rows may yet widen the column's type."""
        kind = self.fields[name]
        if kind in types.NUMBERS:
            wide = (v for v in values if type(v) is int and abs(v) > EXACT_IN_DOUBLE)
            if any(float(value) != value for value in wide):
                self._inexact.add(name)
        elif kind in types.TIMES and any(v[10:] not in ("", " 00:00:00") for v in set(values)):
            self._timed.add(name)
        if not self.is_package:
            sizes = map(len, map(str.encode, map(_text, values)))
            self.longest[name] = max(self.longest[name], *sizes)

    def _note_long(self, name: str, rows: list[dict[str, Any]]) -> None:
        texts = ((row["entityID"], name, _text(row.get(name) or "")) for row in rows)
        self.long_values += [each for each in texts if len(each[2].encode()) > TEXT_BYTES]

    def type_of(self, name: str) -> pa.DataType:
        """Text, where nothing else in the format holds all the values exactly."""
        kind = self.fields[name]
        if name in self._inexact and kind not in types.INTEGERS:
            return pa.string()
        if kind in (types.DATE, types.TIME) and name not in self._timed:
            # In UTC, a local midnight would show as the day before.
            return pa.date32()
        if self.is_package:
            return _IN_GEOPACKAGE.get(kind) or _ARROW_TYPES.get(kind) or pa.string()
        is_wide = kind in types.INTEGERS and self.longest[name] > dbf.WIDEST_INTEGER
        return pa.string() if is_wide else _ARROW_TYPES.get(kind) or pa.string()

    def _stored(self) -> Iterator[tuple[dict[str, list[Any]], Any]]:
        self.close()
        with self.path.open("rb") as stream:
            while stream.peek(1):
                yield pickle.load(stream)

    def texts(self, names: list[str]) -> Iterator[list[str]]:
        for columns, wkb in self._stored():
            cells = (columns.get(name) or [None] * len(wkb) for name in names)
            yield from (list(map(_text, row)) for row in zip(*cells, strict=True))

    def batches(self, names: list[str], letter: str) -> Iterator[list[pa.Array]]:
        """These columns, and the geometry if the form's letter is given."""
        for columns, wkb in self._stored():
            yield [
                *(_array(columns.get(name), self.type_of(name), len(wkb)) for name in names),
                *([pa.array(self._uniform(wkb, letter), pa.binary())] if letter else []),
            ]

    def _uniform(self, wkb: Any, letter: str) -> Any:
        """Every row in the table's one geometry type, with heights only if it has some."""
        if len(self.is_multi) < 2:
            return wkb
        parts, owners = shapely.get_parts(shapely.from_wkb(wkb), return_index=True)
        gather = {"P": shapely.multipoints, "L": shapely.multilinestrings}
        shapes = gather.get(letter, shapely.multipolygons)(parts, indices=owners)
        return shapely.to_wkb(shapes, flavor="iso")


def _text(value: Any) -> str:
    return value if type(value) is str else as_text(value)


def _array(values: list[Any] | None, kind: pa.DataType, size: int) -> pa.Array:
    if values is None:
        return pa.nulls(size, kind)
    if kind == pa.string():
        return pa.array([None if v is None else _text(v) for v in values], kind)
    if kind == pa.float64():
        return pa.array([None if v is None else float(v) for v in values], kind)
    if read := _READERS.get(kind):
        return pa.array([read(v) if v else None for v in values], kind)
    return pa.array(values, kind)

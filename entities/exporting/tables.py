"""Entities as a GeoPackage or Shapefiles: a table for each form of primitive."""

import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyogrio
import shapely

from entities import schema as types
from entities import solids, store
from entities.exporting.packages import GEOPACKAGE, RELATION_COLUMNS, Contents, write_csv
from entities.exporting.properties import ALWAYS
from entities.importing.values import as_text
from entities.store import PrimitiveRecord, in_batches
from realscene_core import crs as systems
from realscene_core.geometry import from_degrees

_NAMES = {"P": "points", "L": "lines", "A": "areas", "V": "volumes", "": "entities"}
_SIMPLE_TYPES = {"P": "Point", "L": "LineString", "A": "Polygon", "V": "Polygon"}
_ARROW_TYPES = {
    types.BOOLEAN: pa.bool_(),
    **dict.fromkeys(types.NUMBERS, pa.float64()),
    **dict.fromkeys(types.INTEGERS, pa.int32()),
    types.INTEGER: pa.int64(),
}
_GEOMETRY = "geom"
_NAME_BYTES, _TEXT_BYTES = 10, 254

Row = tuple[dict[str, Any], PrimitiveRecord | None]


class _Spool:
    """A table's rows on disk, since its geometry type and columns are known only at the end."""

    def __init__(self, path: Path, columns: dict[str, pa.DataType]) -> None:
        self.path, self.columns = path, columns
        self.schema = pa.schema([*columns.items(), ("", pa.binary())])
        self.writer = pa.ipc.new_stream(str(path), self.schema)
        self.used: set[str] = set(ALWAYS)
        self.is_multi = self.has_z = False
        self.long_values: list[tuple[str, str, str]] = []
        self.text_bytes: dict[str, int] = defaultdict(int)

    def add(self, rows: list[dict[str, Any]], shapes: Any, note_long: bool) -> None:
        arrays = []
        for name, kind in self.columns.items():
            values = [row.get(name) for row in rows]
            if kind == pa.string():
                values = [v if v is None or type(v) is str else as_text(v) for v in values]
                self.long_values += [
                    (row["entityID"], name, value)
                    for row, value in zip(rows, values if note_long else (), strict=False)
                    if value and len(value.encode()) > _TEXT_BYTES
                ]
            elif kind == pa.float64():
                values = [value if value is None else float(value) for value in values]
            arrays.append(pa.array(values, kind))
            if arrays[-1].null_count < len(rows):
                self.used.add(name)
                if kind == pa.string():
                    longest = pc.max(pc.binary_length(arrays[-1])).as_py()
                    self.text_bytes[name] = max(self.text_bytes[name], longest)
        self.is_multi |= bool((shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any())
        self.has_z |= bool(shapely.has_z(shapes).any())
        arrays.append(pa.array(shapely.to_wkb(shapes, flavor="iso"), pa.binary()))
        self.writer.write_batch(pa.record_batch(arrays, self.schema))

    def batches(self, names: list[str], letter: str) -> Iterator[list[pa.Array]]:
        self.writer.close()
        with pa.ipc.open_stream(str(self.path)) as reader:
            for batch in reader:
                yield [
                    *map(batch.column, names),
                    *([self._uniform(batch.columns[-1], letter)] if letter else []),
                ]

    def _uniform(self, wkb: pa.Array, letter: str) -> pa.Array:
        """Every row in the table's one geometry type."""
        if not (self.is_multi or self.has_z):
            return wkb
        shapes = shapely.from_wkb(wkb.to_numpy(zero_copy_only=False))
        shapes = shapely.force_3d(shapes) if self.has_z else shapes
        if self.is_multi:
            parts, owners = shapely.get_parts(shapes, return_index=True)
            gather = {"P": shapely.multipoints, "L": shapely.multilinestrings}
            shapes = gather.get(letter, shapely.multipolygons)(parts, indices=owners)
        return pa.array(shapely.to_wkb(shapes, flavor="iso"), pa.binary())


def write(contents: Contents, file_format: str, folder: Path) -> None:
    fields: dict[str, str] = {}
    for schema in contents.schemas.values():
        types.widen(fields, schema.fields.items())
    names = [*types.STANDARD_FIELDS, "primitiveType", "dateTime", "tilesUrl", *fields]
    columns = {name: _ARROW_TYPES.get(fields.get(name, ""), pa.string()) for name in names}
    is_package = file_format == GEOPACKAGE
    with tempfile.TemporaryDirectory(dir=folder) as scratch, ExitStack() as stack:
        spools: dict[str, _Spool] = {}
        for batch in contents.batches:
            for letter, (rows, shapes) in _by_form(contents.rows(batch)).items():
                if letter not in spools:
                    spools[letter] = _Spool(Path(scratch, _NAMES[letter]), columns)
                    stack.callback(spools[letter].writer.close)
                moved = from_degrees(np.array(shapes, dtype=object), contents.crs)
                spools[letter].add(rows, moved, not is_package)
        renamed = _column_names(names, is_package)
        for letter, spool in spools.items():
            used = [name for name in columns if name in spool.used]
            if letter or is_package:
                _write_table(
                    spool, letter, {n: renamed[n] for n in used}, contents.crs, folder, is_package
                )
            else:
                cells = (
                    zip(*(a.to_pylist() for a in arrays), strict=True)
                    for arrays in spool.batches(used, "")
                )
                write_csv(
                    folder / "entities.csv",
                    used,
                    (list(map(as_text, r)) for rows in cells for r in rows),
                )
    if is_package:
        _write_relations(contents, folder / "entities.gpkg")
        return
    used = [name for name in names if any(name in spool.used for spool in spools.values())]
    write_csv(
        folder / "fields.csv",
        ("field", "fullName"),
        ((renamed[n], n) for n in used if renamed[n] != n),
    )
    long_values = (row for spool in spools.values() for row in spool.long_values)
    write_csv(folder / "long-values.csv", ("entityID", "field", "value"), long_values)


def _by_form(rows: Iterable[Row]) -> dict[str, tuple[list[dict[str, Any]], list[Any]]]:
    rows = list(rows)
    shapes = shapely.from_wkb(
        np.array([part and part.geometry for _values, part in rows], dtype=object)
    )
    tables: dict[str, tuple[list[dict[str, Any]], list[Any]]] = defaultdict(lambda: ([], []))
    for (values, part), shape, dimension in zip(
        rows, shapes, shapely.get_dimensions(shapes), strict=True
    ):
        letter = "" if shape is None else "PLA"[dimension]
        if part and part.solid:
            letter, shape = "V", solids.as_faces(part.solid)
        tables[letter][0].append(values)
        tables[letter][1].append(shape)
    return tables


def _column_names(names: list[str], is_package: bool) -> dict[str, str]:
    """Both formats ignore case, and a Shapefile's names end after ten bytes."""
    taken, renamed = {"fid", _GEOMETRY}, {}
    for name in dict.fromkeys(names):
        number, candidate = 0, ""
        while not candidate or candidate.lower() in taken:
            suffix = f"_{number}" if number else ""
            room = None if is_package else _NAME_BYTES - len(suffix)
            candidate, number = name.encode()[:room].decode(errors="ignore") + suffix, number + 1
        taken.add(candidate.lower())
        renamed[name] = candidate
    return renamed


def _write_table(
    spool: _Spool, letter: str, names: dict[str, str], crs: str, folder: Path, is_package: bool
) -> None:
    columns = [pa.field(short, spool.columns[name]) for name, short in names.items()]
    for at, name in enumerate(() if is_package else names):
        # GDAL would otherwise write the whole table anew for each column that it resizes.
        if spool.columns[name] == pa.string():
            width = min(spool.text_bytes[name], _TEXT_BYTES) or 1
            columns[at] = columns[at].with_metadata({"GDAL:OGR:width": str(width)})
    schema = pa.schema(columns + [pa.field(_GEOMETRY, pa.binary())] * bool(letter))
    batches = (pa.record_batch(arrays, schema) for arrays in spool.batches(list(names), letter))
    options: dict[str, Any] = {"layer": _NAMES[letter]} if is_package else {"encoding": "UTF-8"}
    if letter:
        kind = "Multi" * spool.is_multi + _SIMPLE_TYPES[letter] + " Z" * spool.has_z
        options |= {
            "geometry_name": _GEOMETRY,
            "geometry_type": kind,
            "crs": systems.for_files(crs),
        }
    if not is_package and letter == "V":
        # Only a multipatch keeps walls, which have no area on the ground.
        options["layer_options"] = {"SHPT": "MULTIPATCH"}
    path = folder / ("entities.gpkg" if is_package else f"{_NAMES[letter]}.shp")
    _write(pa.RecordBatchReader.from_batches(schema, batches), path, options)


def _write(reader: pa.RecordBatchReader, path: Path, options: dict[str, Any]) -> None:
    if path.suffix == ".gpkg" and not path.exists():
        # Older desktop programs warn of anything newer.
        options["dataset_options"] = {"VERSION": "1.2"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pyogrio.write_arrow(reader, path, **options)


def _write_relations(contents: Contents, path: Path) -> None:
    schema = pa.schema([(name, pa.string()) for name in RELATION_COLUMNS])
    batches = [
        pa.record_batch(list(map(list, zip(*rows, strict=True))), schema)
        for rows in in_batches(contents.relations(), store.BATCH)
    ]
    if batches:
        _write(pa.RecordBatchReader.from_batches(schema, batches), path, {"layer": "relations"})

"""Entities as a GeoPackage or Shapefiles: a table for each form of primitive."""

import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyogrio
import shapely

from entities import description, solids, store
from entities import schema as types
from entities.description import ENTITY_VALUES, FLAT, TABLES
from entities.exporting import dbf
from entities.exporting.packages import GEOPACKAGE, RELATION_COLUMNS, Contents, write_csv
from entities.exporting.spool import Spool
from entities.store import PrimitiveRecord, in_batches
from realscene_core import crs as systems
from realscene_core.geometry import from_degrees

_SIMPLE_TYPES = {"P": "Point", "L": "LineString", "A": "Polygon", "V": "Polygon"}
_OWN_FIELDS = {
    **dict.fromkeys([*types.STANDARD_FIELDS, "primitiveType", "dateTime", "tilesUrl"], types.TEXT),
    **dict.fromkeys(("bornTime", "endTime", "loadingTime", "updateDate", "dateTime"), types.TIME),
}
_LAST_FIELDS = dict.fromkeys(("rawData", ENTITY_VALUES), types.TEXT)
_GEOMETRY = "geom"
_NAME_BYTES = 10

Row = tuple[dict[str, Any], PrimitiveRecord | None]
Key = tuple[str, bool]
"""A form's letter, and whether its rows are set apart for having no heights."""


def write(contents: Contents, file_format: str, folder: Path) -> None:
    described, is_package = contents.description(), file_format == GEOPACKAGE
    attributes = (name for schema in contents.schemas.values() for name in schema.fields)
    fields = _OWN_FIELDS | dict.fromkeys(attributes, "") | _LAST_FIELDS
    with tempfile.TemporaryDirectory(dir=folder) as scratch, ExitStack() as stack:
        spools: dict[Key, Spool] = {}
        for batch in contents.batches:
            for key, (rows, shapes) in _by_form(contents.rows(batch), is_package).items():
                if key not in spools:
                    spools[key] = Spool(Path(scratch, str(len(spools))), fields, is_package)
                    stack.callback(spools[key].close)
                # Another table's class must not make text of this one's dates.
                for code in {row["classID"] for row in rows} & described.classes.keys():
                    types.widen(spools[key].fields, described.classes[code].fields.items())
                spools[key].add(rows, from_degrees(np.array(shapes, dtype=object), contents.crs))
        used = [name for name in fields if any(name in each.used for each in spools.values())]
        renamed = _column_names(list(fields), is_package)
        described.columns = {renamed[name]: name for name in used if renamed[name] != name}
        tables = {
            TABLES[letter] + FLAT * (is_flat and (letter, False) in spools): (letter, spool)
            for (letter, is_flat), spool in spools.items()
        }
        described.promoted = [name for name, (_l, each) in tables.items() if len(each.is_multi) > 1]
        for table, (letter, spool) in tables.items():
            names = {name: renamed[name] for name in fields if name in spool.used}
            if is_package:
                options = _layer(spool, letter, contents.crs) | {"layer": table}
                options["dataset_metadata"] = {description.MEMBER: _json(described).decode()}
                _write_table(spool, letter, names, contents, folder / "entities.gpkg", options)
            elif letter:
                _write_shapefile(spool, letter, names, contents, folder / f"{table}.shp")
            else:
                write_csv(folder / "entities.csv", names, spool.texts(list(names)))
                contents.written += spool.count
    if is_package:
        _write_relations(contents, folder / "entities.gpkg")
        return
    write_csv(folder / description.FIELDS, description.FIELD_COLUMNS, described.columns.items())
    long_values = (row for key, each in spools.items() if key[0] for row in each.long_values)
    write_csv(folder / description.LONG_VALUES, description.LONG_VALUE_COLUMNS, long_values)
    described.columns = {}
    (folder / description.FILE).write_bytes(_json(described))


def _json(described: description.Description) -> bytes:
    return orjson.dumps(described.to_json())


def _by_form(rows: Iterable[Row], mixes: bool) -> dict[Key, tuple[list[dict[str, Any]], list[Any]]]:
    """A Shapefile cannot mix shapes that have heights with shapes that have none."""
    rows = list(rows)
    shapes = shapely.from_wkb(
        np.array([part and part.geometry for _values, part in rows], dtype=object)
    )
    tables: dict[Key, tuple[list[dict[str, Any]], list[Any]]] = defaultdict(lambda: ([], []))
    forms = zip(shapely.get_dimensions(shapes), shapely.has_z(shapes).tolist(), strict=True)
    for (values, part), shape, (dimension, has_z) in zip(rows, shapes, forms, strict=True):
        key = "" if shape is None else "PLA"[dimension], not (mixes or has_z)
        if part and part.solid:
            key, shape = ("V", False), solids.as_faces(part.solid)
        tables[key][0].append(values)
        tables[key][1].append(shape)
    return tables


def _column_names(names: list[str], is_package: bool) -> dict[str, str]:
    """Both formats ignore case, and a Shapefile's names end after ten bytes."""
    taken, renamed = {"fid", _GEOMETRY}, {}
    for name in names:
        number, candidate = 0, ""
        while not candidate or candidate.lower() in taken:
            suffix = f"_{number}" if number else ""
            stem = name if is_package else description.cut(name, _NAME_BYTES - len(suffix)).rstrip()
            candidate, number = stem + suffix, number + 1
        taken.add(candidate.lower())
        renamed[name] = candidate
    return renamed


def _layer(spool: Spool, letter: str, crs: str) -> dict[str, Any]:
    if not letter:
        return {}
    # Of a table that has both, GDAL notes by itself that heights are optional.
    kind = "Multi" * any(spool.is_multi) + _SIMPLE_TYPES[letter] + " Z" * all(spool.has_z)
    return {"geometry_name": _GEOMETRY, "geometry_type": kind, "crs": systems.for_files(crs)}


def _write_shapefile(
    spool: Spool, letter: str, names: dict[str, str], contents: Contents, path: Path
) -> None:
    options = _layer(spool, letter, contents.crs) | {"encoding": "UTF-8"}
    if letter == "V":
        # Only a multipatch keeps walls, which have no area on the ground.
        options["layer_options"] = {"SHPT": "MULTIPATCH"}
    _write_table(spool, letter, {}, contents, path, options)
    schema = pa.schema([(short, spool.type_of(name)) for name, short in names.items()])
    longest = {short: spool.longest[name] for name, short in names.items()}
    dbf.write(path.with_suffix(".dbf"), schema, longest, spool.batches(list(names), ""))


def _write_table(
    spool: Spool,
    letter: str,
    names: dict[str, str],
    contents: Contents,
    path: Path,
    options: dict[str, Any],
) -> None:
    # GeoPackage allows each alias once in a table.
    owners = {alias: name for name, alias in contents.aliases.items() if name in names}
    aliases = {name: {"GDAL:OGR:alternative_name": alias} for alias, name in owners.items()}
    columns = [pa.field(s, spool.type_of(n), metadata=aliases.get(n)) for n, s in names.items()]
    schema = pa.schema(columns + [pa.field(_GEOMETRY, pa.binary())] * bool(letter))
    batches = (pa.record_batch(arrays, schema) for arrays in spool.batches(list(names), letter))
    _write(pa.RecordBatchReader.from_batches(schema, batches), path, options)
    contents.written += pyogrio.read_info(path, layer=options.get("layer"))["features"]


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

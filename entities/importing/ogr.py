"""GeoPackage, FileGDB and a Shapefile's shapes, through GDAL's Arrow batches."""

import base64
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyogrio.raw
import shapely
from django.utils.translation import gettext as _
from pyogrio._geometry import GEOMETRY_TYPES
from pyogrio.errors import CRSError, DataLayerError, DataSourceError

from entities import schema
from entities.importing import definitions, domains, misfits, values, wkb
from entities.importing.encodings import UTF8, Decoder, encoding_of
from entities.importing.tables import (
    Chunk,
    Table,
    Unread,
    column_names,
    not_as_named,
    unreadable,
    unreadable_geometry,
)
from realscene_core.crs import Bounds
from realscene_core.errors import excerpt
from realscene_core.faults import fault_of

_FORMATS = {"ESRI Shapefile": "Shapefile", "GPKG": "GeoPackage", "OpenFileGDB": "FileGDB"}
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3"}
_ARROW_TYPES = {
    "bool": schema.BOOLEAN,
    "int16": "int16",
    "int32": "int32",
    "int64": schema.INTEGER,
    "float": "single",
    "double": schema.DOUBLE,
}
_STYLE_TABLES = ("layer_styles", "qgis_projects")
_FAILURES = (CRSError, DataSourceError, DataLayerError, pa.ArrowException, OSError, UnicodeError)
# Programs give these names to a key that only numbers the rows. No numbering starts this high.
_SERIAL_KEYS, _FIRST_CODE = ("fid", "ogc_fid", "oid", "objectid", "objectid_1"), 10**8
_ALIAS = b"GDAL:OGR:alternative_name"

# pyogrio refuses a database if it has no name for one table's type, such as a multipatch's.
for _kind in range(18):
    for _dimensions in (0, 1000, 2000, 3000, 1 << 31, -(1 << 31)):
        GEOMETRY_TYPES.setdefault(_kind + _dimensions, "Unknown")


@contextmanager
def reading(file: Path) -> Iterator[None]:
    try:
        # GDAL warns of what we repair, such as rings that are wound the wrong way.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except _FAILURES as error:
        if isinstance(error, PermissionError) or fault_of(error):
            raise
        reason = _(
            "GDAL fails on it (%s). Check that it was copied whole, or export it again from the "
            "program that made it."
        )
        raise unreadable(file.name, reason % str(error).replace(f"{file.parent}/", "")) from error


def open_tables(file: Path, encoding: str) -> list[Table]:
    with reading(file):
        # GDAL goes by content, and some formats that it knows can name other files.
        if signature := _SIGNATURES.get(file.suffix.lower()):
            with file.open("rb") as stream:
                if stream.read(len(signature)) != signature:
                    raise unreadable(file.name, not_as_named())
        if file.suffix.lower() == ".shp":
            from entities.importing.shapefiles import Shapefile

            return [Shapefile(file, encoding)]
        compressed = _compressed(file)
        try:
            layers = pyogrio.list_layers(file)
        except DataSourceError:
            if not compressed:
                raise
            return compressed
        names = [name for name, _type in layers if name not in _STYLE_TABLES]
        return [*(OgrTable(file, name, None) for name in names), *compressed]


def _compressed(file: Path) -> list[Table]:
    """GDAL passes over the tables of a FileGDB that ArcGIS has compressed."""
    members = file.iterdir() if file.is_dir() else ()
    if not (count := sum(member.suffix.lower() in (".cdf", ".sdc") for member in members)):
        return []
    message = _(
        "%(name)s is a compressed FileGDB: %(count)d of its tables cannot be read. Run "
        "“Uncompress File Geodatabase Data” on it in ArcGIS."
    )
    return [Unread(file, [message % {"name": file.name, "count": count}])]


class OgrTable(Table):
    def __init__(self, file: Path, layer: str | None, encoding: str | None) -> None:
        super().__init__(file, layer or file.stem)
        self.options = {"layer": layer, "encoding": encoding and encoding.upper()}
        self.path = file
        """What GDAL opens."""
        written = self._definition(layer or "")
        info = self._info(definitions.is_utf8(written))
        self.format = _FORMATS.get(info["driver"], info["driver"])
        self.has_geometry = info["geometry_type"] is not None
        self.count = info["features"] if info["features"] >= 0 else None
        crs = definitions.settled(written, info["crs"] or "")
        self.crs, self.is_crs_unreadable = crs or "", crs is None
        if info["total_bounds"] is not None and np.isfinite(info["total_bounds"]).all():
            self.bounds = Bounds(*map(float, info["total_bounds"]))
        self.metadata: dict[str, str] = info["dataset_metadata"] or {}
        self._domains = domains.of_table(file, layer) if layer else domains.NONE
        self.is_multipatch = self._domains.is_multipatch
        self._local_times: dict[str, bool] = {}
        self._key = info["fid_column"] or ""

    def _definition(self, layer: str) -> bytes:
        if self.file.is_dir():
            return definitions.of_geodatabase(self.file, layer)
        return (
            definitions.of_geopackage(self.file, layer) if layer else definitions.of_prj(self.file)
        )

    def _info(self, is_legible: bool) -> dict[str, Any]:
        """A definition that GDAL's reader would fail on is kept from it."""
        if is_legible:
            with suppress(CRSError):
                return dict(pyogrio.read_info(self.path, **self.options))
        self._hide_definition()
        return dict(pyogrio.read_info(self.path, **self.options))

    def _hide_definition(self) -> None:
        if self.file.is_file():
            self.options["PRELUDE_STATEMENTS"] = definitions.WITHOUT_GEOPACKAGE_SYSTEMS

    def stated_rows(self) -> int | None:
        """A GeoPackage's own count is stale once another program has edited it."""
        if self.format == "GeoPackage":
            with suppress(sqlite3.Error), closing(definitions.geopackage(self.file)) as package:
                query = f"SELECT count(*) FROM {misfits.quoted(self.name)}"
                return int(package.execute(query).fetchone()[0])
        return self.count

    def chunks(self, size: int) -> Iterator[Chunk]:
        done = 0
        settings = {
            "batch_size": size,
            "use_pyarrow": True,
            "datetime_as_string": True,
            "return_fids": True,
        }
        with (
            reading(self.file),
            pyogrio.open_arrow(self.path, **self.options, **settings) as (meta, reader),
        ):
            batches = iter(reader)
            while (batch := next(batches, None)) is not None:
                chunk = self._attributes(batch, meta, done)
                if self.has_geometry:
                    self._add_shapes(chunk, batch.column(meta["geometry_name"] or "wkb_geometry"))
                done += len(batch)
                self.share_read = done / max(self.count or 0, done, 1)
                yield chunk

    def _attributes(self, batch: pa.RecordBatch, meta: dict[str, Any], done: int) -> Chunk:
        chunk = Chunk(range(done + 1, done + len(batch) + 1), {}, {})
        names = column_names(meta["fields"])
        if self._key and self._key not in names:
            keys = batch.column(0).to_pylist()
            if not done and self._key.lower() in _SERIAL_KEYS and keys[0] < _FIRST_CODE:
                self.serial = self._key
            chunk.types[self._key], chunk.columns[self._key] = schema.INTEGER, keys
        for at, (name, ogr_type) in enumerate(zip(names, meta["ogr_types"], strict=True), 1):
            column, alias = batch.column(at), (batch.field(at).metadata or {}).get(_ALIAS, b"")
            if alias and (text := alias.decode(errors="ignore").strip()) != name:
                self.aliases[name] = text
            if ogr_type == "OFTDateTime":
                chunk.types[name], chunk.columns[name] = self._times(name, column.to_pylist())
            elif pa.types.is_string(column.type):
                chunk.types[name], (chunk.columns[name], notes) = schema.TEXT, _texts(column)
                chunk.notes += [(index, f"{name}: {note}") for index, note in notes.items()]
            else:
                chunk.types[name], chunk.columns[name] = _column(column)
        if self.format == "GeoPackage":
            fields = dict(zip(meta["fields"], names, strict=True))
            misfits.restore(chunk, self, fields, batch.column(0).to_pylist())
        for name in filter(self._domains.covers, names):
            self._add_labels(chunk, name)
        return chunk

    def _add_labels(self, chunk: Chunk, name: str) -> None:
        """The codes stay, and their labels get a column."""
        label = self.labels.setdefault(name, column_names([*chunk.columns, f"{name}_label"])[-1])
        by_lower = {column.lower(): cells for column, cells in chunk.columns.items()}
        subtypes = by_lower.get(self._domains.subtype_field) or [None] * len(chunk.rows)
        chunk.types[label], chunk.columns[label] = schema.TEXT, []
        for index, (cell, subtype) in enumerate(zip(chunk.columns[name], subtypes, strict=True)):
            listed, code = self._domains.of(name, values.as_text(subtype)), values.as_text(cell)
            chunk.columns[label].append((listed or {}).get(code) or None)
            if listed and code and code not in listed:
                note = _("%s is not in the field's domain. It is kept, and has no label.")
                chunk.notes.append((index, f"{name}: {note % excerpt(code)}"))

    def _add_shapes(self, chunk: Chunk, column: pa.Array) -> None:
        data = column.to_pylist()
        chunk.shapes, faces = wkb.read(data)
        chunk.take_as_faces(chunk.shapes, range(len(data)) if self.is_multipatch else faces)
        for index in np.flatnonzero(shapely.is_missing(chunk.shapes)).tolist():
            if data[index]:
                chunk.faults[index] = unreadable_geometry()

    def _is_local(self, name: str, texts: list[str]) -> bool:
        """ArcGIS marks whole tables as UTC, but means only the times that it records by itself."""
        if self.settings.geodatabase_times == "local" or not texts:
            return True
        if name not in self._local_times:
            tracked = self._domains.tracked_times
            are_days = all(text[11:19] == "00:00:00" for text in texts)
            is_typed_in = tracked is not None and name.lower() not in tracked
            self._local_times[name] = are_days or is_typed_in
            if is_typed_in and not are_days:
                message = _(
                    "The times in %s are read as ArcGIS shows them, on the site's clock. "
                    "--option geodatabase_times=utc reads them as UTC, as ArcGIS Online has them."
                )
                self.guess(message % name)
            elif tracked is None and not are_days:
                message = _(
                    "The times in %s are marked as UTC, and are converted to the site's clock. "
                    "--option geodatabase_times=local leaves them as they are."
                )
                self.guess(message % name)
        return self._local_times[name]

    def _times(self, name: str, texts: list[str | None]) -> tuple[str, list[str | None]]:
        """A GeoPackage's times are in UTC by its specification, also where they do not say so."""
        if self.format == "FileGDB" and any(texts):
            if self.settings.geodatabase_times == "utc":
                texts = [t and (t if t[-1] == "Z" or t[-6] in "+-" else f"{t}Z") for t in texts]
            elif self._is_local(name, [text for text in texts if text and text[-1] == "Z"]):
                texts = [text and text.removesuffix("Z") for text in texts]
        zoneless = all(text[-1] != "Z" and text[-6] not in "+-" for text in texts if text)
        found = schema.UTC_TIME if zoneless and self.format == "GeoPackage" else schema.TIME
        try:
            times = [text and values.stored_time(text, found) for text in texts]
        except ValueError:
            return schema.TEXT, texts
        return found if any(times) else "", times


def _column(column: pa.Array) -> tuple[str, list[Any]]:
    if pa.types.is_dictionary(column.type):
        # GDAL gives a coded domain so: the indexes are the codes, listed or not.
        column = column.indices
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.storage
    found = _ARROW_TYPES.get(str(column.type))
    if found == "single":
        column = column.cast(pa.string()).cast(pa.float64())
    if found:
        return found, column.to_pylist()
    if pa.types.is_date(column.type):
        return schema.DATE, column.cast(pa.date32()).cast(pa.string()).to_pylist()
    if pa.types.is_binary(column.type):
        return schema.BINARY, [v and base64.b64encode(v).decode() for v in column.to_pylist()]
    if pa.types.is_list(column.type):
        return schema.JSON, values.storable(column.to_pylist())
    return schema.TEXT, [None if value is None else str(value) for value in column.to_pylist()]


def _texts(column: pa.Array) -> tuple[list[str | None], dict[int, str]]:
    with suppress(UnicodeDecodeError):
        return column.to_pylist(), {}
    raw = column.view(pa.binary()).to_pylist()
    texts, notes = Decoder(encoding_of(filter(None, raw), UTF8)).column([v or b"" for v in raw])
    return [None if v is None else text for v, text in zip(raw, texts, strict=True)], notes

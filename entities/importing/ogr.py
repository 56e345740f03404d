"""Shapefile, GeoPackage and FileGDB, through GDAL's Arrow batches."""

import base64
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyogrio.raw
import shapely
from django.utils.translation import gettext as _
from pyogrio.errors import CRSError, DataLayerError, DataSourceError

from catalog.sources import sidecar
from entities import schema
from entities.importing import definitions, values
from entities.importing.tables import (
    WESTERN,
    Chunk,
    Shapes,
    Table,
    Unread,
    are_hanzi,
    checked_encoding,
    column_names,
    unreadable,
)
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from realscene_core.text import decode

_FORMATS = {"ESRI Shapefile": "Shapefile", "GPKG": "GeoPackage", "OpenFileGDB": "FileGDB"}
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3"}
_ARROW_TYPES = {
    "bool": schema.BOOLEAN,
    "int16": "int16",
    "int32": "int32",
    "int64": schema.INTEGER,
    "float": "single",
    "double": schema.DOUBLE,
    "string": schema.TEXT,
}
_STYLE_TABLES = ("layer_styles", "qgis_projects")
_FAILURES = (CRSError, DataSourceError, DataLayerError, pa.ArrowException, OSError, UnicodeError)
_SAMPLE_BYTES = 32 << 20


@contextmanager
def reading(file: Path) -> Iterator[None]:
    try:
        # GDAL warns of what we repair, such as rings that are wound the wrong way.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except _FAILURES as error:
        raise unreadable(file.name, str(error).replace(f"{file.parent}/", "")) from error


def open_tables(file: Path, encoding: str) -> list[Table]:
    with reading(file):
        # GDAL goes by content, and some formats that it knows can name other files.
        if signature := _SIGNATURES.get(file.suffix.lower()):
            with file.open("rb") as stream:
                if stream.read(len(signature)) != signature:
                    raise DataSourceError(_("it is damaged, or not what its suffix says."))
        if file.suffix.lower() == ".shp":
            for suffix in (".shx", ".dbf"):
                if not sidecar(file, suffix):
                    raise DataSourceError(_("its %s file is missing.") % suffix)
            return [OgrTable(file, None, encoding or _dbf_encoding(file))]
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


def _dbf_encoding(file: Path) -> str:
    """What a .cpg or .cst says, unless the bytes contradict it; else UTF-8, else GBK."""
    stated = ""
    if note := sidecar(file, ".cpg") or sidecar(file, ".cst"):
        with suppress(DataError):
            stated = checked_encoding(decode(note.read_bytes()[:100]).removeprefix("ANSI "))
    if stated not in ("", "utf-8", "gb18030", *WESTERN):
        return stated
    text = _dbf_text(sidecar(file, ".dbf") or file)
    # A value that was cut to its field's width may end in half a character.
    words = [word for word in text.split() if not word.isascii()][:5000]
    for encoding in dict.fromkeys([stated if stated == "gb18030" else "utf-8", "utf-8", "gb18030"]):
        broken = sum("\ufffd" in word.decode(encoding, "replace")[:-1] for word in words)
        western = stated in WESTERN and encoding == "gb18030"
        if broken <= len(words) // 50 and not (western and not are_hanzi(words)):
            return encoding
    return stated if stated not in ("", "utf-8") else "gb18030"


def _dbf_text(dbf: Path) -> bytes:
    """The fields' names, and the first stretch of records that is not plain ASCII."""
    with dbf.open("rb") as stream:
        size = int.from_bytes(stream.read(32)[8:10], "little")
        header = stream.read(max(size - 32, 0))
        names = [header[at : at + 11].partition(b"\0")[0] for at in range(0, size - 64, 32)]
        while (block := stream.read(_SAMPLE_BYTES >> 4)) and block.isascii():
            pass
    return b" ".join([*names, block])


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
        if self.file.suffix.lower() == ".shp":
            self._links = definitions.WithoutPrj(self.file)
            self.path = self._links.path
        elif self.file.is_file():
            self.options["PRELUDE_STATEMENTS"] = definitions.WITHOUT_GEOPACKAGE_SYSTEMS
        return dict(pyogrio.read_info(self.path, **self.options))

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
                chunk = self._chunk(batch, meta, done)
                done += len(batch)
                self.share_read = done / max(self.count or 0, done, 1)
                yield chunk

    def _chunk(self, batch: pa.RecordBatch, meta: dict[str, Any], done: int) -> Chunk:
        chunk = Chunk(range(done + 1, done + len(batch) + 1), {}, {})
        names = column_names(meta["fields"])
        fids, *columns = batch.columns
        for name, column, ogr_type in zip(names, columns, meta["ogr_types"], strict=False):
            if ogr_type == "OFTDateTime":
                chunk.types[name], chunk.columns[name] = self._times(column.to_pylist())
            else:
                chunk.types[name], chunk.columns[name] = _column(column)
        if self.has_geometry:
            wkb = batch.column(meta["geometry_name"] or "wkb_geometry").to_pylist()
            chunk.shapes = shapes = from_wkb(wkb)
            unread = [at for at in np.flatnonzero(shapely.is_missing(shapes)).tolist() if wkb[at]]
            if unread:
                shapes[unread] = self._straightened(fids.take(unread).to_numpy())
            for index in unread:
                if shapes[index] is None:
                    chunk.faults[index] = _("The geometry is damaged or of an unknown type.")
        return chunk

    def _straightened(self, fids: Any) -> Shapes:
        """Read features singly, which is slower but turns arcs into lines and TINs into faces."""
        wkb = pyogrio.raw.read(self.path, **self.options, columns=[], fids=fids)[2]
        return from_wkb([data and as_multipolygon(data) for data in wkb])

    def _times(self, texts: list[str | None]) -> tuple[str, list[str | None]]:
        """A GeoPackage's times are in UTC by its specification, also where they do not say so."""
        zoneless = all(text[-1] != "Z" and text[-6] not in "+-" for text in texts if text)
        found = schema.UTC_TIME if zoneless and self.format == "GeoPackage" else schema.TIME
        try:
            times = [text and values.stored_time(text, found) for text in texts]
        except ValueError:
            return schema.TEXT, texts
        return found if any(times) else "", times


def _column(column: pa.Array) -> tuple[str, list[Any]]:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.storage
    found = _ARROW_TYPES.get(str(column.type))
    if found == "single":
        column = column.cast(pa.string()).cast(pa.float64())
    if found == schema.TEXT:
        return found, _texts(column)
    if found:
        return found, column.to_pylist()
    if pa.types.is_date(column.type):
        return schema.DATE, column.cast(pa.date32()).cast(pa.string()).to_pylist()
    if pa.types.is_binary(column.type):
        return schema.BINARY, [v and base64.b64encode(v).decode() for v in column.to_pylist()]
    if pa.types.is_list(column.type):
        return schema.JSON, values.storable(column.to_pylist())
    return schema.TEXT, [None if value is None else str(value) for value in column.to_pylist()]


def _texts(column: pa.Array) -> list[str | None]:
    try:
        texts: list[str | None] = column.to_pylist()
    except UnicodeDecodeError:
        raw = column.view(pa.binary()).to_pylist()
        texts = [value and decode(value).rstrip("\ufffd") for value in raw]
    return texts


def from_wkb(wkb: list[bytes | None]) -> Shapes:
    """None for what shapely cannot read."""
    try:
        shapes: Shapes = shapely.from_wkb(np.array(wkb, dtype=object), on_invalid="fix")
    except NotImplementedError:
        return np.concatenate([from_wkb([data]) for data in wkb]) if wkb[1:] else np.full(1, None)
    return shapes


def as_multipolygon(wkb: bytes) -> bytes:
    """GEOS reads no TIN or polyhedral surface, which are laid out as a multipolygon is."""
    kind = int.from_bytes(wkb[1:5], "little")
    if wkb[0] != 1 or kind % 1000 not in (15, 16):
        return wkb
    dimensions = kind - kind % 1000

    def header(code: int) -> bytes:
        return b"\1" + (dimensions + code).to_bytes(4, "little")

    one_ring = (1).to_bytes(4, "little")
    return header(6) + wkb[5:].replace(header(17) + one_ring, header(3) + one_ring)

"""Find the files that hold entities, without loading any reader."""

import os
import sqlite3
from contextlib import closing, suppress
from functools import lru_cache
from pathlib import Path

from catalog.sources import Source, sidecar
from entities import description
from realscene_core.files import is_inside
from realscene_core.text import decode

SHEETS = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")
_JSON = (".json", ".jsonl", ".ndjson")
_GEOJSON = (".geojson", ".geojsonl", ".geojsons", ".geojsonseq")
_BY_SUFFIX = {".kml": "kml", ".kmz": "kml", ".gml": "gml", ".dxf": "dxf"}
_NOTE_COLUMNS = {
    description.FIELDS: description.FIELD_COLUMNS,
    description.LONG_VALUES: description.LONG_VALUE_COLUMNS,
}
_COMPANIONS = {
    ".shp": (
        *(".shx", ".dbf", ".prj", ".cpg", ".cst", ".qpj", ".qmd", ".shp.xml"),
        *(".sbn", ".sbx", ".fbn", ".fbx", ".ain", ".aih", ".ixs", ".mxs", ".qix", ".fix"),
    ),
    ".gpkg": (".gpkg-wal", ".gpkg-shm", ".gpkg-journal"),
    ".gml": (".xsd", ".gfs"),
    ".dxf": (".prj",),
}


def format_of(file: Path) -> str:
    """One of ogr, geojson, cityjson, sheet, kml, gml and dxf; "" for a file that is not ours."""
    suffix = file.suffix.lower()
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if suffix in SHEETS:
        return "" if file.name.startswith("~$") or _is_package_note(file) else "sheet"
    if suffix in (".shp", ".gdb") or (suffix == ".gpkg" and not _holds_only_tiles(file)):
        return "ogr"
    if suffix in _GEOJSON:
        return "geojson"
    if suffix not in (*_JSON, ".cityjson", ".cityjsonl"):
        return ""
    try:
        with file.open("rb") as stream:
            start = decode(stream.read(1 << 16))
            stream.seek(max(file.stat().st_size - 4096, 0))
            text = start + stream.read().decode("latin-1")
    except OSError:
        # Its reader will say so.
        return "geojson"
    # A download's manifest has its area as a Feature.
    if suffix in _JSON and ("json-schema.org" in start[:300] or '"downloadTaskId"' in start[:300]):
        return ""
    if file.name == description.FILE:
        return ""
    if suffix not in _JSON or '"CityJSON"' in text or '"CityObjects"' in text:
        return "cityjson"
    return "geojson" if '"FeatureCollection"' in text or '"Feature"' in text else ""


def companions(file: Path) -> tuple[str, ...]:
    """How the names of the files that belong to this one end after its stem, in lower case."""
    return _COMPANIONS.get(file.suffix.lower(), ())


def companion(file: Path, suffix: str) -> Path | None:
    """One of them, unless it is a link that leads elsewhere."""
    found = sidecar(file, suffix) or _in_any_case(file.with_suffix(suffix))
    is_near = found and any(is_inside(found, each.parent) for each in (file, file.resolve()))
    return found if is_near else None


def _in_any_case(file: Path) -> Path | None:
    """On Windows, ROAD.DBF belongs to Road.shp."""
    with suppress(OSError):
        name = _names_in(file.parent, file.parent.stat().st_mtime_ns).get(file.name.lower())
        return file.with_name(name) if name and file.with_name(name).is_file() else None
    return None


@lru_cache(maxsize=4)
def _names_in(folder: Path, _changed: int) -> dict[str, str]:
    return {name.lower(): name for name in os.listdir(folder)}


def is_package_table(name: str) -> bool:
    """Whether our downloads have a table of this name."""
    return name.removesuffix(description.FLAT) in (*description.TABLES.values(), "relations")


def package_notes(file: Path) -> list[Path]:
    """For a table of one of our downloads of Shapefiles, the files that complete it."""
    if not is_package_table(file.stem) or file.suffix.lower() not in (".shp", ".csv"):
        return []
    beside = (file.with_name(name) for name in (description.FILE, *_NOTE_COLUMNS))
    near = (each for each in beside if each.is_file() and is_inside(each, file.parent))
    return [each for each in near if each.name == description.FILE or _is_package_note(each)]


def _is_package_note(file: Path) -> bool:
    with suppress(KeyError, OSError):
        columns = _NOTE_COLUMNS[file.name]
        with file.open("rb") as stream:
            return decode(stream.readline(100)).strip() == ",".join(columns)
    return False


def _holds_only_tiles(file: Path) -> bool:
    address = f"{file.absolute().as_uri()}?immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as package:
        kinds = {kind for (kind,) in package.execute("SELECT data_type FROM gpkg_contents")}
        return bool(kinds) and not kinds & {"features", "attributes"}
    return False


def entity_files(source: Source) -> dict[Path, str]:
    """Their formats, by file. A FileGDB is the folder that holds its tables."""
    paths = (f.parent if f.suffix.lower() == ".gdbtable" else f for f in source.files)
    formats = {path: "ogr" if path.is_dir() else format_of(path) for path in dict.fromkeys(paths)}
    return {path: name for path, name in formats.items() if name}

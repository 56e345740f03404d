"""Write entities with their primitives and relations as files, a batch at a time."""

import csv
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import orjson
from django.utils.translation import gettext as _

from entities import store
from entities.database import db
from entities.database.sql import Sql, sql
from entities.exporting import geojson, properties
from entities.exporting.cityjson import CityDocument
from entities.importing.report import inert
from entities.schema import COMPOSED_OF, Schema
from entities.store import EntityRecord, PrimitiveRecord, local_text
from realscene_core import crs as systems
from realscene_core.dictionaries import RELATION_TYPES
from realscene_core.errors import NotAcceptable, excerpt
from realscene_core.params import Params
from realscene_core.replies import dump_json

GEOPACKAGE, SHAPEFILE, GEOJSON, CITYJSON = "GeoPackage", "Shapefile", "GeoJSON", "CityJSON"
_FORMATS = {name.lower(): name for name in (GEOPACKAGE, SHAPEFILE, GEOJSON, CITYJSON)}
_FORMATS |= {"gpkg": GEOPACKAGE, "shp": SHAPEFILE, "json": GEOJSON}
RELATION_COLUMNS = ("sourceID", "targetID", "relationType", "relationName")


def read_format(params: Params, default: str = GEOPACKAGE) -> str:
    name = params.spelling("format", "outputFormat")
    if found := _FORMATS.get(params.text(name, default).lower()):
        return found
    message = _("Entities cannot be written as %(format)s; use one of: %(formats)s.")
    names = {
        "format": excerpt(params.text(name)),
        "formats": ", ".join(dict.fromkeys(_FORMATS.values())),
    }
    raise NotAcceptable(message % names, locator=name)


class Item(NamedTuple):
    entity: EntityRecord
    parts: list[PrimitiveRecord]


@dataclass
class Contents:
    schemas: dict[int, Schema]
    batches: Iterable[list[Item]]
    crs: str
    names: list[str] | None = None
    """The properties to write; None for all."""
    codes: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))
    """Of the entities that are written, by dataset."""

    def properties(self, entity: EntityRecord) -> dict[str, Any]:
        schema = self.schemas[entity.dataset_id]
        if self.names is None:
            return properties.complete(entity, schema)
        return properties.named(entity, schema, self.names)

    def rows(self, batch: list[Item]) -> Iterator[tuple[dict[str, Any], PrimitiveRecord | None]]:
        """A row for each primitive, and one for an entity that has none."""
        for entity, parts in batch:
            values = self.properties(entity)
            if not parts:
                yield values, None
            for part in parts:
                own = {name: v for name, v in (part.attributes or {}).items() if name in values}
                own |= {"primitiveType": part.type, "dateTime": local_text(part.captured_at)}
                yield values | own | ({"tilesUrl": part.tiles_url} if part.tiles_url else {}), part

    def relations(self) -> Iterator[tuple[str, ...]]:
        """Those of the written entities, except any that would tell of another layer."""
        inside = (
            "EXISTS (SELECT 1 FROM entities_entity WHERE dataset_id = r.dataset_id AND code = r.{})"
        )
        query = (
            "SELECT source, target, type, name FROM entities_relation r"
            " WHERE dataset_id = {} AND {}"
            f" AND {inside.format('source')} AND {inside.format('target')} ORDER BY 1, 2, 3"
        )
        for dataset_id, codes in self.codes.items():
            ordered = sorted(codes)
            for start in range(0, len(ordered), store.BATCH):
                for end in ("source", "target"):
                    some = db.among(Sql(end), ordered[start : start + store.BATCH])
                    for source, target, code, name in db.rows(sql(query, dataset_id, some)):
                        if end == "source" or source not in codes:
                            yield source, target, code, name or RELATION_TYPES.names.get(code, "")


def write(contents: Contents, file_format: str, folder: Path) -> list[Path]:
    """Fill an empty folder, and return its files."""
    if file_format == GEOJSON:
        _write_geojson(contents, folder / "entities.geojson")
    elif file_format == CITYJSON:
        _write_cityjson(contents, folder / "entities.city.json")
    else:
        from entities.exporting import tables

        tables.write(contents, file_format, folder)
    if file_format != GEOPACKAGE:
        write_csv(folder / "relations.csv", RELATION_COLUMNS, contents.relations())
    return sorted(folder.iterdir())


def write_csv(path: Path, headings: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    """Nothing is written without rows."""
    remaining = iter(rows)
    if first := next(remaining, None):
        with path.open("w", encoding="utf-8-sig", newline="") as stream:
            writer = csv.writer(stream)
            writer.writerows([headings, map(inert, first)])
            writer.writerows(map(inert, row) for row in remaining)


class _Members:
    """Writes the members of a JSON array or object as they come."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream, self.separator = stream, b""

    def add(self, members: list[Any] | dict[str, Any]) -> None:
        if members:
            self.stream.write(self.separator + dump_json(members)[1:-1])
            self.separator = b",\n"


def _write_geojson(contents: Contents, path: Path) -> None:
    header: dict[str, Any] = {"type": "FeatureCollection"}
    if contents.crs not in (systems.CGCS2000, systems.WGS84):
        header["crs"] = {"type": "name", "properties": {"name": systems.for_callers(contents.crs)}}
    with path.open("wb") as stream:
        stream.write(orjson.dumps(header)[:-1] + b',"features":[\n')
        features = _Members(stream)
        for batch in contents.batches:
            rows = list(contents.rows(batch))
            wkbs = geojson.in_system(
                [part.geometry if part else None for _values, part in rows], contents.crs
            )
            for (values, _part), wkb in zip(rows, wkbs, strict=True):
                features.add(
                    [{"type": "Feature", "properties": values, "geometry": geojson.geometry(wkb)}]
                )
        stream.write(b"\n]}\n")


def _write_cityjson(contents: Contents, path: Path) -> None:
    parents, children = defaultdict(list), defaultdict(list)
    written = set().union(*contents.codes.values())
    for source, target, code, _name in contents.relations():
        if code == COMPOSED_OF and source in written and target in written:
            parents[target].append(source)
            children[source].append(target)
    document = CityDocument(contents.crs)
    with path.open("wb") as stream, tempfile.TemporaryFile(dir=path.parent) as spool:
        stream.write(b'{"type":"CityJSON","CityObjects":{\n')
        objects, vertices = _Members(stream), _Members(spool)
        for batch in contents.batches:
            for entity, parts in batch:
                code, kind = entity.code, entity.attributes.get("cityObjectType")
                made = document.city_object(parts, kind, code in parents)
                values = contents.properties(entity)
                made["attributes"] = {name: v for name, v in values.items() if v not in (None, "")}
                family = {"parents": parents.get(code), "children": children.get(code)}
                objects.add({code: made | {name: kin for name, kin in family.items() if kin}})
            vertices.add(document.vertices)
            document.vertices = []
        header = {name: value for name, value in document.header().items() if name != "type"}
        stream.write(b"\n}," + orjson.dumps(header)[1:-1] + b',"vertices":[')
        spool.seek(0)
        shutil.copyfileobj(spool, stream)
        stream.write(b"]}\n")

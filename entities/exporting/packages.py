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
import shapely
from django.utils.translation import gettext as _

from catalog import storage
from catalog.georeferencing import heights
from entities import solids, store
from entities.database import db
from entities.database.sql import Sql, sql
from entities.description import ENTITY_VALUES, MEMBER, PRIMITIVES, Class, Description
from entities.exporting import geojson, properties
from entities.exporting.cityjson import CityDocument
from entities.importing.report import inert
from entities.models import EntityClass
from entities.schema import COMPOSED_OF, Schema, widen
from entities.store import EntityRecord, PrimitiveRecord, local_text
from realscene_core import crs as systems
from realscene_core.dictionaries import RELATION_TYPES
from realscene_core.errors import NotAcceptable, excerpt
from realscene_core.georeference import saved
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
    class_codes: set[str] | None = None
    """Of those entities; None if they may be of any class."""
    has_raw_files: bool = False
    """Whether the package holds them, under `raw_name`."""
    read: int = 0
    written: int = 0
    """Rows, as they left the database and as the files hold them."""

    @property
    def aliases(self) -> dict[str, str]:
        each = (schema.details.get("aliases", {}) for schema in self.schemas.values())
        return {name: alias for aliases in each for name, alias in aliases.items()}

    def description(self) -> Description:
        schemas = list(self.schemas.values())
        datums = {heights.served_datum(schema.dataset) for schema in schemas}
        described = Description(
            height_field=next((s.details.get("height_field", "") for s in schemas), ""),
            height_datum=datums.pop() if len(datums) == 1 else "",
            saved_system=systems.for_callers(self.crs) if saved.is_saved(self.crs) else "",
        )
        every: dict[str, Class] = {}
        for each in EntityClass.objects.filter(dataset_id__in=self.schemas).order_by("code"):
            known = every.setdefault(each.code, Class(each.name, each.parent_code))
            if self.class_codes is None or each.code in self.class_codes:
                wanted = (f for f in each.fields if self.names is None or f[0] in self.names)
                widen(known.fields, wanted)
        for code in every if self.class_codes is None else sorted(self.class_codes):
            while code in every and code not in described.classes:
                described.classes[code], code = every[code], every[code].parent
        return described

    def properties(self, entity: EntityRecord) -> dict[str, Any]:
        schema = self.schemas[entity.dataset_id]
        if self.names is None:
            return properties.complete(entity, schema)
        return properties.named(entity, schema, self.names)

    def rows(self, batch: list[Item]) -> Iterator[tuple[dict[str, Any], PrimitiveRecord | None]]:
        """A row for each primitive, and one for an entity that has none."""
        for entity, parts in batch:
            values = self.properties(entity)
            self.read += len(parts) or 1
            if not parts:
                yield values, None
            for part in parts:
                yield values | self.of_primitive(part, values), part

    def of_primitive(self, part: PrimitiveRecord, values: dict[str, Any]) -> dict[str, Any]:
        """What its row has besides, or in place of, its entity's `values`."""
        own = {name: v for name, v in (part.attributes or {}).items() if name in values}
        if own:
            own[ENTITY_VALUES] = {name: values[name] for name in own}
        own |= {"primitiveType": part.type, "dateTime": local_text(part.captured_at)}
        if part.tiles_url:
            own["tilesUrl"] = part.tiles_url
        if part.raw_file and self.has_raw_files:
            own["rawData"] = raw_name(part)
        return own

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


def raw_name(part: PrimitiveRecord) -> str:
    return f"raw/{part.id}-{storage.resolve(part.raw_file).name}"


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
        self.stream, self.separator, self.count = stream, b"", 0

    def add(self, members: list[Any] | dict[str, Any]) -> None:
        if members:
            self.stream.write(self.separator + dump_json(members)[1:-1])
            self.separator, self.count = b",\n", self.count + len(members)


def _write_geojson(contents: Contents, path: Path) -> None:
    header: dict[str, Any] = {"type": "FeatureCollection"}
    if contents.crs not in (systems.CGCS2000, systems.WGS84):
        header["crs"] = {"type": "name", "properties": {"name": systems.for_callers(contents.crs)}}
    header[MEMBER] = contents.description().to_json()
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
    contents.written = features.count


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
                made[PRIMITIVES] = list(_primitives(contents, parts, values))
                family = {"parents": parents.get(code), "children": children.get(code)}
                objects.add({code: made | {name: kin for name, kin in family.items() if kin}})
            contents.read += len(batch)
            vertices.add(document.vertices)
            document.vertices = []
        header = {name: value for name, value in document.header().items() if name != "type"}
        header[MEMBER], contents.written = contents.description().to_json(), objects.count
        stream.write(b"\n}," + orjson.dumps(header)[1:-1] + b',"vertices":[')
        spool.seek(0)
        shutil.copyfileobj(spool, stream)
        stream.write(b"]}\n")


def _primitives(
    contents: Contents, parts: list[PrimitiveRecord], values: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    """What CityJSON's geometries cannot say of them. Each names its own among the object's."""
    at = 0
    for part in parts:
        shape = shapely.from_wkb(part.geometry)
        count = 1 if part.solid else len(solids.by_dimension(shape)) if part.geometry else 0
        yield {
            "properties": contents.of_primitive(part, values),
            "geometry": list(range(at, at + count)),
            "hasZ": bool(shapely.has_z(shape)),
            "isMulti": bool(shapely.get_type_id(shape) > shapely.GeometryType.POLYGON),
        }
        at += count

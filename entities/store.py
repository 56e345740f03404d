"""Read and write entities in bulk as plain records; model instances would cost ten times more."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from functools import lru_cache
from itertools import groupby, islice
from operator import attrgetter
from typing import Any

import numpy as np
import orjson
import shapely
from django.db import transaction

from entities.database import db
from entities.database.sql import Sql, joined, sql
from entities.models import ADDED, EntityClass, id_range
from realscene_core import antimeridian
from realscene_core.crs import Bounds
from realscene_core.times import format_time

BATCH = 10_000
SIDE = "CASE WHEN e.east - e.west > 180 THEN e.id WHEN e.west < 0 THEN -1 ELSE 0 END"
"""Groups entities by hemisphere. The box of one that was cut at 180° says nothing: it is alone."""
EDGES = "min(e.west), min(e.south), max(e.east), max(e.north)"
FORMS = "PLAV"
_JSON = ("attributes", "attached", "solid")


@dataclass(slots=True)
class EntityRecord:
    """A row of `Entity`. Times are text in UTC, as `utc_text` writes it."""

    id: int
    dataset_id: int
    code: str
    class_code: str
    name: str = ""
    alias: str = ""
    address: str = ""
    location_code: str = ""
    born_at: str | None = None
    ended_at: str | None = None
    loaded_at: str = ""
    updated_at: str = ""
    status: str = ADDED
    forms: str = ""
    west: float | None = None
    south: float | None = None
    east: float | None = None
    north: float | None = None
    geometry: bytes | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    attached: list[dict[str, Any]] | None = None


@dataclass(slots=True)
class PrimitiveRecord:
    """A row of `Primitive`."""

    entity_id: int
    type: str
    captured_at: str | None
    loaded_at: str
    source_crs: str
    tiles_url: str
    raw_file: str
    geometry: bytes | None
    attributes: dict[str, Any] | None = None
    solid: dict[str, Any] | None = None
    id: int = 0


def in_batches(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def utc_text(moment: datetime) -> str:
    return moment.astimezone(UTC).replace(tzinfo=None).isoformat(" ", "seconds")


@lru_cache(maxsize=4096)
def local_text(utc: str | None) -> str | None:
    """A stored time as replies write it."""
    return utc and format_time(datetime.fromisoformat(utc).replace(tzinfo=UTC))


def _selected(alias: str, name: str) -> Sql:
    column = f"{alias}.{name}"
    if name in _JSON:
        return db.json_text(column)
    return db.time_text(column) if name.endswith("_at") else Sql(column)


_ENTITY_COLUMNS = [each.name for each in fields(EntityRecord)]
_PRIMITIVE_COLUMNS = [each.name for each in fields(PrimitiveRecord)]
_ENTITY_LIST = joined(", ", (_selected("e", name) for name in _ENTITY_COLUMNS))
_PRIMITIVE_LIST = joined(", ", (_selected("p", name) for name in _PRIMITIVE_COLUMNS))
_SHOWN = _ENTITY_COLUMNS.index("forms")
_REPLY_COLUMNS = [_selected("e", name) for name in _ENTITY_COLUMNS[:_SHOWN] + _ENTITY_COLUMNS[-2:]]


def _dumps(value: Any) -> str | None:
    return None if value is None else orjson.dumps(value).decode()


def _loads(text: str | None) -> Any:
    return text and orjson.loads(text)


def in_dataset(dataset_id: int) -> Sql:
    return sql("e.id BETWEEN {} AND {}", *id_range(dataset_id))


def with_codes(dataset_id: int, codes: Iterable[str]) -> Sql:
    query = "SELECT id FROM entities_entity WHERE dataset_id = {} AND {}"
    return db.with_id_in(sql(query, dataset_id, db.among(Sql("code"), codes)))


def in_classes(dataset_id: int, codes: Iterable[str]) -> Sql:
    query = "SELECT id FROM entities_entity WHERE dataset_id = {} AND {}"
    return db.with_id_in(sql(query, dataset_id, db.among(Sql("class_code"), codes)))


def with_ids(ids: Iterable[int]) -> Sql:
    return db.among(Sql("e.id"), ids)


def entities(
    condition: Sql, limit: int = 1 << 62, deadline: float | None = None
) -> list[EntityRecord]:
    """In the order of their ids."""
    query = "SELECT {} FROM entities_entity e WHERE {} ORDER BY e.id LIMIT {}"
    records = [
        EntityRecord(*row) for row in db.rows(sql(query, _ENTITY_LIST, condition, limit), deadline)
    ]
    for record in records:
        record.attributes = orjson.loads(record.attributes)  # type: ignore[arg-type]
        record.attached = record.attached and orjson.loads(record.attached)  # type: ignore[arg-type]
    return records


def by_ids(ids: Sequence[int]) -> list[EntityRecord]:
    """In the order given."""
    found = {record.id: record for record in entities(with_ids(ids))}
    return [found[each] for each in ids if each in found]


def for_reply(ids: Sequence[int], with_geometry: bool, deadline: float) -> list[EntityRecord]:
    """`by_ids` without what a reply does not show: forms, boxes and unwanted geometry."""
    rest = sql("FROM entities_entity e WHERE {}", with_ids(ids))
    found = {}
    for row in db.few_rows(_REPLY_COLUMNS, rest, deadline, with_geometry) if ids else ():
        found[row[0]] = record = EntityRecord(*row[:_SHOWN], attributes=orjson.loads(row[_SHOWN]))  # type: ignore[misc]
        record.attached = row[_SHOWN + 1] and orjson.loads(row[_SHOWN + 1])
        record.geometry = row[-1] if with_geometry else None
    return [found[each] for each in ids if each in found]


def scan(dataset_id: int, columns: str, size: int = BATCH) -> Iterator[list[tuple[Any, ...]]]:
    """Batches of the id and these columns, for all of a dataset's entities in order."""
    first, last = id_range(dataset_id)
    query = f"SELECT e.id, {columns} FROM entities_entity e WHERE e.id BETWEEN {{}} AND {{}}"
    while rows := db.rows(sql(query + " ORDER BY e.id LIMIT {}", first, last, size)):
        yield rows
        first = rows[-1][0] + 1


def batches(dataset_id: int, size: int = BATCH) -> Iterator[list[EntityRecord]]:
    first, last = id_range(dataset_id)
    while records := entities(sql("e.id BETWEEN {} AND {}", first, last), size):
        first = records[-1].id + 1
        yield records


def primitives(entity_ids: Iterable[int]) -> dict[int, list[PrimitiveRecord]]:
    """By entity, in the order in which they were stored."""
    query = "SELECT {} FROM entities_primitive p WHERE {} ORDER BY p.entity_id, p.id"
    rows = db.rows(sql(query, _PRIMITIVE_LIST, db.among(Sql("p.entity_id"), entity_ids)))
    records = [PrimitiveRecord(*row) for row in rows]
    for record in records:
        record.attributes = _loads(record.attributes)  # type: ignore[arg-type]
        record.solid = _loads(record.solid)  # type: ignore[arg-type]
    return {key: list(group) for key, group in groupby(records, attrgetter("entity_id"))}


def insert(new: Iterable[EntityRecord], parts: Iterable[PrimitiveRecord] = ()) -> None:
    """Store entities and primitives in one short transaction."""
    of_entity, of_part = attrgetter(*_ENTITY_COLUMNS[:-2]), attrgetter(*_PRIMITIVE_COLUMNS[:-3])
    entity_rows = ((*of_entity(e), _dumps(e.attributes), _dumps(e.attached)) for e in new)
    primitive_rows = ((*of_part(p), _dumps(p.attributes), _dumps(p.solid)) for p in parts)
    with transaction.atomic(savepoint=False):
        db.insert("entities_entity", _ENTITY_COLUMNS, entity_rows)
        db.insert("entities_primitive", _PRIMITIVE_COLUMNS[:-1], primitive_rows)
    db.pause()


def rewrite(changed: Sequence[EntityRecord]) -> None:
    with transaction.atomic(savepoint=False):
        ids = db.among(Sql("id"), (record.id for record in changed))
        db.execute(sql("DELETE FROM entities_entity WHERE {}", ids))
        insert(changed)
    db.pause()


def add_relations(dataset_id: int, relations: Iterable[tuple[str, ...]]) -> None:
    """Store rows of source, target, type and perhaps name, leaving out those that exist."""
    for batch in in_batches(relations, BATCH):
        new = {tuple(row[:3]): row[3] if len(row) > 3 else "" for row in batch}
        query = "SELECT source, target, type FROM entities_relation WHERE dataset_id = {} AND {}"
        for row in db.rows(
            sql(query, dataset_id, db.among(Sql("source"), {key[0] for key in new}))
        ):
            new.pop(row, None)
        rows = [(dataset_id, *key, name) for key, name in new.items()]
        db.insert("entities_relation", ("dataset_id", "source", "target", "type", "name"), rows)
        db.pause()


def outline(record: EntityRecord, parts: Sequence[PrimitiveRecord]) -> None:
    """Derive an entity's forms, geometry and box from its primitives."""
    letters = {part.type[0] for part in parts}
    record.forms = "".join(letter for letter in FORMS if letter in letters)
    set_geometry(record, [part.geometry for part in parts if part.geometry])


def set_geometry(record: EntityRecord, wkbs: Sequence[bytes]) -> None:
    if not wkbs:
        record.geometry = record.west = record.south = record.east = record.north = None
        return
    shapes = shapely.from_wkb(list(dict.fromkeys(wkbs)))
    if not np.all(shapely.has_z(shapes)):
        shapes = shapely.force_2d(shapes)
    whole = shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
    record.geometry = shapely.to_wkb(whole)
    record.west, record.south, record.east, record.north = whole.bounds


def extents(groups: Sequence[Sequence[Any]]) -> list[Bounds | None]:
    """For each row of the columns SIDE and EDGES, the extent of its entities."""
    own: dict[int, Bounds] = {}
    for ids in in_batches([group[0] for group in groups if group[0] > 0], BATCH):
        query = sql("SELECT e.id, e.geometry FROM entities_entity e WHERE {}", with_ids(ids))
        own |= {key: antimeridian.extent_of(shapely.from_wkb(wkb)) for key, wkb in db.rows(query)}
    return [None if box[0] is None else own.get(side, Bounds(*box)) for side, *box in groups]


def remove(dataset_id: int) -> None:
    """Delete all that a dataset has in the database, a batch at a time."""
    db.drop_indexes(dataset_id)
    for rows in scan(dataset_id, "1", 2 * BATCH):
        ends = rows[0][0], rows[-1][0]
        db.execute(sql("DELETE FROM entities_primitive WHERE entity_id BETWEEN {} AND {}", *ends))
        db.execute(sql("DELETE FROM entities_entity WHERE id BETWEEN {} AND {}", *ends))
        db.pause()
    some = sql("SELECT id FROM entities_relation WHERE dataset_id = {} LIMIT {}", dataset_id, BATCH)
    while ids := [row[0] for row in db.rows(some)]:
        db.execute(sql("DELETE FROM entities_relation WHERE {}", db.among(Sql("id"), ids)))
        db.pause()
    EntityClass.objects.filter(dataset_id=dataset_id).delete()

"""Merge new data with what a layer served before, by identity code (B.11)."""

from collections import Counter
from operator import attrgetter

from catalog import storage
from catalog.models import Dataset
from catalog.progress import Progress
from entities import store
from entities.database import db
from entities.database.sql import Sql, sql
from entities.importing.loading import FILLED_IN, Loader
from entities.models import ADDED, DELETED, UPDATED, EntityClass, Relation
from entities.schema import widen
from entities.store import EntityRecord, PrimitiveRecord

_CONTENT = attrgetter(*FILLED_IN, "class_code", "attributes", "geometry")
_SHAPE = attrgetter("type", "captured_at", "geometry", "solid", "tiles_url")
_OUTLINE = ("forms", "west", "south", "east", "north", "geometry")


def merge(loader: Loader, old: Dataset, complete: bool, progress: Progress) -> Counter[str]:
    """Bring in the old entities. With `complete`, those that the new data lacks are deleted.

    Returns how many entities got each status.
    """
    changes = Counter({ADDED: loader.count})
    total, done = old.details["count"] + old.details["deleted"], 0
    for each in EntityClass.objects.filter(dataset=old):
        widen(loader.fields[loader.entity_class(each.code).code], each.fields)
    for earlier in store.batches(old.pk, store.BATCH // 5):
        later = loader.find(entity.code for entity in earlier)
        parts = store.primitives(entity.id for entity in (*earlier, *later.values()))
        copied, carried = [], []
        for before in earlier:
            own = parts.get(before.id, [])
            if entity := later.get(before.code):
                changes[ADDED] -= 1
                changes[_succeed(entity, before, parts.get(entity.id), own, loader)] += 1
                own = [] if entity.id in parts else own
            else:
                copied.append(entity := before)
                loader.number(entity)
                if complete and entity.status != DELETED:
                    entity.status, entity.updated_at = DELETED, loader.now
                    entity.ended_at = entity.ended_at or loader.now
                    changes[DELETED] += 1
            for part in own:
                part.entity_id = entity.id
                if part.raw_file:
                    part.raw_file = storage.keep(storage.resolve(part.raw_file), loader.dataset)
            carried += own
        store.insert(copied, carried)
        store.rewrite(list(later.values()))
        done += len(earlier)
        progress.advance(done / total)
    _copy_relations(old, loader.dataset)
    return changes


def _succeed(
    entity: EntityRecord,
    before: EntityRecord,
    parts: list[PrimitiveRecord] | None,
    old_parts: list[PrimitiveRecord],
    loader: Loader,
) -> str:
    """Let an entity inherit what its row leaves blank. Returns its status if that is news."""
    for name in FILLED_IN:
        if name != "ended_at" or before.status != DELETED or entity.status == DELETED:
            setattr(entity, name, getattr(entity, name) or getattr(before, name))
    if entity.class_code in loader.fallback_classes:
        widen(loader.fields[before.class_code], list(loader.fields[entity.class_code].items()))
        entity.class_code = before.class_code
    entity.attributes = before.attributes | entity.attributes
    entity.loaded_at = before.loaded_at
    same_attached = entity.attached in (None, before.attached)
    entity.attached = entity.attached or before.attached
    if not parts and not entity.geometry:
        for name in _OUTLINE:
            setattr(entity, name, getattr(before, name))
    same_parts = not parts or list(map(_SHAPE, parts)) == list(map(_SHAPE, old_parts))
    same = same_parts and same_attached and _CONTENT(entity) == _CONTENT(before)
    if entity.status == DELETED:
        entity.ended_at = entity.ended_at or entity.updated_at
    elif before.status == DELETED:
        entity.status = ADDED
    elif same and entity.status == ADDED:
        entity.status, entity.updated_at = before.status, before.updated_at
        return ""
    else:
        entity.status = UPDATED
    return entity.status


def _copy_relations(old: Dataset, new: Dataset) -> None:
    ids = list(Relation.objects.filter(dataset=old).order_by("pk").values_list("pk", flat=True))
    query = "SELECT source, target, type, name FROM entities_relation WHERE {} ORDER BY id"
    for start in range(0, len(ids), store.BATCH):
        some = db.among(Sql("id"), ids[start : start + store.BATCH])
        store.add_relations(new.pk, db.rows(sql(query, some)))

"""Load the tables that refer to entities by code: relations, attached properties and classes."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from django.utils.translation import gettext as _

from catalog.progress import Progress
from entities import store
from entities.database import db
from entities.database.sql import sql
from entities.importing import values
from entities.importing.loading import Loader
from entities.importing.plan import Part
from entities.importing.tables import Chunk
from entities.models import MAX_CODE_LENGTH, Relation
from entities.schema import COMPOSED_OF, relation_type
from entities.store import in_batches
from realscene_core.dictionaries import RELATION_TYPES
from realscene_core.errors import excerpt

_PROPERTY_NAMES = ("属性名", "属性名称", "propertyname", "property", "key", "name")
_PROPERTY_VALUES = ("属性值", "propertyvalue", "value")
_DEEPEST_NESTING = 10


def _rows(part: Part, chunk: Chunk, *roles: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's index, and its text for these roles."""
    columns = [chunk.columns.get(part.mapping.get(role, "")) for role in roles]
    for index in range(len(chunk.rows)):
        yield index, [values.as_text(column[index]) if column else "" for column in columns]


def load_relations(loader: Loader, part: Part, progress: Progress) -> None:
    label, report = part.table.label, loader.report
    ends = ("sourceID" if "sourceID" in part.mapping else "entityID", "targetID")
    for chunk in part.chunks(store.BATCH):
        rows = list(_rows(part, chunk, *ends, "relationType", "relationName"))
        codes = {code for _index, row in rows for code in row[:2]}
        query = sql(
            "SELECT code FROM entities_entity e WHERE {}",
            store.with_codes(loader.dataset.pk, codes),
        )
        known = {code for (code,) in db.rows(query)}
        usable = []
        for index, (source, target, stated, name) in rows:
            code, fault = relation_type(stated or name), chunk.faults.get(index)
            if not (0 < len(source) <= MAX_CODE_LENGTH and 0 < len(target) <= MAX_CODE_LENGTH):
                fault = fault or _("A relation needs the codes of two entities.")
            elif not code:
                fault = _("%s is not a relation type such as r101 or 汇入关系.") % excerpt(
                    stated or name
                )
            if fault:
                report.reject(label, chunk.rows[index], source, fault)
                continue
            usable.append((source, target, code, "" if code in RELATION_TYPES.names else name))
            if missing := next((end for end in (source, target) if end not in known), ""):
                reason = _("%s is not in this data; it is looked for in other layers when queried.")
                report.note(label, chunk.rows[index], source, reason % excerpt(missing))
        store.add_relations(loader.dataset.pk, usable)
        progress.advance(part.table.share_read)


def load_attached(loader: Loader, part: Part, progress: Progress) -> None:
    """Each further column is a property, unless two columns hold a name and a value."""
    for chunk in part.chunks(store.BATCH):
        others = {
            k: chunk.columns[k] for k in part.published(chunk) if k != part.mapping["entityID"]
        }
        by_lower = {re.sub("[ _]", "", name.lower()): column for name, column in others.items()}
        names = next((by_lower[name] for name in _PROPERTY_NAMES if name in by_lower), None)
        cells = next((by_lower[name] for name in _PROPERTY_VALUES if name in by_lower), None)
        rows = list(_rows(part, chunk, "entityID"))
        entities = loader.find(code for _index, (code,) in rows)
        notes = defaultdict(list)
        for index, note in chunk.notes:
            notes[index].append(note)
        for index, (code,) in rows:
            if index in chunk.faults or code not in entities:
                fault = chunk.faults.get(index) or _("There is no entity with this code.")
                loader.report.reject(part.table.label, chunk.rows[index], code, fault)
                continue
            for note in notes.get(index, ()):
                loader.report.note(part.table.label, chunk.rows[index], code, note)
            if names and cells and len(others) == 2:
                pairs = [(values.as_text(names[index]), cells[index])]
            else:
                pairs = [(name, column[index]) for name, column in others.items()]
            added = [{name: value} for name, value in pairs if value not in (None, "")]
            entities[code].attached = [*(entities[code].attached or ()), *added]
        store.rewrite(list(entities.values()))
        progress.advance(part.table.share_read)


def load_classes(loader: Loader, part: Part, progress: Progress) -> None:
    for chunk in part.chunks(store.BATCH):
        for index, (code, name, parent) in _rows(part, chunk, "classID", "className", "parentID"):
            if code and max(len(code), len(parent)) <= MAX_CODE_LENGTH:
                entry = loader.entity_class(code)
                entry.name, entry.parent_code = name, "" if parent == code else parent
            else:
                reason = chunk.faults.get(index) or _("The row has no class code.")
                loader.report.reject(part.table.label, chunk.rows[index], "", reason)
        progress.advance(part.table.share_read)


def load_compositions(loader: Loader) -> None:
    """Store CityJSON's parents and children. A parent without geometry lies where its parts do."""
    relations = [r for r in dict.fromkeys(loader.relations) if max(map(len, r)) <= MAX_CODE_LENGTH]
    store.add_relations(loader.dataset.pk, relations)
    _place_wholes(loader, [(whole, part) for whole, part, _type in relations])


def place_city_objects(loader: Loader) -> None:
    """In our downloads of CityJSON's objects, their parts are named by a table of relations."""
    is_own = any(part.table.package for part in loader.plan.parts)
    if is_own and any("cityObjectType" in fields for fields in loader.fields.values()):
        composed = Relation.objects.filter(dataset=loader.dataset, type=COMPOSED_OF)
        _place_wholes(loader, composed.order_by("pk").values_list("source", "target"))


def _place_wholes(loader: Loader, pairs: Iterable[tuple[str, str]]) -> None:
    children = defaultdict(list)
    for whole, part in pairs:
        children[whole].append(part)
    waiting = list(children)
    for _level in range(_DEEPEST_NESTING):
        unplaced = []
        for codes in in_batches(waiting, store.BATCH // 10):
            parents = [each for each in loader.find(codes).values() if not each.forms]
            parts = loader.find(code for parent in parents for code in children[parent.code])
            for parent in parents:
                shapes = [parts[code].geometry for code in children[parent.code] if code in parts]
                store.set_geometry(parent, [wkb for wkb in shapes if wkb])
                unplaced += [] if all(shapes) else [parent.code]
            store.rewrite(parents)
        waiting = unplaced

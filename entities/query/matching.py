"""The entities of one dataset that meet some criteria, and the index that finds them fastest."""

import threading
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from hashlib import blake2b
from itertools import chain

from entities import indexes, store
from entities.database import db
from entities.database.base import Row
from entities.database.sql import Sql, all_of, joined, sql
from entities.models import DELETED
from entities.query import spatial
from entities.query.criteria import Criteria
from entities.query.filters import Filter, Mismatch
from entities.query.terms import Properties
from entities.schema import Schema
from realscene_core import antimeridian, lanes
from realscene_core.once import cached_property

# Where an index leaves more of a dataset than this, reading it in order is quicker.
_WORTH_AN_INDEX = 0.3
_FEW = 1000
_KEPT_COUNTS = 2000
_LIFE = {"updateStatus", "endTime"}

_counts: OrderedDict[bytes, int] = OrderedDict()
_counts_lock = threading.Lock()


def query_deadline() -> float:
    return lanes.deadline()


class Match:
    def __init__(self, properties: Properties, criteria: Criteria, deadline: float | None) -> None:
        self.properties, self.criteria, self.deadline = properties, criteria, deadline
        self.schema = schema = properties.schema
        self.classes = schema.with_subclasses(criteria.class_ids) if criteria.class_ids else None
        self.filter = None
        if criteria.filter is not None:
            self.filter = Filter(criteria.filter, properties, criteria.filter_crs)
        self.relations = [criteria.relation] if criteria.relation else []
        self.relations += self.filter.relations if self.filter else []
        self.codes = criteria.codes or (self.filter and self.filter.codes)

    @property
    def is_possible(self) -> bool:
        if self.classes == set():
            return False
        # The extent is that of the entities that are not deleted.
        reaches = [each.reach for each in self.relations if each.reach and not self._sees_deleted]
        extent = self.schema.dataset.extent
        return all(extent and antimeridian.overlaps(extent, reach) for reach in reaches)

    @cached_property
    def _sees_deleted(self) -> bool:
        """Deleted entities are for those who ask by code, by time or by status."""
        criteria = self.criteria
        asks = criteria.with_deleted or self.codes or criteria.start or criteria.end
        by_status = self.filter and self.filter.names & _LIFE
        return bool(self.schema.details["deleted"] and (asks or by_status))

    @property
    def _life_tests(self) -> list[Sql]:
        hides = self.schema.details["deleted"] and not self._sees_deleted
        return [sql("e.status <> {}", DELETED)] if hides else []

    @cached_property
    def tests(self) -> list[Sql]:
        """All that a match satisfies, the cheapest first."""
        criteria, tests = self.criteria, self._life_tests
        if self.classes is not None:
            tests.append(db.among(Sql("e.class_code"), sorted(self.classes)))
        if criteria.start:
            tests.append(
                sql("(e.ended_at IS NULL OR e.ended_at >= {})", store.utc_text(criteria.start))
            )
        if criteria.end:
            tests.append(
                sql("(e.born_at IS NULL OR e.born_at <= {})", store.utc_text(criteria.end))
            )
        if criteria.name:
            tests.append(db.holds(Sql("e.name"), criteria.name))
        tests += [db.holds(Sql(indexes.SEARCHED), word) for word in criteria.keywords]
        if self.filter:
            tests.append(self.filter.condition)
        if relation := criteria.relation:
            tests.append(relation.condition(spatial.expected_in(relation.bounds, self.schema)))
        return tests

    @cached_property
    def condition(self) -> Sql:
        return all_of([self._candidates(), *self.tests])

    def _candidates(self) -> Sql:
        dataset_id, criteria = self.schema.dataset.pk, self.criteria
        if self.codes:
            return store.with_codes(dataset_id, self.codes)
        ways = [(self.schema.count * _WORTH_AN_INDEX, store.in_dataset(dataset_id))]
        for reach in filter(None, (relation.reach for relation in self.relations)):
            ways.append((spatial.expected_in(reach, self.schema), indexes.near(dataset_id, reach)))
        if self.classes:
            ways.append(
                (
                    sum(self.class_counts.values()),
                    store.in_classes(dataset_id, sorted(self.classes)),
                )
            )
        expected, best = min(ways, key=lambda way: way[0])
        if words := [*criteria.keywords, *filter(None, [criteria.name])]:
            return indexes.mentioning(dataset_id, words, expected) or best
        return best

    @cached_property
    def class_counts(self) -> dict[str, int]:
        """How many entities each searched class has, before any other criterion."""
        searched = (self.schema.classes[code] for code in self.classes or self.schema.classes)
        return {each.code: each.count for each in searched if each.count}

    def select(self, columns: Iterable[Sql], ending: Sql) -> list[Row]:
        query = "SELECT {} FROM entities_entity e WHERE {} {}"
        return db.rows(sql(query, joined(", ", columns), self.condition, ending), self.deadline)

    def _ids(self, start: int, size: int) -> list[int]:
        if not (self.classes and self.criteria.asks_only_for_classes):
            return self._ordered_ids(self.condition, start, size)
        # The index has each class's ids in order, so only their beginnings need be read.
        in_class = "e.dataset_id = {} AND e.class_code = {}"
        each = (sql(in_class, self.schema.dataset.pk, code) for code in self.class_counts)
        heads = (
            self._ordered_ids(all_of([one, *self._life_tests]), 0, start + size) for one in each
        )
        return sorted(chain.from_iterable(heads))[start : start + size]

    def _ordered_ids(self, condition: Sql, start: int, size: int) -> list[int]:
        rest = "FROM entities_entity e WHERE {} ORDER BY e.id LIMIT {} OFFSET {}"
        rows = db.few_rows([Sql("e.id")], sql(rest, condition, size, start), self.deadline)
        return sorted(row[0] for row in rows)

    @cached_property
    def _first_ids(self) -> list[int]:
        """Most queries match few, and then this one search gives both the page and the count."""
        return self._ids(0, _FEW)

    def ids(self, start: int, size: int) -> list[int]:
        if "_first_ids" in vars(self) and (start + size <= _FEW or len(self._first_ids) < _FEW):
            return self._first_ids[start : start + size]
        return self._ids(start, size)

    @cached_property
    def count(self) -> int:
        if self.criteria.asks_only_for_classes:
            return sum(self.class_counts.values())
        if len(self._first_ids) < _FEW:
            return len(self._first_ids)
        # Every page states the number of pages, and only the first should pay for it.
        dataset = self.schema.dataset
        key = blake2b(repr((dataset.key, dataset.revision, self.condition)).encode()).digest()
        if (count := _counts.get(key)) is None:
            count = self.select([Sql("count(*)")], Sql(""))[0][0]
            with _counts_lock:
                _counts[key] = count
                if len(_counts) > _KEPT_COUNTS:
                    _counts.popitem(last=False)
        return int(count)


def matches(schemas: Sequence[Schema], criteria: Criteria, deadline: float | None) -> list[Match]:
    """A match for each dataset. One whose types do not fit the filter has none, if another's do."""
    found, mismatch = [], None
    for schema in schemas:
        lanes.check_time(deadline)
        try:
            found.append(Match(Properties(schema, schemas), criteria, deadline))
        except Mismatch as error:
            mismatch = mismatch or error
    if mismatch and all(match.properties.borrowed for match in found):
        raise mismatch
    return found

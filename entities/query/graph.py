"""Follow relations from some entities, through the datasets that the caller may see."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from django.utils.translation import gettext as _

from entities import store
from entities.database import db
from entities.database.sql import Sql, all_of, sql
from entities.models import DELETED
from entities.query.terms import NOTHING, NUMBER, TEXT, Properties, Term
from entities.schema import ADJOINS, Schema
from realscene_core.errors import BadRequest, InvalidParameter, excerpt

BOTH, FORWARD, REVERSE = 0, 1, 2
SAME_VALUE = "sameValue"
MAX_STEPS = 100_000


class Node(NamedTuple):
    id: int
    dataset_id: int
    code: str
    name: str
    class_code: str
    key: str | None
    """What relations call it by."""


class Edge(NamedTuple):
    type: str
    direction: int
    name: str
    to: Node


class Step(NamedTuple):
    origin: Node
    previous: Node
    edge: Edge
    depth: int


class Graph:
    """A relation's end means the entity in its own dataset, or else those in the others.

    With `field`, ends are values of that property, and entities that share a value are related.
    """

    def __init__(self, schemas: Sequence[Schema], field: str, deadline: float) -> None:
        self.deadline, self.field = deadline, field
        self.keys: dict[int, Term] = {}
        for schema in schemas:
            term = Properties(schema, schemas).scalar("relationField", field or "entityID")
            if term.kind not in (TEXT, NUMBER, NOTHING):
                reason = _("%s is neither text nor a number.") % excerpt(field)
                raise InvalidParameter("relationField", reason)
            self.keys[schema.dataset.pk] = term
        self._found: dict[int, dict[str, list[Node]]] = defaultdict(dict)

    def _nodes(self, dataset_id: int, condition: Sql) -> list[Node]:
        key = self.keys[dataset_id]
        columns = "e.id, e.dataset_id, e.code, e.name, e.class_code"
        query = sql(f"SELECT {columns}, {{}} FROM entities_entity e WHERE {{}}", key.sql, condition)
        rows = db.rows(sql("{} ORDER BY e.id LIMIT {}", query, MAX_STEPS + 1), self.deadline)
        _check_size(rows)
        return [
            Node._make((*row, value if value is None else str(key.shown(value))))
            for *row, value in rows
        ]

    def starts(self, dataset_ids: Iterable[int], codes: list[str]) -> list[Node]:
        """The entities with these identity codes, or else with these values of the field."""
        dataset_ids = list(dataset_ids)
        nodes = [
            n for each in dataset_ids for n in self._nodes(each, store.with_codes(each, codes))
        ]
        if self.field and (others := set(codes) - {node.code for node in nodes}):
            for each in dataset_ids:
                nodes += [node for key in sorted(others) for node in self._find(each, others)[key]]
        return list(dict.fromkeys(nodes))

    def _find(self, dataset_id: int, keys: set[str]) -> dict[str, list[Node]]:
        found, term = self._found[dataset_id], self.keys[dataset_id]
        if missing := keys - found.keys():
            found.update({key: [] for key in missing})
            if term.name == "entityID":
                condition = store.with_codes(dataset_id, missing)
            elif term.kind == NOTHING:
                return found
            else:
                wanted = _numbers(missing) if term.kind == NUMBER else missing
                condition = all_of([store.in_dataset(dataset_id), db.among(term.sql, wanted)])
            for node in self._nodes(
                dataset_id, all_of([condition, sql("e.status <> {}", DELETED)])
            ):
                if node.key in missing:
                    found[node.key].append(node)
        return found

    def _resolve(self, ends: set[tuple[int, str]]) -> dict[tuple[int, str], list[Node]]:
        """The entities that each pair of a relation's dataset and end stands for."""
        for dataset_id in {dataset_id for dataset_id, _key in ends}:
            self._find(dataset_id, {key for owner, key in ends if owner == dataset_id})
        abroad = {key for dataset_id, key in ends if not self._found[dataset_id][key]}
        elsewhere = [self._find(dataset_id, abroad) for dataset_id in self.keys]
        return {
            (dataset_id, key): self._found[dataset_id][key]
            or [node for found in elsewhere for node in found[key]]
            for dataset_id, key in ends
        }

    def _edges(
        self, nodes: set[Node], types: list[str], direction: int
    ) -> Iterator[tuple[Node, Edge]]:
        keys = {node.key for node in nodes if node.key is not None}
        by_key = defaultdict(list)
        for node in nodes:
            by_key[node.key].append(node)
        for way, near, far in ((FORWARD, "source", "target"), (REVERSE, "target", "source")):
            if direction not in (BOTH, way):
                continue
            tests = [db.among(Sql("dataset_id"), self.keys), db.among(Sql(near), keys)]
            tests += [db.among(Sql("type"), types)] if types else []
            query = f"SELECT id, dataset_id, {near}, {far}, type, name FROM entities_relation"
            rows = db.rows(
                sql(query + " WHERE {} LIMIT {}", all_of(tests), MAX_STEPS + 1), self.deadline
            )
            _check_size(rows)
            meant = self._resolve({(row[1], end) for row in rows for end in row[2:4]})
            for _id, dataset_id, here, there, code, name in sorted(rows):
                for node in by_key[here]:
                    if node.dataset_id == dataset_id or node in meant[dataset_id, here]:
                        yield from (
                            (node, Edge(code, way, name, to)) for to in meant[dataset_id, there]
                        )

    def _sharing(self, nodes: set[Node]) -> Iterator[tuple[Node, Edge]]:
        keys = {node.key for node in nodes if node.key is not None}
        for found in [self._find(dataset_id, keys) for dataset_id in self.keys]:
            for node in nodes:
                for other in found.get(node.key or "", ()):
                    yield node, Edge(SAME_VALUE, FORWARD, self.field, other)

    def walk(self, origins: list[Node], types: list[str], direction: int, depth: int) -> list[Step]:
        """For each origin, every entity in reach: at its least depth, once for each way there."""
        steps: list[Step] = []
        depths = {(origin, origin): 0 for origin in origins}
        listed: set[tuple[Any, ...]] = set()
        frontier = list(depths)
        for level in range(1, depth + 1):
            nodes = {node for _origin, node in frontier}
            edges = defaultdict(list)
            pairs = list(self._edges(nodes, types, direction))
            if self.field and level == 1 and (not types or SAME_VALUE.lower() in types):
                pairs += self._sharing(nodes)
            for node, edge in pairs:
                edges[node].append(edge)
            reached = []
            for origin, node in frontier:
                for edge in edges[node]:
                    if (origin, edge.to) not in depths:
                        depths[origin, edge.to] = level
                        reached.append((origin, edge.to))
                    # Neighbours adjoin each other, which is one relation and not two.
                    way = (origin, edge.to, edge.type, edge.type == ADJOINS or edge.direction)
                    if depths[origin, edge.to] == level and way not in listed:
                        listed.add(way)
                        steps.append(Step(origin, node, edge, level))
                _check_size(steps)
            if not (frontier := reached):
                break
        return steps


def _numbers(texts: Iterable[str]) -> list[Any]:
    numbers: list[Any] = []
    for text in texts:
        with suppress(ValueError):
            if abs(float(text)) < 2**63:
                numbers.append(int(text) if text.lstrip("-").isdecimal() else float(text))
    return numbers if all(type(each) is int for each in numbers) else list(map(float, numbers))


def _check_size(found: Sequence[object]) -> None:
    if len(found) > MAX_STEPS:
        message = _("More than %d relations are in reach. Lower depth, or name a relationType.")
        raise BadRequest(message % MAX_STEPS)

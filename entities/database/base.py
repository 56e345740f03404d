"""What each database supplies. In conditions, the table of entities is called `e`.

Each dataset has a box index and a text index in tables of its own, built after its rows are
loaded. That is several times faster than growing shared ones, and they are dropped in an instant.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from django.db import connection
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from entities.database.sql import Sql, all_of, any_of, joined, sql
from realscene_core.crs import Bounds, Floats
from realscene_core.errors import TooSlow as TooSlow

Row = tuple[Any, ...]


class Boxes(NamedTuple):
    ids: NDArray[np.int64]
    bounds: Floats
    """West, south, east and north of each entity."""
    prominence: Floats


class TextBlock(NamedTuple):
    """The searchable text of some consecutive entities, in lower case."""

    number: int
    text: str
    grams: list[str]
    """Its characters beyond ASCII, singly and in pairs: words too short for trigrams."""


class Database:
    def execute(self, statement: Sql | str) -> None:
        with connection.cursor() as cursor:
            cursor.execute(*((statement,) if isinstance(statement, str) else statement))

    def rows(self, query: Sql, deadline: float | None = None) -> list[Row]:
        """Raises TooSlow once `time.monotonic()` passes the deadline."""
        raise NotImplementedError

    def few_rows(
        self, columns: Sequence[Sql], rest: Sql, deadline: float | None, with_geometry: bool = False
    ) -> Sequence[Sequence[Any]]:
        """`rows` for a reply's worth of text and integers, each followed by WKB if asked."""
        selected = [*columns, Sql("e.geometry")] if with_geometry else columns
        return self.rows(sql("SELECT {} {}", joined(", ", selected), rest), deadline)

    def insert(self, table: str, columns: Sequence[str], rows: Iterable[Row]) -> None:
        raise NotImplementedError

    def analyse(self) -> None:
        """Let the planner know of many new rows."""

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Around a bulk import."""
        yield

    def pause(self) -> None:
        """Between the transactions of a long write, let other writers in."""

    def among(self, value: Sql, values: Iterable[Any]) -> Sql:
        raise NotImplementedError

    def every(self, conditions: list[Sql]) -> Sql:
        """AND, for conditions that may themselves be nested deep."""
        return all_of(conditions)

    def some(self, conditions: list[Sql]) -> Sql:
        """OR, likewise."""
        return any_of(conditions)

    def reusing(self, value: Sql, use: Callable[[Sql], Sql]) -> Sql:
        """`use(value)`, where that compares the value several times, with it worked out once."""
        return use(value)

    def step(self, steps: list[Sql], part: Sql) -> Sql:
        """What stands for a part of a deep expression, which may be set aside in `steps`."""
        return part

    def after_steps(self, steps: list[Sql], expression: Sql) -> Sql:
        """An expression, with the parts that were set aside."""
        return expression

    def listed(self, numbers: list[int]) -> Sql:
        """Selects these as `number`."""
        raise NotImplementedError

    def members(self, json_text: Sql) -> Sql:
        """Selects the members of a JSON array."""
        raise NotImplementedError

    def with_id_in(self, query: Sql) -> Sql:
        """A condition that leads the database from the query's ids to the entities."""
        raise NotImplementedError

    def time_text(self, column: str) -> Sql:
        """A time column as `YYYY-MM-DD HH:MM:SS` in UTC."""
        raise NotImplementedError

    def shifted(self, time_text: Sql, seconds: int) -> Sql:
        raise NotImplementedError

    def json_text(self, column: str) -> Sql:
        raise NotImplementedError

    def attribute(self, name: str, kind: str) -> Sql:
        """An entity's attribute as a "number", a "boolean" or "text"."""
        raise NotImplementedError

    def by_code_point(self, text: Sql) -> Sql:
        """Text that compares and sorts alike in every locale."""
        raise NotImplementedError

    def lower(self, text: Sql) -> Sql:
        raise NotImplementedError

    def unaccented(self, text: Sql) -> Sql:
        raise NotImplementedError

    def holds(self, text: Sql, word: str) -> Sql:
        """Whether the text holds this lower-case word, in any case."""
        raise NotImplementedError

    def like(self, text: Sql, pattern: str) -> Sql:
        """LIKE that heeds case, with the backslash as its escape."""
        raise NotImplementedError

    def arithmetic(self, operator: str, left: Sql, right: Sql) -> Sql:
        """One of CQL2's + - * / % ^ div, which is NULL where it has no value."""
        raise NotImplementedError

    def relates(self, predicate: str, shape: BaseGeometry, by_root: bool = False) -> Sql:
        """`predicate(shape, entity)`, for one of shapely's binary predicates.

        `by_root` takes only the highest dimension of an entity that is a mixed collection.
        """
        raise NotImplementedError

    def build_box_index(self, dataset_id: int, boxes: Boxes) -> None:
        """Index boxes that come in an order which keeps neighbours together."""
        raise NotImplementedError

    def put_box(
        self, dataset_id: int, entity_id: int, bounds: Bounds | None, prominence: float
    ) -> None:
        raise NotImplementedError

    def boxes_in(self, dataset_id: int, bounds: Bounds, prominence: float | None = None) -> Sql:
        """Selects `id` and `prominence`, for boxes that meet these bounds or very nearly do."""
        raise NotImplementedError

    def build_text_index(self, dataset_id: int, batches: Iterable[list[TextBlock]]) -> None:
        raise NotImplementedError

    def put_text(self, dataset_id: int, block: TextBlock) -> None:
        raise NotImplementedError

    def blocks_with(self, dataset_id: int, pieces: list[str], grams: list[str]) -> Sql:
        """Selects the `number` of blocks that have all these grams and pieces of ASCII text."""
        raise NotImplementedError

    def drop_indexes(self, dataset_id: int) -> None:
        for table in (box_table(dataset_id), text_table(dataset_id)):
            self.execute(f"DROP TABLE IF EXISTS {table}")


def box_table(dataset_id: int) -> str:
    return f"entities_boxes_{dataset_id:d}"


def text_table(dataset_id: int) -> str:
    return f"entities_text_{dataset_id:d}"

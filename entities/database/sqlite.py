"""SQLite: an R*Tree and shapely for geometry, FTS5's trigrams for text."""

import math
import operator
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from hashlib import blake2b
from itertools import chain, islice
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import orjson
import shapely
from django.db import OperationalError, connection, transaction
from django.db.backends.signals import connection_created
from django.dispatch import receiver
from shapely.geometry.base import BaseGeometry

from entities.database import rtree
from entities.database.base import Boxes, Database, Row, TextBlock, TooSlow, box_table, text_table
from entities.database.sql import Sql, all_of, any_of, joined, sql
from entities.solids import root
from entities.words import unaccented
from realscene_core.crs import Bounds
from realscene_core.errors import TooComplex

_STEPS_BETWEEN_CHECKS = 20_000
_LOADING_CACHE_KB = 128_000
# A waiting writer looks at the lock every 100 ms.
_PAUSE_SECONDS, _SECONDS_BETWEEN_PAUSES = 0.11, 1.5
_ROWS_PER_INSERT = 250
_LONGEST_CHAIN = 3
# SQLite's own default. Compiling takes time by its square, and cannot be interrupted.
_MOST_PARAMETERS = 32_766
_PADDING = "\x01"
_BELOW_ANY_PROMINENCE = -2.0
_OPERATORS: dict[str, Callable[[float, float], float]] = {
    "%": math.fmod,
    "^": math.pow,
    "/": operator.truediv,
    "div": lambda left, right: float(math.trunc(left / right)),
}


class _Test:
    """A predicate with its prepared geometry, which SQL passes to `entity_relates` by number."""

    living: WeakValueDictionary[int, "_Test"] = WeakValueDictionary()

    def __init__(self, predicate: str, shape: BaseGeometry) -> None:
        self.predicate, self.shape = getattr(shapely, predicate), shape
        shapely.prepare(shape)
        self.living[id(self)] = self

    def __conform__(self, protocol: object) -> int:
        return id(self)

    def __repr__(self) -> str:
        return self.predicate.__name__ + blake2b(shapely.to_wkb(self.shape)).hexdigest()


class _Running(threading.local):
    deadline = math.inf


_running = _Running()


def _is_late() -> bool:
    return time.monotonic() > _running.deadline


def _relates(number: int, wkb: bytes | None, by_root: bool) -> bool | None:
    if wkb is None:
        return None
    # To SQLite this is one step, however long it takes.
    if _is_late():
        raise TimeoutError
    test, entity = _Test.living[number], shapely.from_wkb(wkb)
    return bool(test.predicate(test.shape, root(entity) if by_root else entity))


def _calculate(name: str, left: float | None, right: float | None) -> float | None:
    try:
        if type(left) is int and type(right) is int and name != "^":
            # Codes have more digits than a float holds.
            quotient = abs(left) // abs(right) * (1 if (left < 0) == (right < 0) else -1)
            rest = left - quotient * right
            if quotient < 2**63 and (name != "/" or not rest):
                return rest if name == "%" else quotient
        return None if left is None or right is None else _OPERATORS[name](left, right)
    except (ArithmeticError, ValueError):
        return None


def _add_functions(database: Any) -> None:
    add = database.create_function
    add("entity_relates", 3, _relates)
    add("entity_calculate", 3, _calculate, deterministic=True)
    add("entity_lower", 1, lambda text: text and text.lower(), deterministic=True)
    add("entity_unaccented", 1, lambda text: text and unaccented(text), deterministic=True)


@receiver(connection_created)
def _on_connection(connection: Any, **kwargs: Any) -> None:
    _add_functions(connection.connection)


class Sqlite(Database):
    def __init__(self) -> None:
        self._paused = 0.0

    def rows(self, query: Sql, deadline: float | None = None) -> list[Row]:
        with connection.cursor() as cursor:
            if deadline is None:
                return list(cursor.execute(*query).fetchall())
            if time.monotonic() > deadline:
                raise TooSlow
            if len(query.params) > _MOST_PARAMETERS:
                raise TooComplex
            watch = connection.connection.set_progress_handler
            watch(_is_late, _STEPS_BETWEEN_CHECKS)
            _running.deadline = deadline
            try:
                return list(cursor.execute(*query).fetchall())
            except OperationalError:
                if _is_late():
                    raise TooSlow from None
                raise
            finally:
                _running.deadline = math.inf
                watch(None, 0)

    def few_rows(
        self, columns: Sequence[Sql], rest: Sql, deadline: float | None, with_geometry: bool = False
    ) -> Sequence[Sequence[Any]]:
        """Python gives up its lock for every value that it fetches, so all come as one."""
        selected = [*columns, Sql("hex(e.geometry)")] if with_geometry else columns
        query = "SELECT group_concat(line) FROM (SELECT json_array({}) AS line {})"
        [(text,)] = self.rows(sql(query, joined(", ", selected), rest), deadline)
        rows: list[list[Any]] = orjson.loads(f"[{text or ''}]")
        for row in rows if with_geometry else ():
            row[-1] = bytes.fromhex(row[-1]) or None
        return rows

    def insert(self, table: str, columns: Sequence[str], rows: Iterable[Row]) -> None:
        """Binding values takes most of the time, so one that all rows share is bound once."""
        by_name = dict(zip(columns, zip(*rows, strict=True), strict=False))
        if not by_name:
            return
        shared = {name: by_name[name][0] for name in columns[1:] if _is_constant(by_name[name])}
        varying = [name for name in columns if name not in shared]
        start = (
            f"INSERT INTO {table} ({', '.join([*shared, *varying])}) SELECT {'?, ' * len(shared)}"
        )
        marks = f"({', '.join('?' * len(varying))})"
        own = zip(*(by_name[name] for name in varying), strict=True)
        with transaction.atomic(savepoint=False), connection.wrap_database_errors:
            while part := list(islice(own, _ROWS_PER_INSERT)):
                statement = f"{start}* FROM (VALUES {', '.join([marks] * len(part))})"
                connection.connection.execute(statement, [*shared.values(), *chain(*part)])

    def _write(self, statement: str, rows: Iterable[Row]) -> None:
        with transaction.atomic(savepoint=False), connection.cursor() as cursor:
            cursor.executemany(statement, rows)  # type: ignore[arg-type]

    @contextmanager
    def loading(self) -> Iterator[None]:
        [(usual,)] = self.rows(Sql("PRAGMA cache_size"))
        self.execute(f"PRAGMA cache_size = -{_LOADING_CACHE_KB}")
        self._paused = time.monotonic()
        try:
            yield
        finally:
            connection.connection.execute(f"PRAGMA cache_size = {usual}")

    def pause(self) -> None:
        due = time.monotonic() - self._paused > _SECONDS_BETWEEN_PAUSES
        if due and not connection.in_atomic_block:
            time.sleep(_PAUSE_SECONDS)
            self._paused = time.monotonic()

    def among(self, value: Sql, values: Iterable[Any]) -> Sql:
        listed = orjson.dumps(list(values)).decode()
        return sql("{} IN (SELECT value FROM json_each({}))", value, listed)

    def every(self, conditions: list[Sql]) -> Sql:
        """Each link of a chain counts towards SQLite's limit on depth; a list counts once."""
        if len(conditions) <= _LONGEST_CHAIN:
            return all_of(conditions)
        return sql("(0 NOT IN ({}))", joined(", ", conditions))

    def some(self, conditions: list[Sql]) -> Sql:
        if len(conditions) <= _LONGEST_CHAIN:
            return any_of(conditions)
        return sql("(1 IN ({}))", joined(", ", conditions))

    def step(self, steps: list[Sql], part: Sql) -> Sql:
        """Before 3.46, SQLite's parser has room for about 20 levels of brackets."""
        name = f"step{len(steps)}"
        steps.append(sql(f"{name}(result) AS (SELECT {{}})", part))
        return Sql(f"(SELECT result FROM {name})")

    def after_steps(self, steps: list[Sql], expression: Sql) -> Sql:
        return sql("(WITH {} SELECT {})", joined(", ", steps), expression) if steps else expression

    def listed(self, numbers: list[int]) -> Sql:
        return sql("SELECT value AS number FROM json_each({})", orjson.dumps(numbers).decode())

    def members(self, json_text: Sql) -> Sql:
        return sql("SELECT value FROM json_each({}) WHERE typeof(key) = 'integer'", json_text)

    def with_id_in(self, query: Sql) -> Sql:
        return sql("e.id IN ({})", query)

    def time_text(self, column: str) -> Sql:
        return Sql(f"substr({column}, 1, 19)")

    def shifted(self, time_text: Sql, seconds: int) -> Sql:
        return sql("datetime({}, {})", time_text, f"{seconds:+d} seconds")

    def json_text(self, column: str) -> Sql:
        return Sql(column)

    def attribute(self, name: str, kind: str) -> Sql:
        value = sql("json_extract(e.attributes, {})", f'$."{name}"')
        return sql("CAST({} AS TEXT)", value) if kind == "text" else value

    def by_code_point(self, text: Sql) -> Sql:
        return text

    def lower(self, text: Sql) -> Sql:
        return sql("entity_lower({})", text)

    def unaccented(self, text: Sql) -> Sql:
        return sql("entity_unaccented({})", text)

    def holds(self, text: Sql, word: str) -> Sql:
        # SQLite's own lower() is much faster, but knows only ASCII.
        if any(letter != letter.upper() for letter in word if not letter.isascii()):
            text = self.lower(text)
        elif word != word.upper():
            text = sql("lower({})", text)
        return sql("instr({}, {}) > 0", text, word)

    def like(self, text: Sql, pattern: str) -> Sql:
        def translate(match: re.Match[str]) -> str:
            character = match[0][-1]
            literal = f"[{character}]" if character in "*?[" else character
            return {"%": "*", "_": "?"}.get(match[0], literal)

        return sql("{} GLOB {}", text, re.sub(r"\\.|[%_*?\[]", translate, pattern, flags=re.DOTALL))

    def arithmetic(self, operator: str, left: Sql, right: Sql) -> Sql:
        if operator in _OPERATORS:
            return sql("entity_calculate({}, {}, {})", operator, left, right)
        return sql(f"({{}} {operator} {{}})", left, right)

    def relates(self, predicate: str, shape: BaseGeometry, by_root: bool = False) -> Sql:
        return sql("entity_relates({}, e.geometry, {})", _Test(predicate, shape), by_root)

    def build_box_index(self, dataset_id: int, boxes: Boxes) -> None:
        table = box_table(dataset_id)
        columns = "id, west, east, south, north, base, prominence"
        self.execute(f"CREATE VIRTUAL TABLE {table} USING rtree({columns})")
        [(size,)] = self.rows(Sql(f"SELECT length(data) FROM {table}_node"))
        base = np.full(len(boxes.ids), _BELOW_ANY_PROMINENCE)
        lows = np.column_stack([boxes.bounds[:, :2], base])
        highs = np.column_stack([boxes.bounds[:, 2:], boxes.prominence])
        for statement, rows in rtree.statements(table, size, boxes.ids, lows, highs):
            self._write(statement, rows)
            self.pause()

    def put_box(
        self, dataset_id: int, entity_id: int, bounds: Bounds | None, prominence: float
    ) -> None:
        table = box_table(dataset_id)
        self.execute(sql(f"DELETE FROM {table} WHERE id = {{}}", entity_id))
        if bounds:
            west, south, east, north = bounds
            row = (entity_id, west, east, south, north, _BELOW_ANY_PROMINENCE, prominence)
            self.execute(Sql(f"INSERT INTO {table} VALUES (%s, %s, %s, %s, %s, %s, %s)", row))

    def boxes_in(self, dataset_id: int, bounds: Bounds, prominence: float | None = None) -> Sql:
        meets = "east >= {} AND north >= {} AND west <= {} AND south <= {}"
        query = sql(f"SELECT id, prominence FROM {box_table(dataset_id)} WHERE {meets}", *bounds)
        return query if prominence is None else sql("{} AND prominence >= {}", query, prominence)

    def build_text_index(self, dataset_id: int, batches: Iterable[list[TextBlock]]) -> None:
        options = "tokenize = 'trigram case_sensitive 1', columnsize = 0"
        table = text_table(dataset_id)
        self.execute(f"CREATE VIRTUAL TABLE {table} USING fts5(text, {options})")
        # Fewer and larger segments are merged less often.
        settings = [("automerge", 16), ("crisismerge", 64), ("hashsize", 32 << 20)]
        self._write(f"INSERT INTO {table} ({table}, rank) VALUES (%s, %s)", settings)
        for blocks in batches:
            self.insert(table, ("rowid", "text"), list(map(_text_row, blocks)))
            self.pause()

    def put_text(self, dataset_id: int, block: TextBlock) -> None:
        statement = f"INSERT OR REPLACE INTO {text_table(dataset_id)} (rowid, text) VALUES (%s, %s)"
        self.execute(Sql(statement, _text_row(block)))

    def blocks_with(self, dataset_id: int, pieces: list[str], grams: list[str]) -> Sql:
        phrases = (*pieces, *map(_as_trigram, grams))
        wanted = " ".join('"' + phrase.replace('"', '""') + '"' for phrase in phrases)
        table = text_table(dataset_id)
        return sql(f"SELECT rowid AS number FROM {table} WHERE {table} MATCH {{}}", wanted)


def _is_constant(values: tuple[Any, ...]) -> bool:
    return values[0] == values[-1] and values.count(values[0]) == len(values)


def _as_trigram(gram: str) -> str:
    return gram.ljust(3, _PADDING)


def _text_row(block: TextBlock) -> Row:
    return block.number, block.text + "".join(map(_as_trigram, block.grams))

"""PostgreSQL: PostGIS for geometry, pg_trgm for text."""

import re
import struct
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import shapely
from django.db import DataError, OperationalError, connection, transaction
from django.utils.translation import gettext as _
from psycopg.errors import QueryCanceled
from shapely.geometry.base import BaseGeometry

from entities.database.base import Boxes, Database, Row, TextBlock, TooSlow, box_table, text_table
from entities.database.sql import Sql, sql
from entities.words import ACCENTS
from realscene_core.crs import Bounds
from realscene_core.errors import BadRequest

_TIME_FORMAT = "'YYYY-MM-DD HH24:MI:SS'"
_DIAGONAL = struct.Struct("<BII4d")
_BATCH = 100_000
# Without OFFSET 0, the planner copies an operand for each use: an exponential cost when nested.
_OPERATORS = {
    "/": "({}::numeric / NULLIF({}::numeric, 0))",
    "%": "mod({}::numeric, NULLIF({}::numeric, 0))",
    "div": "div({}::numeric, NULLIF({}::numeric, 0))",
    "^": (
        "(SELECT power(a, b) FROM (SELECT {}::float8, {}::float8 OFFSET 0) AS operands(a, b)"
        " WHERE a > 0 OR (a = 0 AND b >= 0) OR (a < 0 AND b = trunc(b)))"
    ),
}


class Postgres(Database):
    def rows(self, query: Sql, deadline: float | None = None) -> list[Row]:
        # Compiling a query takes longer than ours run, and one round trip serves the settings too.
        limit = 0 if deadline is None else max(int((deadline - time.monotonic()) * 1000), 1)
        settings = f"SET LOCAL jit = off; SET LOCAL statement_timeout = {limit}; "
        with connection.cursor() as cursor:
            try:
                cursor.execute(settings + query.text, query.params)
            except OperationalError as error:
                if isinstance(error.__cause__, QueryCanceled):
                    raise TooSlow from None
                raise
            except DataError:
                raise BadRequest(_("A value in the query is out of range.")) from None
            return list(cursor.cursor.set_result(-1).fetchall())

    def insert(self, table: str, columns: Sequence[str], rows: Iterable[Row]) -> None:
        statement = f"COPY {table} ({', '.join(columns)}) FROM STDIN"
        with (
            connection.wrap_database_errors,
            connection.cursor() as cursor,
            cursor.copy(statement) as copy,
        ):
            for row in rows:
                copy.write_row(row)

    def analyse(self) -> None:
        self.execute("ANALYZE entities_entity (id, dataset_id, class_code, status)")
        self.execute("ANALYZE entities_primitive (id, entity_id)")
        self.execute("ANALYZE entities_relation")

    def among(self, value: Sql, values: Iterable[Any]) -> Sql:
        return sql("{} = ANY({})", value, list(values))

    def reusing(self, value: Sql, use: Callable[[Sql], Sql]) -> Sql:
        return sql("(SELECT {} FROM (SELECT {} OFFSET 0) AS held(v))", use(Sql("held.v")), value)

    def listed(self, numbers: list[int]) -> Sql:
        return sql("SELECT unnest({}::bigint[]) AS number", numbers)

    def members(self, json_text: Sql) -> Sql:
        return sql("SELECT jsonb_path_query(({})::jsonb, 'strict $[*]', silent => true)", json_text)

    def with_id_in(self, query: Sql) -> Sql:
        return sql("e.id = ANY(ARRAY({}))", query)

    def time_text(self, column: str) -> Sql:
        return Sql(f"to_char({column} AT TIME ZONE 'UTC', {_TIME_FORMAT})")

    def shifted(self, time_text: Sql, seconds: int) -> Sql:
        template = f"to_char(({{}})::timestamp + {{}} * interval '1 second', {_TIME_FORMAT})"
        return sql(template, time_text, seconds)

    def json_text(self, column: str) -> Sql:
        return Sql(f"{column}::text")

    def attribute(self, name: str, kind: str) -> Sql:
        cast = {"number": "::numeric", "boolean": "::boolean", "text": ""}[kind]
        return sql(f"(e.attributes ->> {{}}){cast}", name)

    def by_code_point(self, text: Sql) -> Sql:
        return sql('({} COLLATE "C")', text)

    def lower(self, text: Sql) -> Sql:
        return sql('lower(({}) COLLATE "default")', text)

    def unaccented(self, text: Sql) -> Sql:
        return sql("normalize(regexp_replace(normalize({}, NFD), {}, '', 'g'))", text, ACCENTS)

    def holds(self, text: Sql, word: str) -> Sql:
        return sql("strpos({}, {}) > 0", text if word == word.upper() else self.lower(text), word)

    def like(self, text: Sql, pattern: str) -> Sql:
        return sql("{} LIKE {}", text, pattern)

    def arithmetic(self, operator: str, left: Sql, right: Sql) -> Sql:
        template = _OPERATORS.get(operator, f"({{}}::numeric {operator} {{}}::numeric)")
        return sql(template, sql("({})", left), sql("({})", right))

    def relates(self, predicate: str, shape: BaseGeometry, by_root: bool = False) -> Sql:
        entity = "ST_GeomFromWKB(e.geometry)"
        entity = f"ST_CollectionExtract({entity})" if by_root else entity
        return sql(f"ST_{predicate}(ST_GeomFromWKB({{}}), {entity})", shapely.to_wkb(shape))

    def build_box_index(self, dataset_id: int, boxes: Boxes) -> None:
        table = box_table(dataset_id)
        self.execute(f"CREATE TABLE {table} (id bigint, prominence float8, box geometry)")
        for start in range(0, len(boxes.ids), _BATCH):
            ids, bounds, prominence = (part[start : start + _BATCH].tolist() for part in boxes)
            rows = zip(ids, prominence, map(_diagonal, bounds), strict=True)
            self.insert(table, ("id", "prominence", "box"), rows)
        self._index(table, "USING gist (box)", "(prominence)")

    def _index(self, table: str, *indexes: str) -> None:
        with transaction.atomic():
            self.execute("SET LOCAL maintenance_work_mem = '256MB'")
            for index in indexes:
                self.execute(f"CREATE INDEX ON {table} {index}")
            self.execute(f"ANALYZE {table}")

    def put_box(
        self, dataset_id: int, entity_id: int, bounds: Bounds | None, prominence: float
    ) -> None:
        table = box_table(dataset_id)
        self.execute(sql(f"DELETE FROM {table} WHERE id = {{}}", entity_id))
        if bounds:
            row = (entity_id, prominence, _diagonal(bounds))
            self.insert(table, ("id", "prominence", "box"), [row])

    def boxes_in(self, dataset_id: int, bounds: Bounds, prominence: float | None = None) -> Sql:
        meets = sql("box && {}::geometry", _diagonal(bounds))
        query = sql(f"SELECT id, prominence FROM {box_table(dataset_id)} WHERE {{}}", meets)
        return query if prominence is None else sql("{} AND prominence >= {}", query, prominence)

    def build_text_index(self, dataset_id: int, batches: Iterable[list[TextBlock]]) -> None:
        table = text_table(dataset_id)
        columns = 'number bigint PRIMARY KEY, text text, grams text[] COLLATE "C"'
        self.execute(f"CREATE TABLE {table} ({columns})")
        # Blocks stay whole and uncompressed, and their statistics would cost more than they tell.
        settings = "ALTER text SET STATISTICS 0, ALTER grams SET STATISTICS 0"
        self.execute(f"ALTER TABLE {table} SET (toast_tuple_target = 8160), {settings}")
        for blocks in batches:
            self.insert(table, TextBlock._fields, blocks)
        self._index(table, "USING gin (text gin_trgm_ops, grams)")

    def put_text(self, dataset_id: int, block: TextBlock) -> None:
        table = text_table(dataset_id)
        self.execute(sql(f"DELETE FROM {table} WHERE number = {{}}", block.number))
        self.insert(table, TextBlock._fields, [block])

    def blocks_with(self, dataset_id: int, pieces: list[str], grams: list[str]) -> Sql:
        query = Sql(f"SELECT number FROM {text_table(dataset_id)} WHERE true")
        for piece in pieces:
            query = sql(
                "{} AND text LIKE {}", query, "%" + re.sub(r"[\\%_]", r"\\\g<0>", piece) + "%"
            )
        return sql("{} AND grams @> {}::text[]", query, grams) if grams else query


def _diagonal(bounds: Sequence[float]) -> str:
    """The smallest geometry that has this box: a line, as hexadecimal WKB."""
    return _DIAGONAL.pack(1, 2, 2, *bounds).hex()

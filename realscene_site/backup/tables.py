"""Copy the database's rows to and from lines of JSON, which mean the same on every database."""

import base64
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import orjson
from django.apps.registry import Apps
from django.core.management.color import no_style
from django.db import connection, models, transaction

Model = type[models.Model]
_BATCH = 2000


def stored_models(apps: Apps) -> dict[str, Model]:
    return {
        model._meta.label_lower: model
        for model in apps.get_models(include_auto_created=True)
        if model._meta.managed and not model._meta.proxy and model._meta.app_label != "sessions"
    }


def _columns(model: Model) -> list[Any]:
    return [field for field in model._meta.local_concrete_fields if not field.generated]


@contextmanager
def one_moment() -> Iterator[None]:
    """Reads inside see the database as it is now, and hold up no writer."""
    connection.ensure_connection()
    if connection.vendor == "sqlite":
        connection.transaction_mode = "DEFERRED"  # type: ignore[attr-defined]
    try:
        with transaction.atomic(), connection.cursor() as cursor:
            if connection.vendor == "postgresql":
                cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            yield
    finally:
        connection.close()


def dump(model: Model) -> Iterator[bytes]:
    """A line of column names, then a line for each row."""
    columns = _columns(model)
    names = [field.attname for field in columns]
    floats = [i for i, field in enumerate(columns) if isinstance(field, models.FloatField)]
    yield orjson.dumps(names) + b"\n"
    for row in model._base_manager.order_by().values_list(*names).iterator(_BATCH):
        values = list(row)
        for index in floats:
            if values[index] is not None and not math.isfinite(values[index]):
                values[index] = str(values[index])
        yield orjson.dumps(values, default=_as_text, option=orjson.OPT_APPEND_NEWLINE)


def _as_text(value: Any) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes | memoryview) else str(value)


def empty(tables: Iterable[Model]) -> None:
    with connection.cursor() as cursor:
        for model in tables:
            cursor.execute(f"DELETE FROM {connection.ops.quote_name(model._meta.db_table)}")


def load(model: Model, lines: Iterator[bytes]) -> None:
    """Plain INSERTs, since saving would renew timestamps and send signals."""
    by_name = {field.attname: field for field in _columns(model)}
    columns = [by_name[name] for name in orjson.loads(next(lines))]
    readers = [_reader(field) for field in columns]
    quoted = connection.ops.quote_name
    statement = "INSERT INTO {} ({}) VALUES ({})".format(
        quoted(model._meta.db_table),
        ", ".join(quoted(field.column) for field in columns),
        ", ".join(["%s"] * len(columns)),
    )
    with connection.cursor() as cursor:
        while batch := list(map(orjson.loads, islice(lines, _BATCH))):
            rows = [[read(each) for read, each in zip(readers, row, strict=True)] for row in batch]
            cursor.executemany(statement, rows)
        for reset in connection.ops.sequence_reset_sql(no_style(), [model]):
            cursor.execute(reset)


def _reader(field: Any) -> Callable[[Any], Any]:
    database = transaction.get_connection()
    return lambda value: field.get_db_prep_save(field.to_python(value), database)

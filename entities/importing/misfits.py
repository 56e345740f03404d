"""A GeoPackage's values that do not fit their field's type.

SQLite lets any program write them, and GDAL makes 12 of "12A" and 1970 of Excel's 43831.
"""

import re
import sqlite3
from contextlib import closing, suppress
from typing import Any

from django.utils.translation import gettext as _

from entities import schema
from entities.importing import definitions, values
from entities.importing.tables import Chunk, Table
from realscene_core.errors import excerpt
from realscene_core.text import decode

_TESTS = {
    r"(?:TINY|SMALL|MEDIUM)?INT(?:EGER)?|BOOLEAN": "typeof({}) IN ('text', 'real')",
    r"REAL|DOUBLE|FLOAT": "typeof({}) = 'text'",
    r"DATE|DATETIME": "{} NOT GLOB '[0-9][0-9][0-9][0-9]-[01][0-9]-[0-3][0-9]*'",
}


def quoted(name: str) -> str:
    return '"{}"'.format(name.replace('"', '""'))


def restore(chunk: Chunk, table: Table, columns: dict[str, str], keys: list[int]) -> None:
    """`columns` are the chunk's by field, and `keys` those of its rows."""
    indexes = {key: index for index, key in enumerate(keys)}
    # A view has no rowid, and is left to GDAL.
    with suppress(sqlite3.Error), closing(definitions.geopackage(table.file)) as package:
        package.text_factory = decode
        declared = package.execute("SELECT name, type FROM pragma_table_info(?)", [table.name])
        tests = {
            (field, kind.upper()): test.format(quoted(field))
            for field, kind in declared
            for pattern, test in _TESTS.items()
            if field in columns and re.fullmatch(pattern, kind.upper())
        }
        cases = (
            f"CASE WHEN {test} THEN {quoted(field)} END" for (field, _k), test in tests.items()
        )
        query = (
            f"SELECT rowid, {', '.join(cases)} FROM {quoted(table.name)} "
            f"WHERE rowid BETWEEN ? AND ? AND 1 IN ({', '.join(tests.values())})"
        )
        for key, *cells in package.execute(query, (min(keys), max(keys))) if tests else ():
            for (field, kind), stored in zip(tests, cells, strict=True):
                if key in indexes and not isinstance(stored, bytes | None):
                    _put(chunk, columns[field], indexes[key], kind, values.storable(stored))


def _put(chunk: Chunk, column: str, index: int, kind: str, stored: Any) -> None:
    text = values.as_text(stored)
    if not text or values.is_blank_mark(text):
        stored, note = None, values.left_blank(column, text)
    else:
        found = values.type_of([stored])
        if kind.startswith("DATE"):
            with suppress(ValueError):
                wanted = schema.DATE if kind == "DATE" else chunk.types[column]
                wanted = wanted if wanted in schema.TIMES else schema.TIME
                stored, found = values.stored_time(text, wanted), wanted
        chunk.types[column] = schema.wider(chunk.types[column], found)
        message = _("%(stored)s does not fit the field's type, and is read as %(value)s.")
        note = f"{column}: {message % {'stored': excerpt(text), 'value': excerpt(stored)}}"
    chunk.columns[column][index] = stored
    chunk.notes.append((index, note))

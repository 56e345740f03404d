"""Tell the type of a column from its values, and read values as people write them."""

import math
import re
from collections.abc import Iterable
from datetime import date, datetime, time
from functools import lru_cache, reduce
from typing import Any

import orjson

from entities.schema import BOOLEAN, DATE, DOUBLE, INTEGER, JSON, TEXT, TIME, TIMES, wider
from entities.store import utc_text
from realscene_core.times import format_time, parse_time

_TYPES = {bool: BOOLEAN, int: INTEGER, float: DOUBLE, str: TEXT, list: JSON, dict: JSON}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.0+)?)?(Z|[+-]\d\d:?\d\d)?)?")
_YEAR = re.compile(r"(\d{4})(?:年|[-/.年](\d{1,2})月?)?")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})(.*)")
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_LARGEST = 2**63 - 1


def as_text(value: Any) -> str:
    """A code stored as the number 230101.0 is "230101"."""
    if type(value) is str:
        return value.strip()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else orjson.dumps(value).decode()


def storable(value: Any) -> Any:
    """A JSON value without what the databases refuse: NUL, half characters, NaN, huge integers."""
    if isinstance(value, str):
        return value if value.isprintable() else _UNSTORABLE.sub("", value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int):
        return value if abs(value) <= _LARGEST else str(value)
    if isinstance(value, list):
        return [storable(member) for member in value]
    if isinstance(value, dict):
        return {storable(key): storable(member) for key, member in value.items()}
    return value


def type_of(values: Iterable[Any]) -> str:
    return reduce(wider, (_TYPES.get(kind, "") for kind in set(map(type, values))), "")


def typed(values: list[Any]) -> tuple[str, list[Any]]:
    """The type and the stored form of a column from JSON, where ISO text stands for times."""
    values = [storable(value) for value in values]
    found = type_of(values)
    if found == TEXT and all(type(v) is str and _ISO.fullmatch(v) for v in values if v is not None):
        found = DATE if all(len(value) == 10 for value in values if value) else TIME
        try:
            return found, [value and stored_time(value, found) for value in values]
        except ValueError:
            return TEXT, values
    return found, values


def read_time(value: Any) -> datetime:
    """`parse_time`, and also a year or month alone, and a day that cannot be taken for a month."""
    if isinstance(value, date):
        value = (
            value if isinstance(value, datetime) else datetime.combine(value, time())
        ).isoformat()
    text = as_text(value)
    if match := _YEAR.fullmatch(text):
        text = f"{match[1]}-{match[2] or 1}-1"
    elif match := _YEAR_LAST.fullmatch(text):
        month, day = sorted(map(int, match.group(1, 2)))
        if day <= 12 and day != month:
            raise ValueError(text)
        text = f"{match[3]}-{month}-{day}{match[4]}"
    return parse_time(text)


@lru_cache(maxsize=4096)
def stored_time(value: Any, field_type: str) -> str:
    """An attribute's time, on the site's clock."""
    assert field_type in TIMES
    return str(format_time(read_time(value)))[: 10 if field_type == DATE else None]


@lru_cache(maxsize=4096)
def column_time(text: str) -> str:
    """A time for one of the entity's own columns."""
    return utc_text(read_time(text))

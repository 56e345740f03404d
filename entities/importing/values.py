"""Tell the type of a column from its values, and read values as people write them."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache, reduce
from typing import Any

import orjson
from django.utils.translation import gettext as _

from entities.schema import BOOLEAN, DATE, DOUBLE, INTEGER, JSON, TEXT, TIME, TIMES, wider
from entities.store import utc_text
from realscene_core.errors import excerpt
from realscene_core.text import some
from realscene_core.times import format_time, parse_time

_TYPES = {bool: BOOLEAN, int: INTEGER, float: DOUBLE, str: TEXT, list: JSON, dict: JSON}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.0+)?)?(Z|[+-]\d\d:?\d\d)?)?")
_YEAR = re.compile(r"(\d{4})(?:年|[-/.年](\d{1,2})月?)?")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})(.*)")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_YEAR_AND_REST = r"(?P<year>\d{4})(?P<rest>.*)"
_WITH_MONTH_NAME = (
    re.compile(rf"(?P<day>\d\d?)[ -]{_MONTH}[ -]{_YEAR_AND_REST}", re.IGNORECASE),
    re.compile(rf"{_MONTH} (?P<day>\d\d?),? {_YEAR_AND_REST}", re.IGNORECASE),
)
_TWELVE_HOURS = re.compile(r"(?:([上下]午) ?|(?<= ))(\d\d?)(:\d\d(?::\d\d)?)(?: ?([AP]M))?$", re.I)
# Excel counts days from here, and five digits span 1927 to 2173.
_SERIAL, DAY_ZERO = re.compile(r"[1-9]\d{4}(\.\d+)?"), datetime(1899, 12, 30)
YEAR_MONTH = re.compile(r"(?:1[89]|2[01])\d\d\.(?:0?[1-9]|1[0-2])")
_COMPACT_MONTH = re.compile(r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])")
_SCIENTIFIC = re.compile(r"\d(?:\.\d+)?[eE]\+0?[1-9]\d")
EXACT_IN_DOUBLE, EXACT_IN_EXCEL = 2**53, 10**15
NULLS = {"NULL", "null", "NaN", "nan", "#N/A", "N/A", "<Null>", "<空>", "-", "--", "—", "/"}
"""What programs write for no value. A column of nothing else is empty."""
_BLANK_MARKS = {
    *map(str.lower, NULLS),
    *("na", "n.a.", "none", "nil", "nodata", "no data", "unknown", "?", "？", "*", "\\", "\\n"),
    *("---", "——", "–", "－", "／", "无", "無", "暂无", "空", "空值", "无数据", "未知", "不详"),
    *(
        "不明",
        "待定",
        "待查",
        "未测",
        "缺",
        "缺失",
        "缺测",
        "#div/0!",
        "#value!",
        "#ref!",
        "#name?",
    ),
    *(
        "无资料",
        "无记录",
        "未填",
        "未提供",
        "不适用",
        "待补",
        "待核",
        "(空)",
        "（空）",
        "#num!",
        "#null!",
    ),
}
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_LARGEST = 2**63 - 1


def as_text(value: Any) -> str:
    """A code stored as the number 230101.0 is "230101"."""
    if type(value) is str:
        return value.strip()
    if type(value) is int:
        return str(value)
    if isinstance(value, float) and value.is_integer():
        # Past its precision, a double's own digits are noise.
        return str(int(value if abs(value) < EXACT_IN_DOUBLE else Decimal(repr(value))))
    return "" if value is None else orjson.dumps(value).decode()


def storable(value: Any) -> Any:
    """A JSON value without what the databases refuse: NUL, half characters, NaN, huge integers."""
    if isinstance(value, str):
        return value if value.isprintable() else _UNSTORABLE.sub("", value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int):
        return value if -_LARGEST - 1 <= value <= _LARGEST else str(value)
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


def is_blank_mark(text: str) -> bool:
    """Whether it is what people write for no value, such as 无 or n/a."""
    return len(text) < 9 and text.strip().lower() in _BLANK_MARKS


def is_rounded(code: Any) -> bool:
    """Whether a code has been a number with more digits than it could keep."""
    if type(code) is float:
        return abs(code) >= EXACT_IN_DOUBLE
    return type(code) is str and "+" in code and bool(_SCIENTIFIC.fullmatch(code))


def blanked(column: str, marks: Counter[str]) -> str:
    message = _(
        "In %(column)s, %(count)d cells with %(marks)s are left blank, since the others are not "
        "text. --option text_fields=%(column)s keeps the column as text."
    )
    return message % {"column": column, "count": marks.total(), "marks": some(map(excerpt, marks))}


def left_blank(column: str, mark: str) -> str:
    return f"{column}: {_('%s is left blank.') % excerpt(mark)}"


def is_day_number(text: str) -> bool:
    return bool(_SERIAL.fullmatch(text))


def is_short_month(number: float) -> bool:
    """Whether it is like 2019.3, which shows that its writer puts no zero before a month."""
    return bool(YEAR_MONTH.fullmatch(text := str(number))) and len(text) == 6 and text[-1] != "1"


def is_january_or_october(number: float) -> bool:
    return bool(YEAR_MONTH.fullmatch(text := str(number))) and text.endswith(".1")


def with_whole_month(number: float, has_short_months: bool) -> float | str:
    """As a number, 2019.10 has lost its zero."""
    return f"{number}0" if is_january_or_october(number) and not has_short_months else number


def january_or_october(has_short_months: bool) -> str:
    message = _(
        "As a number, 2019.1 can be January or October, and is read as month %d. Store such "
        "dates as text or as dates to settle that."
    )
    return message % (1 if has_short_months else 10)


def day_orders(cell: Any) -> set[bool]:
    """For a date such as 25/3/2019, whether it proves the day to come first or second."""
    match = _YEAR_LAST.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return {group == 1 for group in (1, 2) if int(match[group]) > 12} if match else set()


def _in_24_hours(match: re.Match[str]) -> str:
    half = match[1] or match[4]
    hour = int(match[2]) % 12 + 12 * (half.upper() in ("下午", "PM")) if half else match[2]
    return f"{hour:0>2}{match[3]}"


def year_first(text: str, orders: set[bool]) -> str:
    """Respell a date whose year comes last. `orders` is what its column's dates have proved."""
    text = _TWELVE_HOURS.sub(_in_24_hours, text) if ":" in text else text
    if match := _YEAR_LAST.fullmatch(text):
        orders = day_orders(text) or ({True} if int(match[1]) == int(match[2]) else orders)
        if len(orders) == 1:
            day, month = match.group(1, 2) if True in orders else match.group(2, 1)
            return f"{match[3]}-{month}-{day}{match[4]}"
    for pattern in _WITH_MONTH_NAME:
        if match := pattern.fullmatch(text):
            month = _MONTHS.index(match["month"].lower()) + 1
            return f"{match['year']}-{month}-{match['day']}{match['rest']}"
    return text


def read_time(value: Any) -> datetime:
    """`parse_time`, and also a year or month alone, Excel's day numbers, and `year_first`'s."""
    if isinstance(value, date):
        value = (
            value if isinstance(value, datetime) else datetime.combine(value, time())
        ).isoformat()
    text = as_text(value)
    if match := _YEAR.fullmatch(text) or _COMPACT_MONTH.fullmatch(text):
        text = f"{match[1]}-{match[2] or 1}-1"
    elif _SERIAL.fullmatch(text):
        text = (DAY_ZERO + timedelta(seconds=round(float(text) * 86_400))).isoformat()
    return parse_time(year_first(text, set()))


@lru_cache(maxsize=4096)
def stored_time(value: Any, field_type: str) -> str:
    """An attribute's time, on the site's clock."""
    assert field_type in TIMES
    return str(format_time(read_time(value)))[: 10 if field_type == DATE else None]


@lru_cache(maxsize=4096)
def column_time(text: str) -> str:
    """A time for one of the entity's own columns."""
    return utc_text(read_time(text))

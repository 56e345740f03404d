"""A sheet's column: what its cells look like, and from all of them, what each one means."""

import re
import unicodedata
from collections import Counter
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

from django.utils.translation import gettext as _

from entities import schema
from entities.importing import values
from entities.schema import BOOLEAN, DATE, DOUBLE, INTEGER, TEXT, TIME

COMMA, POINT = "comma", "point"
"""Decimal marks. As a cell's look, one that only this mark explains."""
_EITHER, _MARK, _UNSURE, _ROUNDED = "1,234", "n/a", "1/2/2020", "4.2E+17"
_DAY, _COMPACT, _MONTH, _ZERO, _PLAIN = "43831", "20200101", "2020.10", "0", "1"
_BOOLEANS = {"true": True, "false": False}
# Leading zeros and more digits than a double holds mark a code.
_NUMBER = re.compile(r"[-+]?(?:(?:0|[1-9]\d{0,14})(\.\d*)?|(\.\d+))([eE][-+]?\d{1,3})?")
# A telephone number, and a hexadecimal code.
_LIKE_A_NUMBER = re.compile(r"\+\d{8,}|\d{2,}[eE]\d+")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[, ]\d{3})+(?:\.\d+)?")
_DOTTED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_DECIMAL_COMMA = re.compile(r"[-+]?(?:\d+|[1-9]\d{0,2}(?:[. ]\d{3})+),\d+")
_WHOLE = re.compile(r"-?\d{1,15}(?:\.0+)?")
_DATE = re.compile(r"\d{4}[-/.年]\d{1,2}[-/.月]\d{1,2}日?")
_SAYS_DATE = re.compile(r"日期|年月|(?<![a-z])[Dd]ate|[a-z]Date|(?<![A-Z])DATE|RQ$")
_SAYS_TIME = re.compile(r"时间|年代|(?<![a-z])[Tt]ime|[a-z]Time|(?<![A-Z])TIME|SJ$")
_SAYS_CODE = re.compile(r"(?:[号码]|[点地]名|名称|ID|[Cc]ode|CODE)$")
_SAYS_LENGTH = re.compile(r"[(（](?:毫?秒|分钟?|小?时|天|m?s|min|h)[)）]|时长|耗时")
# Under a heading such as 时间, other numbers of five digits may well be seconds.
_LIKELY_DAYS = 18_264, 54_789
_CODES = ("entityID", "classID", "locationID", "sourceID", "targetID", "parentID")
_NAMES = ("entityName", "className", "alias", "address")
_TIMES = ("bornTime", "endTime", "updateDate", "dateTime")
_LENGTHS = ("x", "y", "z")


class Text(str):
    """A cell that is text whatever it looks like."""

    __slots__ = ()


class Habits(NamedTuple):
    """What holds for all columns of a sheet. A decimal mark is "" where nothing tells."""

    chosen_mark: str
    shown_mark: str
    """By its coordinates."""
    mark_by_delimiter: str
    day_zero: datetime
    has_number_cells: bool
    """Whether the format tells numbers from text."""
    has_points: bool
    """Whether any coordinate is text with a decimal point."""


class Column:
    """`observe` every cell, `settle`, and then ask for each cell's `value`."""

    def __init__(self, name: str, role: str = "", is_text: bool = False) -> None:
        self.name, self.role = name, role
        self.looks: Counter[str] = Counter([TEXT] * is_text)
        self.type, self.has_points = "", False
        self.guesses: list[str] = []
        self._says_date = role in _TIMES or bool(_SAYS_DATE.search(name))
        says_time = _SAYS_TIME.search(name) and not _SAYS_LENGTH.search(name)
        self._is_dated = not is_text and (self._says_date or bool(says_time))
        self._days = self._padded = self._dotted = 0
        """Counts of cells like 43831 under a heading of dates, and of text like 1.10 and 1.234."""
        self._is_word = role in (*_CODES, *_NAMES) or (not role and bool(_SAYS_CODE.search(name)))
        self._orders: set[bool] = set()
        self._forms: Counter[str] = Counter()
        """Of its numbers, as dates."""
        self._marks: Counter[str] = Counter()
        self._has_short_months = self._has_tenths = self._has_unlikely_days = False
        self._decimal_mark, self._day_zero = POINT, values.DAY_ZERO

    @property
    def has_blanks(self) -> bool:
        """Whether some cells that say "none" are left blank."""
        return bool(self._marks) and self.type != TEXT

    def observe(self, cell: Any) -> None:
        if self._is_dated and type(cell) is float:
            self._has_short_months |= values.is_short_month(cell)
            self._has_tenths |= values.is_january_or_october(cell)
        self._days += self._is_day(cell)
        if TEXT in self.looks:
            return
        look, value = _look(cell)
        if look == DOUBLE and type(cell) is str:
            self._padded += cell.rstrip().endswith("0")
            self._dotted += bool(_DOTTED.fullmatch(cell.strip()))
            self.has_points = True
        if look in (DATE, TIME, _UNSURE):
            self._orders |= values.day_orders(cell)
            if look == _UNSURE and ":" in value:
                self.looks[TIME] += 1
        elif look == POINT and "." in value:
            self.looks[DOUBLE] += 1
        elif look == _MARK:
            self._marks[value] += 1
        elif look in (INTEGER, DOUBLE, _ROUNDED):
            if self._is_dated or _PLAIN not in self._forms:
                self._forms[self._form(cell, value)] += 1
            # 12.1 and 12.10 are two codes, and 4.2E+11 has lost its digits.
            if self._is_word and not _WHOLE.fullmatch(str(cell).strip()):
                self.looks[TEXT] += 1
        self.looks[look] += 1

    def _is_day(self, cell: Any) -> bool:
        if not (self._is_dated and type(cell) in (str, int)):
            return False
        text = str(cell).strip()
        is_number = len(text) == 5 and text.isascii() and text.isdecimal()
        return is_number and _LIKELY_DAYS[0] <= int(text) <= _LIKELY_DAYS[1]

    def _form(self, cell: Any, number: float) -> str:
        if not number:
            return _ZERO
        if 10_000 <= number < 100_000:
            self._has_unlikely_days |= not _LIKELY_DAYS[0] <= number <= _LIKELY_DAYS[1]
            return _DAY
        if not (text := values.as_text(cell)).isascii():
            return _PLAIN
        if values.YEAR_MONTH.fullmatch(text):
            return _MONTH
        with suppress(ValueError):
            if len(text) == 8 and 1800 < date.fromisoformat(text).year < 2200:
                return _COMPACT
        return _PLAIN

    @property
    def proven_marks(self) -> set[str]:
        return set() if TEXT in self.looks else self.looks.keys() & {COMMA, POINT}

    def settle(self, habits: Habits) -> None:
        self._day_zero, self._decimal_mark = habits.day_zero, habits.chosen_mark or POINT
        looks = set(self.looks) - {"", _MARK}
        if TEXT not in looks and looks & {COMMA, POINT, _EITHER}:
            looks = looks - {COMMA, POINT, _EITHER} | {self._settle_commas(habits)}
        if _UNSURE in looks:
            # 1/2/2020 is a date only if another in its column shows which is the day.
            looks = looks - {_UNSURE} | {DATE if len(self._orders) == 1 else TEXT}
        if _ROUNDED in looks:
            looks = looks - {_ROUNDED} | {DOUBLE}
            self.guesses.append(_rounded(self.name))
        if looks & {INTEGER, DOUBLE} and self._are_dates(looks):
            has_hours = DOUBLE in looks and _DAY in self._forms
            looks = looks - {INTEGER, DOUBLE} | {TIME if has_hours else DATE}
            self._marks.update([_ZERO] * self._forms[_ZERO])
        elif self._says_date and _MONTH in self._forms:
            # Among years, 2019.10 is still no number.
            looks = {TEXT}
        for look in looks:
            self.type = schema.wider(self.type, look)
        is_word = self._is_word and self.type not in ("", *schema.NUMBERS)
        if is_word or (not looks and not self._marks.keys() <= values.NULLS):
            self.type = TEXT
        self.guesses += self._told()
        if habits.has_number_cells and self._padded and self.type == DOUBLE and not self.role:
            message = _(
                "In %(column)s, cells of text such as 1.10 are read as numbers, and lose their "
                "last zeros. --option text_fields=%(column)s keeps the cells as they are."
            )
            self.guesses.append(message % {"column": self.name})

    def _settle_commas(self, habits: Habits) -> str:
        own, is_length = self.proven_marks, self.role in _LENGTHS
        usual = habits.shown_mark or POINT * (habits.has_points and not is_length)
        usual = usual or habits.mark_by_delimiter
        likely = usual or (COMMA if is_length else POINT)
        if own == {COMMA} and (is_length or self.role == "height" or habits.mark_by_delimiter):
            likely = COMMA
        self._decimal_mark = mark = habits.chosen_mark or (POINT if POINT in own else likely)
        if self._is_word:
            return TEXT
        if own - {mark}:
            if own == {COMMA} and not habits.chosen_mark:
                message = _(
                    "%s stays text, since 1,2 may be a list. --option decimal_mark=comma reads "
                    "it as a number."
                )
                self.guesses.append(message % self.name)
            return TEXT
        is_proven = bool(own and (mark in (POINT, habits.mark_by_delimiter) or self.role))
        is_proven = is_proven and not (mark == COMMA and self._dotted and not is_length)
        if not (habits.chosen_mark or is_proven or (is_length and habits.shown_mark)):
            message = _(
                "In %(column)s, 1,234 is read as %(number)s. --option decimal_mark=%(other)s "
                "reads it the other way, and text_fields=%(column)s as text."
            )
            number, other = ("1.234", POINT) if mark == COMMA else ("1234", COMMA)
            self.guesses.append(message % {"column": self.name, "number": number, "other": other})
        return DOUBLE if mark == COMMA else INTEGER

    def _are_dates(self, looks: set[str]) -> bool:
        forms = set(self._forms) - {_ZERO}
        if _PLAIN in forms or self.looks.keys() & {COMMA, POINT, _EITHER, TEXT}:
            return False
        if looks & {DATE, TIME}:
            return True
        if forms == {_DAY}:
            return self._says_date or (self._is_dated and not self._has_unlikely_days)
        return self._is_dated and not forms <= {_COMPACT}

    def _told(self) -> list[str]:
        told, names = [], {"column": self.name}
        if self.has_blanks:
            told.append(values.blanked(self.name, self._marks))
        count = self._forms[_DAY] if self.type in schema.TIMES else self._days * (self.type == TEXT)
        if count:
            message = _(
                "In %(column)s, %(count)d numbers are read as Excel's day numbers (43831 as "
                "2020-01-01). --option text_fields=%(column)s keeps the cells as they are."
            )
            told.append(message % (names | {"count": count}))
        if self.type in schema.TIMES and _MONTH in self._forms:
            message = _(
                "In %(column)s, numbers such as 2019.11 are read as a year and a month. "
                "--option text_fields=%(column)s keeps the cells as they are."
            )
            told.append(message % names)
        if self._has_tenths and self.type in (*schema.TIMES, TEXT):
            told.append(f"{self.name}: {values.january_or_october(self._has_short_months)}")
        return told

    def is_blank_mark(self, cell: Any) -> bool:
        return str(cell).strip() in self._marks

    def value(self, cell: Any) -> Any:
        if self._has_tenths and type(cell) is float and self.type in (*schema.TIMES, TEXT):
            cell = values.with_whole_month(cell, self._has_short_months)
        if self.type == TEXT:
            return self._text(cell)
        look, value = _look(cell)
        if look in ("", _MARK):
            return None
        if self.type in schema.TIMES:
            return values.stored_time(self._time(cell, look, value), self.type) if value else None
        if look in (COMMA, POINT, _EITHER):
            return _with_mark(value, self._decimal_mark)
        has_groups = self._dotted and self._decimal_mark == COMMA and self.role not in _LENGTHS
        if has_groups and type(cell) is str and _DOTTED.fullmatch(cell.strip()):
            return _with_mark(cell, COMMA)
        return value

    def _time(self, cell: Any, look: str, value: Any) -> Any:
        if look == _UNSURE:
            return values.year_first(value, self._orders)
        if look in (DATE, TIME):
            return value
        if 10_000 <= value < 100_000:
            return self._day_zero + timedelta(seconds=round(value * 86_400))
        return values.as_text(cell)

    def _text(self, cell: Any) -> str | None:
        if self._days and self._is_day(cell):
            cell = self._day_zero + timedelta(int(cell))
        if type(cell) is float and self.role in _CODES and abs(cell) >= values.EXACT_IN_EXCEL:
            return f"{cell:.15G}"
        if isinstance(cell, float | None):
            return values.as_text(cell) or None
        if isinstance(cell, timedelta):
            minutes, seconds = divmod(round(cell.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        if isinstance(cell, datetime) and cell.time() == time():
            cell = cell.date()
        # The end of a value that was cut inside a character.
        return values.storable(str(cell).strip().rstrip("\ufffd")) or None


def _rounded(column: str) -> str:
    message = _(
        "%s has numbers of over 15 digits, of which Excel keeps only the first 15. If they are "
        "codes, enter them again in cells that are formatted as text."
    )
    return message % column


def _with_mark(text: str, mark: str) -> int | float:
    text = text.replace(" ", "")
    if mark == COMMA:
        return float(text.replace(".", "").replace(",", "."))
    text = text.replace(",", "")
    return float(text) if "." in text else int(text)


def _look(cell: Any) -> tuple[str, Any]:
    """What a cell by itself looks like, and its value or its tidied text."""
    if type(cell) is not str:
        return _look_of_value(cell)
    text = cell.strip()
    if not text:
        return "", None
    if values.is_blank_mark(text):
        return _MARK, text
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if " " in text and "," not in text and _GROUPED.fullmatch(text):
        text = text.replace(" ", "")
    if match := _NUMBER.fullmatch(text):
        if (match[3] or text[0] == "+") and _LIKE_A_NUMBER.fullmatch(text):
            return TEXT, text
        if not match.lastindex:
            return INTEGER, int(text)
        return (DOUBLE, float(text)) if values.storable(float(text)) is not None else (TEXT, text)
    if text.lower() in _BOOLEANS:
        return BOOLEAN, _BOOLEANS[text.lower()]
    is_grouped = _GROUPED.fullmatch(text) and sum(map(str.isdigit, text.partition(".")[0])) <= 15
    if _DECIMAL_COMMA.fullmatch(text):
        return _EITHER if is_grouped and " " not in text else COMMA, text
    if is_grouped:
        return POINT, text
    for look, orders in (("", set[bool]()), (_UNSURE, {True})):
        if match := _DATE.match(spelled := values.year_first(text, orders)):
            with suppress(ValueError):
                values.stored_time(spelled, TIME)
                has_hours = match.end() < len(spelled)
                return (_UNSURE, text) if look else (TIME if has_hours else DATE, spelled)
    return TEXT, text


def _look_of_value(cell: Any) -> tuple[str, Any]:
    if isinstance(cell, date):
        return TIME if isinstance(cell, datetime) and cell.time() != time() else DATE, cell
    if cell is None or isinstance(cell, int | float):
        value = values.storable(cell)
        is_rounded = type(value) is float and abs(value) >= values.EXACT_IN_EXCEL
        return _ROUNDED if is_rounded else values.type_of([value]), value
    return TEXT, cell

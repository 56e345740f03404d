"""Longitudes and latitudes as surveyors write them."""

import math
import re
import unicodedata
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

EAST, NORTH = "east", "north"
_HEMISPHERES = {
    **dict.fromkeys(("e", "东", "东经", "東經"), (EAST, 1)),
    **dict.fromkeys(("w", "西", "西经", "西經"), (EAST, -1)),
    **dict.fromkeys(("n", "北", "北纬", "北緯"), (NORTH, 1)),
    **dict.fromkeys(("s", "南", "南纬", "南緯"), (NORTH, -1)),
}
# Applied before NFKC, which would make letters and accents of some.
_LIKE = {"°": "º˚⁰ᵒ度", "'": "′’‘´`ʹʼ＇分", '"': "″”“〃〞ʺ＂秒", "-": "−–—", ".": "。"}
_MARKS = str.maketrans({each: mark for mark, others in _LIKE.items() for each in others})
_SIDE = "|".join(sorted(_HEMISPHERES, key=len, reverse=True))
_SIDED = re.compile(rf"(?:({_SIDE})[ :]*)?([-+]?) ?(\d.*?) ?(?:\(?({_SIDE})\)?)?", re.IGNORECASE)
# After m, an s of the same case is seconds and not south.
_LETTERED_SECONDS = re.compile(r"(m ?[\d.,]+ ?)s(?!ec)|(M ?[\d.,]+ ?)S(?!EC)")
_WORDS = (("°", r"deg|d|o"), ("'", r"min|m"), ('"', r"sec"))
_MARK_WORDS = [(mark, re.compile(rf"(?<=\d) ?(?:{words})", re.I)) for mark, words in _WORDS]
_MARK_BEFORE_FRACTION = re.compile(r"(?<=\d)([°'\"])(\.\d+)")
_PART = r"(\d{1,2}(?:\.\d*)?)"
_SPELLINGS = (
    re.compile(rf"(\d{{1,3}}) ?[°: -] ?{_PART}(?: ?[': -] ?{_PART} ?[\"']?| ?'?)"),
    re.compile(rf'(\d{{1,3}}) ?° ?(){_PART} ?"'),
    re.compile(r"(\d{1,3})\.(\d\d?)\.(\d\d?(?:\.\d+)?)"),
)
_NUMBER = re.compile(r"(\d+(?:\.\d*)?) ?°?")
_GROUPED = re.compile(r"\d{1,3}(?:(?: \d{3})+(?:[.,]\d+)?|(?:,\d{3})+\.\d+|(?:,\d{3}){2,})")
_PACKED = re.compile(
    r"°[ .,·/、-]*'[ .,·/、-]*(?:\"|'')|(?:六十|60)进制"
    r"|(?<![a-z])(?:lon|lng|long|lat)?d{1,3}[ .°:-]?m{1,2}[ .':-]?s+(?![a-z])"
)
_LONGEST = 60
_EXCEL_EPOCH = datetime(1899, 12, 31)


class Angle(NamedTuple):
    value: float
    """NaN if it cannot be read."""
    axis: str = ""
    """EAST or NORTH, where a hemisphere is named."""
    is_plain: bool = True
    """Whether it is one number, which may yet be packed."""


_UNREADABLE = Angle(math.nan, "", False)


def degrees(cell: object) -> float:
    """A number as it is, or any spelling of degrees, minutes and seconds. NaN if unreadable."""
    return read(cell).value


def read(cell: object) -> Angle:
    if isinstance(cell, int | float):
        return Angle(float(cell)) if abs(cell) < 1e300 and type(cell) is not bool else _UNREADABLE
    text = str(from_duration(cell))
    try:
        return read(float(text))
    except ValueError:
        return _spelled(text) if len(text) <= _LONGEST else _UNREADABLE


def from_duration(cell: object) -> object:
    """Excel takes 114:17:49.2 for hours. This gives such a cell's text back, and others as is."""
    span = cell.replace(tzinfo=None) - _EXCEL_EPOCH if isinstance(cell, datetime) else cell
    if not isinstance(span, timedelta) or not timedelta() <= span <= timedelta(hours=360):
        return cell
    minutes, seconds = divmod(round(span.total_seconds(), 6), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".rstrip("0").rstrip(".")


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text.translate(_MARKS)).split())


def _spelled(text: str) -> Angle:
    text = _plain(text).replace("''", '"').lstrip("'")
    text = _LETTERED_SECONDS.sub(lambda found: f'{found[1] or found[2]}"', text)
    if not (sided := _SIDED.fullmatch(text)):
        return _UNREADABLE
    before, minus, body, after = sided.groups()
    sides = {_HEMISPHERES.get(side.lower()) for side in (before, after) if side}
    axis, sign = next(iter(sides), None) or ("", -1 if minus == "-" else 1)
    if len(sides) > 1 or None in sides or (minus == "-" and sign > 0):
        return _UNREADABLE
    if _GROUPED.fullmatch(body):
        body = body.replace(" " if " " in body else ",", "")
    for mark, word in _MARK_WORDS:
        body = word.sub(mark, body)
    body = _MARK_BEFORE_FRACTION.sub(r"\2\1", body.replace(",", "."))
    if number := _NUMBER.fullmatch(body):
        return Angle(sign * float(number[1]), axis)
    for spelling in _SPELLINGS:
        if parts := spelling.fullmatch(body):
            return Angle(sign * joined(*(float(each or 0) for each in parts.groups())), axis, False)
    return _UNREADABLE


def joined(whole: float, minutes: float, seconds: float) -> float:
    """NaN for minutes or seconds of 60 or more, or a fraction in any part but the last."""
    is_split = (whole % 1 and (minutes or seconds)) or (minutes % 1 and seconds)
    if is_split or not (0 <= minutes < 60 and 0 <= seconds < 60 and abs(whole) <= 360):
        return math.nan
    return math.copysign(abs(whole) + minutes / 60 + seconds / 3600, whole)


def unpacked(value: float) -> float:
    """The degrees of DD.MMSSsss or, above 360, of DDDMMSS.sss. NaN if it can be neither."""
    if not abs(value) <= 3_600_000:
        return math.nan
    found = _unpacked(value)
    # In single precision 30.33 is 30.3299999, which would have 99.999 seconds.
    if math.isnan(found) and float(single := np.float32(value)) == value:
        return _unpacked(float(str(single)))
    return found


def _unpacked(value: float) -> float:
    # Counting in millionths of a second rounds binary noise away.
    millionths = round(abs(value) * (1e10 if abs(value) <= 360 else 1e6))
    minutes, seconds = divmod(millionths, 10**8)
    return math.copysign(joined(minutes // 100, minutes % 100, seconds / 1e6), value)


def says_packed(heading: str) -> bool:
    """Whether a heading or a unit names degrees, minutes and seconds: 度.分秒, DMS, DD.MMSS."""
    return bool(_PACKED.search(_plain(heading).lower()))

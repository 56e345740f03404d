"""When a scene was taken. A time is kept as ISO 8601 text, as precise as it is known."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from django.utils import timezone

from realscene_core.times import parse_time

ACQUISITION_TAGS = (
    "ACQUISITIONDATETIME",
    "ACQUISITION_DATETIME",
    "ACQUISITION_TIME",
    "ACQUISITION_DATE",
    "DATE_ACQUIRED",
    "SENSING_TIME",
    "DATETIME",
    "DATE",
)
# Many programs write the time of saving here, so a date in the name is believed first.
_SAVING_TAG = "TIFFTAG_DATETIME"

_YEAR, _MONTH, _DAY = r"(19[3-9]\d|20\d\d)", r"(0[1-9]|1[0-2])", r"([0-3]\d)"
_YEAR_OR_MONTH = re.compile(r"(\d{4})(?:年|[-/.年](\d{1,2})月?)?")
_DATE_ALONE = re.compile(r"\d{4}[-/.年]\d{1,2}[-/.月]\d{1,2}日?|\d{8}")
_TIFF_DATE = re.compile(r"^(\d{4}):(\d\d):")
_IN_NAMES = [
    re.compile(rf"(?<!\d){_YEAR}{_MONTH}{_DAY}(?:\d{{6}})?(?!\d)"),
    re.compile(rf"(?<!\d){_YEAR}[-_./]{_MONTH}[-_./]{_DAY}(?!\d)"),
    re.compile(rf"(?<!\d){_YEAR}年(?:(\d\d?)月(?:(\d\d?)日?)?)?"),
]
# A bare month or year; but not a sheet number such as H50G201005 or 2020.0-520.0, and not the
# years that name China's datums and the scale 1:2000.
_HINTS = [
    re.compile(rf"(?<![\dA-Za-z.]){_YEAR}[-_]?{_MONTH}(?!\d|[-.]\d)"),
    re.compile(rf"(?:^|/)[^\d/]*(?!1954|1980|1985|2000){_YEAR}[^\d/]*(?:/|$)"),
]


class Period(NamedTuple):
    """Unix seconds, both ends included."""

    start: float
    end: float


def normalise(text: str) -> str:
    """A year, month, day or moment in any usual spelling, as we keep it. Raises ValueError."""
    text = _TIFF_DATE.sub(r"\1-\2-", text.strip())
    if match := _YEAR_OR_MONTH.fullmatch(text):
        first = datetime(int(match[1]), int(match[2] or 1), 1)
        kept = first.isoformat()[: 7 if match[2] else 4]
    else:
        moment = timezone.localtime(parse_time(text), timezone.get_default_timezone())
        is_day = _DATE_ALONE.fullmatch(text)
        kept = moment.date().isoformat() if is_day else moment.isoformat(timespec="seconds")
    # The ends of the calendar stand for "always", but leave no room for a time zone.
    return min(max(kept, "0002"), "9998")


@lru_cache(maxsize=4096)
def period_of(kept: str) -> Period:
    """All of a year, month or day in the site's zone, or one moment."""
    if "T" in kept:
        moment = datetime.fromisoformat(kept).timestamp()
        return Period(moment, moment)
    year, month, day = [*map(int, kept.split("-")), 1, 1][:3]
    first = datetime(year, month, day, tzinfo=timezone.get_default_timezone())
    if len(kept) == 4:
        following = first.replace(year=year + 1)
    elif len(kept) == 7:
        following = (first + timedelta(days=31)).replace(day=1)
    else:
        following = first + timedelta(days=1)
    return Period(first.timestamp(), following.timestamp() - 0.001)


def date_of(kept: str) -> str:
    """Without the time of day."""
    return kept[:10]


def detect(tags: Mapping[str, str], name: str, use_hints: bool = True) -> str:
    """A scene's time from its metadata or its path in the dataset; "" if neither tells."""
    tags = {key.upper(): value for key, value in tags.items()}
    stated = [tags[key] for key in ACQUISITION_TAGS if key in tags]
    named = _dates_in(name, _IN_NAMES + _HINTS if use_hints else _IN_NAMES)
    for text in (*stated, *named, tags.get(_SAVING_TAG, "")):
        with suppress(ValueError):
            kept = normalise(text)
            if "1900" <= kept[:4] <= str(timezone.now().year + 1):
                return kept
    return ""


def names_a_day(name: str) -> bool:
    """Whether a file's own name does, as a satellite scene's."""
    return bool(_IN_NAMES[0].search(base := name.rpartition("/")[2]) or _IN_NAMES[1].search(base))


def hints_hold(names: Iterable[str]) -> bool:
    """Among sheets numbered 1 to 3000 some look like years, so hints count only if all have one."""
    return all(detect({}, name) for name in names)


def _dates_in(name: str, patterns: list[re.Pattern[str]]) -> Iterator[str]:
    """The most precise first, and of those the file's before its folders'."""
    stem = name.rpartition(".")[0] or name
    for pattern in patterns:
        for text in (stem.rpartition("/")[2], stem):
            for match in pattern.finditer(text):
                yield "-".join(filter(None, match.groups()))

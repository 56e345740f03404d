"""Choose a layer's scenes by time, path and tags (tables 45 and 66)."""

import math
import re
import time
from collections.abc import Iterable, Sequence
from hashlib import blake2b
from itertools import compress
from typing import NamedTuple

import numpy as np
import re2
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core.errors import InvalidParameter, excerpt
from realscene_core.lanes import querying
from realscene_core.params import Params
from tiles.raster import dates
from tiles.raster.dates import Period
from tiles.raster.scenes import Scene
from tiles.sources import Dimension

PARAMETERS = ("t0", "t1", "time", "urlRegex", "tags")
MAX_PATTERN_LENGTH = 1000
MAX_TIMES = 100

# Annex A's defaults for t0 and t1, which set no bound.
_EARLIEST, _LATEST = "0", "4070880000"
_EVERY_TIME = ("current", "default", "all")
_SMALLEST_MILLISECONDS = 1e11
_TIMESTAMP = re.compile(r"-?[0-9]{1,18}(\.[0-9]*)?")
_COMPACT_DATE = re.compile(r"(19|20)\d\d((0[1-9]|1[0-2])[0-3]\d)?")
_MAX_PROGRAM = 10_000
_MATCH_SECONDS = 2
_REMEMBERED = 256

Mask = NDArray[np.bool_]


class Choice(NamedTuple):
    chosen: Mask
    """By position in the index."""
    key: str
    """The same for all requests that choose the same scenes; "" for all of them."""


class Chooser:
    """A scene without a time counts as older than all others."""

    def __init__(self, scenes: Sequence[Scene]) -> None:
        self.scenes = scenes
        self._starts, self._ends = np.array([scene.period for scene in scenes]).T
        self._all = Choice(np.ones(len(scenes), bool), "")
        self._remembered: dict[tuple[str, ...], Choice] = {}
        self.is_multitemporal = len(dates_of(scenes)) > 1

    def choose(self, params: Params) -> Choice:
        asked = tuple(params.text(name) for name in PARAMETERS)
        if not any(asked):
            return self._all
        choice = self._remembered.get(asked)
        if choice is None:
            choice = querying.run(lambda: self._choose(params))
            if len(self._remembered) >= _REMEMBERED:
                self._remembered.clear()
            if sum(map(len, asked)) < 4 * MAX_PATTERN_LENGTH:
                self._remembered[asked] = choice
        return choice

    def _choose(self, params: Params) -> Choice:
        chosen = self._during(_bounds(params))
        if self.is_multitemporal and (text := _given(params, "time")):
            chosen &= self._at(text)
        if pattern := params.text("urlRegex"):
            chosen &= _matching("urlRegex", pattern, ([scene.name] for scene in self.scenes))
        if pattern := params.text("tags"):
            chosen &= _matching("tags", pattern, (scene.tags for scene in self.scenes))
        if chosen.all():
            return self._all
        return Choice(chosen, blake2b(np.packbits(chosen).tobytes(), digest_size=12).hexdigest())

    def _during(self, period: Period) -> Mask:
        return (self._ends >= period.start) & (self._starts <= period.end)

    def _at(self, text: str) -> Mask:
        """WMS's TIME: a list of times and start/end ranges. A lone time must have a scene."""
        if text.lower() in _EVERY_TIME:
            return self._all.chosen
        items = text.split(",")
        if len(items) > MAX_TIMES:
            raise InvalidParameter("time", _("it lists more than %d times.") % MAX_TIMES)
        chosen = ~self._all.chosen
        for item in items:
            ends = item.split("/")
            # 2023/12/1 is one date.
            if len(ends) == 1 or (ends[1][:3].strip().isdecimal() and len(ends[1]) < 3):
                found = self._during(_period("time", item))
                if not found.any():
                    raise self._unknown(item)
            else:
                found = self._during(_span("time", ends[0], "time", ends[1]))
            chosen |= found
        return chosen

    def _unknown(self, text: str) -> InvalidParameter:
        known = dates_of(self.scenes)
        listed = ", ".join(known if len(known) <= 12 else [*known[:6], "…", *known[-6:]])
        reason = _("the layer has no imagery of %(value)s. It has: %(dates)s.")
        return InvalidParameter("time", reason % {"value": excerpt(text), "dates": listed})

    def dimensions(self, params: Params) -> list[Dimension]:
        """Their values are those of the chosen scenes, and their defaults what was asked for."""
        if not self.is_multitemporal:
            return []
        known = dates_of(compress(self.scenes, self.choose(params).chosen))
        periods = [dates.period_of(date) for date in known]
        starts = [_EARLIEST, *(str(math.floor(period.start)) for period in periods)]
        ends = [*(str(math.floor(period.end)) for period in periods), _LATEST]
        return [
            Dimension(name, title, _given(params, name) or default, list(dict.fromkeys(values)))
            for name, title, default, values in (
                ("time", _("Date"), _EVERY_TIME[0], known or _EVERY_TIME[:1]),
                ("t0", _("Earliest time of the data"), _EARLIEST, starts),
                ("t1", _("Latest time of the data"), _LATEST, ends),
            )
        ]


def dates_of(scenes: Iterable[Scene]) -> list[str]:
    return sorted({dates.date_of(scene.time) for scene in scenes if scene.time})


def _given(params: Params, name: str) -> str:
    """Some clients leave the placeholder of a dimension in the URL template as it is."""
    text = params.text(name)
    return "" if text.lower() == f"{{{name}}}" else text


def _bounds(params: Params) -> Period:
    first = _given(params, "t0")
    return _span("t0", "" if first == _EARLIEST else first, "t1", _given(params, "t1"))


def _span(first_name: str, first: str, last_name: str, last: str) -> Period:
    start = _period(first_name, first).start if first else -math.inf
    end = _period(last_name, last).end if last and last.lower() not in _EVERY_TIME else math.inf
    if start > end:
        reason = _("%(first)s is later than %(last)s.")
        raise InvalidParameter(
            first_name, reason % {"first": excerpt(first), "last": excerpt(last)}
        )
    return Period(start, end)


def _period(name: str, text: str) -> Period:
    text = text.strip()
    if _TIMESTAMP.fullmatch(text) and not _COMPACT_DATE.fullmatch(text):
        number = float(text)
        seconds = number / 1000 if abs(number) >= _SMALLEST_MILLISECONDS else number
        return Period(seconds, seconds)
    try:
        return dates.period_of(dates.normalise(text))
    except ValueError:
        reason = _("%s is neither a Unix time nor a date such as 2023-12-01.")
        raise InvalidParameter(name, reason % excerpt(text)) from None


def _matching(name: str, pattern: str, texts_of_scenes: Iterable[list[str]]) -> Mask:
    """RE2 takes linear time, and the limits keep its factor small."""
    too_complex = InvalidParameter(name, _("the regular expression is too long or too complex."))
    if len(pattern) > MAX_PATTERN_LENGTH:
        raise too_complex
    options = re2.Options()
    options.log_errors, options.never_capture, options.max_mem = False, True, 1 << 20
    try:
        expression = re2.compile(pattern.encode(), options)
    except (re2.error, UnicodeError):
        reason = _("%s is not a regular expression in RE2's syntax.") % excerpt(pattern)
        raise InvalidParameter(name, reason) from None
    if expression.programsize > _MAX_PROGRAM:
        raise too_complex
    deadline, found = time.thread_time() + _MATCH_SECONDS, []
    for texts in texts_of_scenes:
        found.append(any(expression.search(text.encode()) for text in texts))
        if time.thread_time() > deadline:
            raise too_complex
    return np.array(found)

"""Read a CQL2 filter, as text or JSON, into CQL2's JSON form."""

import re
from functools import lru_cache
from typing import Any

import cql2
from django.utils.translation import gettext as _

from realscene_core.errors import InvalidParameter
from realscene_core.params import Params

MAX_LENGTH = 200_000
MAX_DEPTH = 40
MAX_OPERATORS = 2000
WHOLE_NUMBER = "whole_number"
"""The parser makes every number a double, so long ones pass through it as this call on text."""

_QUOTED = r"""'(?:[^']|'')*'|"[^"]*\""""
_TOKEN = re.compile(rf"{_QUOTED}|(?<![\w.])(\d{{16,19}})(?![\w.])")
_OPERATOR = re.compile(r"\b(?:and|or|not|div|is)\b|[*/%^=<>+]|-(?!\d)|(?<=[\w)])-", re.IGNORECASE)


def invalid(reason: str) -> InvalidParameter:
    return InvalidParameter("filter", reason)


def too_deep() -> InvalidParameter:
    return invalid(_("it is nested more than %d deep.") % MAX_DEPTH)


def too_long() -> InvalidParameter:
    reason = _("it has more than %(length)d characters or %(operators)d operators.")
    return invalid(reason % {"length": MAX_LENGTH, "operators": MAX_OPERATORS})


def read(params: Params) -> Any:
    """The `filter` parameter, or None without one."""
    given = params.raw("filter")
    if not isinstance(given, str):
        return given
    text = params.text("filter")
    if len(text) > MAX_LENGTH:
        raise too_long()
    return params.json("filter") if text.startswith("{") else _parse(text) if text else None


@lru_cache(maxsize=128)
def _parse(text: str) -> Any:
    _check_size(re.sub(_QUOTED, "''", text))
    guarded = _TOKEN.sub(
        lambda found: f"{WHOLE_NUMBER}('{found[1]}')" if found[1] else found[0], text
    )
    try:
        return cql2.parse_text(guarded).to_json()
    # The parser's errors share no base, and its panics are not even Exceptions.
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        place = re.search(r"--> (\d+):(\d+)", str(error))
        if not place:
            raise invalid(_("it is not CQL2: %s") % str(error)[:200]) from None
        line = [*guarded.split("\n"), ""][int(place[1]) - 1]
        rest = line[int(place[2]) - 1 :][:40]
        if not rest:
            raise invalid(_("it ends too early.")) from None
        reason = _("it cannot be read as CQL2 from character %(at)s: %(rest)s")
        raise invalid(reason % {"at": place[2], "rest": rest}) from None


def _check_size(bare: str) -> None:
    """The parser recurses natively, so what could overflow its stack never reaches it."""
    depth = 0
    for mark in re.findall(r"[()\[\]]", bare):
        depth += 1 if mark in "([" else -1
        if depth > MAX_DEPTH:
            raise too_deep()
    if len(_OPERATOR.findall(bare)) > MAX_OPERATORS:
        raise too_long()

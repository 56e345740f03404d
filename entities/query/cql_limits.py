"""How large a filter may be, and the errors that refuse one."""

from django.utils.translation import gettext as _

from realscene_core.errors import InvalidParameter

MAX_LENGTH = 200_000
MAX_OPERATORS = 2000
MAX_VALUES = 20_000
MAX_DEPTH = 40
"""Levels: of brackets in text, and in JSON of operations that hold operations."""
MAX_NESTING = 128
"""Operations inside one another. One level of text can hold an OR, an AND and a NOT."""


def invalid(reason: str) -> InvalidParameter:
    return InvalidParameter("filter", reason)


def too_deep() -> InvalidParameter:
    return invalid(_("it is nested more than %d deep.") % MAX_DEPTH)


def too_nested() -> InvalidParameter:
    return invalid(_("more than %d of its operators are nested or chained.") % MAX_NESTING)


def too_many_values() -> InvalidParameter:
    return invalid(_("it holds more than %d values, properties, lists and operators.") % MAX_VALUES)


def too_long() -> InvalidParameter:
    reason = _("it has more than %(length)d characters or %(operators)d operators.")
    return invalid(reason % {"length": MAX_LENGTH, "operators": MAX_OPERATORS})

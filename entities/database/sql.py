"""Pieces of SQL that carry their parameters, so that no value is ever written into the text."""

from collections.abc import Iterable
from typing import Any, NamedTuple


class Sql(NamedTuple):
    text: str
    params: tuple[Any, ...] = ()


TRUE, FALSE, NULL = Sql("(1 = 1)"), Sql("(1 = 0)"), Sql("NULL")


def sql(template: str, *parts: Any) -> Sql:
    """Fill each `{}` with a piece of SQL, or with a parameter for any other value."""
    texts: list[str] = []
    params: list[Any] = []
    for part in parts:
        if isinstance(part, Sql):
            texts.append(part.text)
            params += part.params
        else:
            texts.append("%s")
            params.append(part)
    return Sql(template.format(*texts), tuple(params))


def joined(separator: str, parts: Iterable[Any]) -> Sql:
    parts = list(parts)
    return sql(separator.join(["{}"] * len(parts)), *parts)


def all_of(conditions: Iterable[Sql]) -> Sql:
    return _balanced("AND", list(conditions) or [TRUE])


def any_of(conditions: Iterable[Sql]) -> Sql:
    return _balanced("OR", list(conditions) or [FALSE])


def _balanced(operator: str, conditions: list[Sql]) -> Sql:
    """SQLite limits the depth of an expression, which a long chain would reach."""
    size = 50
    if len(conditions) > size:
        starts = range(0, len(conditions), size)
        return _balanced(operator, [_balanced(operator, conditions[i : i + size]) for i in starts])
    return (
        conditions[0] if len(conditions) == 1 else sql("({})", joined(f" {operator} ", conditions))
    )

"""Sort, page and count what matched, across datasets."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from django.utils.translation import gettext as _

from entities.database.sql import Sql, joined, sql
from entities.query.criteria import SortKey
from entities.query.matching import Match
from entities.query.terms import NOTHING
from realscene_core.errors import InvalidParameter

MAX_GROUPS = 100_000


def settled(found: Sequence[Match], order: Sequence[SortKey]) -> list[SortKey]:
    """Check the keys. A property that is named twice, in any spelling, goes the way said last."""
    keys: dict[tuple[str, ...], SortKey] = {}
    for key in order:
        names = tuple(match.properties.scalar(key.parameter, key.name).name for match in found)
        first = keys.setdefault(names or (key.name,), key)
        keys[names or (key.name,)] = first._replace(descending=key.descending)
    return list(keys.values())


def page(found: Sequence[Match], order: Sequence[SortKey], start: int, size: int) -> list[int]:
    """The ids of a page. Nulls come last, and entities that sort alike stay in a fixed order."""
    found = [match for match in found if match.count]
    if not order:
        ids: list[int] = []
        for match in found:
            if start < match.count and len(ids) < size:
                ids += match.ids(start, size - len(ids))
            start = max(start - match.count, 0)
        return ids
    if len(found) == 1:
        return [row[0] for row in _sorted(found[0], order, start, size)]
    rows = [
        row for match in found for row in _sorted(match, order, 0, min(start + size, match.count))
    ]
    for column, key in reversed(list(enumerate(order, 1))):
        valued = [row for row in rows if row[column] is not None]
        valued.sort(
            key=lambda row: (isinstance(row[column], str), row[column]), reverse=key.descending
        )
        rows = valued + [row for row in rows if row[column] is None]
    return [row[0] for row in rows[start : start + size]]


def _sorted(match: Match, order: Sequence[SortKey], start: int, size: int) -> list[list[Any]]:
    """Rows of the id and the sort values."""
    terms = [match.properties.scalar(key.parameter, key.name) for key in order]
    ways = [
        Sql(f"{column} {'DESC' if key.descending else 'ASC'} NULLS LAST")
        for column, key in enumerate(order, 2)
    ]
    ending = sql("ORDER BY {}, e.id LIMIT {} OFFSET {}", joined(", ", ways), size, start)
    rows = match.select([Sql("e.id"), *(term.comparable for term in terms)], ending)
    return [[row[0], *(t.shown(v) for t, v in zip(terms, row[1:], strict=True))] for row in rows]


def aggregate(found: Sequence[Match], name: str) -> dict[str, int]:
    """How many have each value of a property; those without one are under "null"."""
    counts: Counter[str] = Counter()
    for match in found:
        term = match.properties.scalar("aggregationField", name)
        groups: Iterable[tuple[Any, ...]]
        if term.kind == NOTHING:
            groups = [(None, match.count)] if match.count else []
        elif term.name == "classID" and match.criteria.asks_only_for_classes:
            groups = match.class_counts.items()
        else:
            ending = sql("GROUP BY 1 LIMIT {}", MAX_GROUPS + 1)
            groups = match.select([term.sql, Sql("count(*)")], ending)
        for value, count in groups:
            shown = term.shown(value)
            is_word = shown is None or isinstance(shown, bool)
            counts[
                {None: "null", True: "true", False: "false"}[shown] if is_word else str(shown)
            ] += count
        if len(counts) > MAX_GROUPS:
            raise InvalidParameter(
                "aggregationField", _("it has more than %d values.") % MAX_GROUPS
            )
    return dict(sorted(counts.items()))

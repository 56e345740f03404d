"""Times in filters: literals, the clocks that stored times are on, and CQL2's relations."""

import re
from datetime import UTC, datetime
from typing import Any

from django.utils import timezone
from django.utils.translation import gettext as _

from entities.database import db
from entities.database.sql import NULL, Sql, all_of, sql
from entities.query import cql
from entities.query.terms import NOTHING, OWN_CLOCK, SITE_CLOCK, TIME, Term
from realscene_core.errors import excerpt
from realscene_core.times import parse_time

EARLIEST = Term(sql("{}", "0000"), TIME)
LATEST = Term(sql("{}", "9999-99"), TIME)
_ZONED = re.compile(r":\d\d(?:\.\d+)?(?:Z|[+ -]\d\d:?\d\d)$", re.IGNORECASE)

# Each comparison is of the first interval's start (0) or end (1) with the second's.
RELATIONS = {
    "t_after": [(0, ">", 1)],
    "t_before": [(1, "<", 0)],
    "t_contains": [(0, "<", 0), (1, ">", 1)],
    "t_during": [(0, ">", 0), (1, "<", 1)],
    "t_equals": [(0, "=", 0), (1, "=", 1)],
    "t_finishedby": [(0, "<", 0), (1, "=", 1)],
    "t_finishes": [(0, ">", 0), (1, "=", 1)],
    "t_intersects": [(0, "<=", 1), (1, ">=", 0)],
    "t_meets": [(1, "=", 0)],
    "t_metby": [(0, "=", 1)],
    "t_overlappedby": [(0, ">", 0), (0, "<", 1), (1, ">", 1)],
    "t_overlaps": [(0, "<", 0), (1, ">", 0), (1, "<", 1)],
    "t_startedby": [(0, "=", 0), (1, ">", 1)],
    "t_starts": [(0, "=", 0), (1, "<", 1)],
}


def literal(text: Any) -> Term:
    """Without a zone, it means the time as replies show it."""
    try:
        moment = parse_time(text)
    except (ValueError, AttributeError):
        raise cql.invalid(
            _("%s is not a time such as 2023-12-01 00:00:00.") % excerpt(text)
        ) from None
    return Term(NULL, TIME, moment if _ZONED.search(text) else moment.replace(tzinfo=None))


def compare(left: Term, operator: str, right: Term) -> Sql:
    if NOTHING in (left.kind, right.kind):
        return NULL
    clock = left.clock or right.clock or SITE_CLOCK
    return sql(f"({{}} {operator} {{}})", db.by_code_point(_on(clock, left)), _on(clock, right))


def _on(clock: str, term: Term) -> Sql:
    site = timezone.get_default_timezone()
    if isinstance(moment := term.value, datetime):
        if moment.tzinfo or clock == OWN_CLOCK:
            moment = moment.replace(tzinfo=moment.tzinfo or site)
            moment = moment.astimezone(site if clock == SITE_CLOCK else UTC).replace(tzinfo=None)
        return sql("{}", moment.isoformat(" ", "seconds"))
    steps = (clock == SITE_CLOCK) - (term.clock == SITE_CLOCK) if term.clock else 0
    offset = timezone.now().astimezone(site).utcoffset()
    return (
        db.shifted(term.sql, steps * int(offset.total_seconds())) if steps and offset else term.sql
    )


def relate(name: str, first: tuple[Term, Term], second: tuple[Term, Term]) -> Sql:
    if name == "t_disjoint":
        return sql("(NOT {})", relate("t_intersects", first, second))
    return all_of(compare(first[a], operator, second[b]) for a, operator, b in RELATIONS[name])

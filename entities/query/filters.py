"""Turn CQL2's JSON form into SQL for one dataset, checking every type on the way."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import orjson
import shapely
from django.utils.translation import gettext as _

from entities.database import db
from entities.database.sql import FALSE, NULL, TRUE, Sql, all_of, joined, sql
from entities.query import cql, spatial, temporal
from entities.query.cql_limits import MAX_NESTING, MAX_VALUES, too_many_values, too_nested
from entities.query.terms import (
    ARRAY,
    BOOLEAN,
    FORM,
    GEOMETRY,
    INTERVAL,
    NOTHING,
    NUMBER,
    TEXT,
    TIME,
    Properties,
    Term,
)
from entities.store import FORMS
from entities.words import unaccented
from realscene_core.errors import InvalidParameter, excerpt
from realscene_core.geometry import bounded, read_footprint

_MAX_PATTERN = 1000
_LEVELS_IN_A_STEP = 5
_FEW_SHAPES = 16
_COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")
_ARITHMETIC = ("+", "-", "*", "/", "%", "^", "div")
_SPATIAL = {f"s_{name}" for name in spatial.PREDICATES.values()} - {f"s_{spatial.INTERIORS_MEET}"}
_CONVERSES = {"within": "contains", "contains": "within"}
_ARRAYS = ("a_equals", "a_contains", "a_containedby", "a_overlaps")
_CODES = ("entityID", "classID")


class Mismatch(InvalidParameter):
    """The types do not fit in this dataset. They may in another."""

    def __init__(self, operator: str, *terms: Term) -> None:
        operands = ", ".join(
            f"{term.name} ({term.kind})" if term.name else term.kind for term in terms
        )
        reason = _("%(operator)s cannot be applied to %(operands)s.")
        super().__init__("filter", reason % {"operator": operator, "operands": operands})


class Filter:
    def __init__(self, expression: Any, properties: Properties, crs: str) -> None:
        self.properties, self.crs = properties, crs
        self.names: set[str] = set()
        """Of the properties that it reads."""
        self.relations: list[spatial.Relation] = []
        self.codes: list[str] | None = None
        """With `relations`, what all matches must satisfy, so that an index can find them."""
        self._required = {id(node) for node in _conjuncts(expression, 0)}
        self._values = self._depth = self._shapes = 0
        self._steps: list[Sql] = []
        condition = self._expect("filter", self._term(expression), BOOLEAN).sql
        self.condition = db.after_steps(self._steps, condition)

    def _expect(self, operator: str, term: Term, *kinds: str) -> Term:
        if term.kind == NOTHING:
            return Term(NULL, NOTHING)
        if term.kind not in kinds:
            raise Mismatch(operator, term)
        return term

    def _term(self, node: Any) -> Term:
        self._values += 1
        if self._values > MAX_VALUES:
            raise too_many_values()
        if self._depth > MAX_NESTING:
            raise too_nested()
        self._depth += 1
        term = self._object(node) if isinstance(node, dict) else self._literal(node)
        self._depth -= 1
        return term

    def _literal(self, node: Any) -> Term:
        if node is None:
            return Term(NULL, NOTHING)
        if isinstance(node, bool):
            return Term(TRUE if node else FALSE, BOOLEAN, node)
        if isinstance(node, list):
            return Term(NULL, ARRAY, [self._term(member) for member in node])
        if isinstance(node, str) and "\0" not in node:
            return Term(sql("{}", node), TEXT, node)
        if isinstance(node, str) or not math.isfinite(node):
            raise cql.invalid(_("%s is not a usable value.") % excerpt(node))
        number = int(node) if node == int(node) and abs(node) < 2**63 else float(node)
        return Term(sql("({})", number), NUMBER, number)

    def _object(self, node: dict[str, Any]) -> Term:
        match node:
            case {"op": str(operator), "args": list(arguments)} if len(node) == 2:
                term = self._operation(operator.lower(), arguments, id(node) in self._required)
                if self._depth % _LEVELS_IN_A_STEP:
                    return term
                return replace(term, sql=db.step(self._steps, term.sql))
            case {"property": str(name)} if len(node) == 1:
                term = self.properties.term("filter", name)
                self.names.add(term.name)
                return term
            case {"date": text} | {"timestamp": text} if len(node) == 1:
                return temporal.literal(text)
            case {"interval": [start, end]} if len(node) == 1:
                ends = ((start, temporal.EARLIEST), (end, temporal.LATEST))
                times = [
                    open_ if at == ".." else self._time("INTERVAL", self._term(at))
                    for at, open_ in ends
                ]
                return Term(NULL, INTERVAL, tuple(times))
            case {"type": str()}:
                return Term(TRUE, GEOMETRY, read_footprint("filter", node, self.crs))
            case {"bbox": list(edges)} if len(node) == 1:
                return Term(
                    TRUE,
                    GEOMETRY,
                    read_footprint("filter", box_geometry("filter", edges), self.crs),
                )
        raise cql.invalid(_("%s is not a CQL2 expression.") % excerpt(node))

    def _time(self, operator: str, term: Term) -> Term:
        if term.kind == TEXT and term.value is not None:
            return temporal.literal(term.value)
        return self._expect(operator, term, TIME)

    def _operation(self, operator: str, arguments: list[Any], required: bool) -> Term:
        terms = [self._term(argument) for argument in arguments]
        match operator, terms:
            case (("casei" | "accenti"), [text]):
                return self._folded(operator, self._expect(operator, text, TEXT))
            case cql.WHOLE_NUMBER, [Term(value=str(digits))] if re.fullmatch("[0-9]{1,19}", digits):
                return self._literal(int(digits))
            case _, [_, _] if operator in _ARITHMETIC:
                operands = [self._expect(operator, term, NUMBER).sql for term in terms]
                return Term(db.arithmetic(operator, *operands), NUMBER)
            case (("=" | "in"), [Term(name="entityID"), right]) if required:
                self._note_codes(right.value if right.kind == ARRAY else [right])
        return Term(self._predicate(operator, terms, required), BOOLEAN)

    def _predicate(self, operator: str, terms: list[Term], required: bool) -> Sql:
        match operator, terms:
            case (("and" | "or"), [_, _, *_]):
                conditions = [self._expect(operator, term, BOOLEAN).sql for term in terms]
                if operator == "or":
                    return db.some(conditions)
                return all_of(conditions) if self._depth == 1 else db.every(conditions)
            case "not", [term]:
                return sql("(NOT {})", self._expect(operator, term, BOOLEAN).sql)
            case "isnull", [term]:
                return sql("({} IS NULL)", term.sql) if term.value is None else FALSE
            case "between", [term, low, high]:
                return self._between(term, low, high)
            case "in", [term, listed]:
                return self._among(term, listed.value if listed.kind == ARRAY else [listed])
            case "like", [text, pattern]:
                return self._like(text, pattern)
            case _, [left, right] if operator in _COMPARISONS:
                return self._compare(left, operator, right)
            case _, [left, right] if operator in _SPATIAL:
                return self._spatial(operator, left, right, required)
            case _, [left, right] if operator in temporal.RELATIONS or operator == "t_disjoint":
                return temporal.relate(operator, *(self._span(operator, term) for term in terms))
            case _, [left, right] if operator in _ARRAYS:
                return self._arrays(operator, left, right)
        reason = _("there is no operator %(operator)s of %(count)d arguments.")
        raise cql.invalid(reason % {"operator": excerpt(operator), "count": len(terms)})

    def _note_codes(self, terms: list[Term] | None) -> None:
        if terms and all(term.kind == TEXT and term.value is not None for term in terms):
            self.codes = [term.value for term in terms]

    def _folded(self, operator: str, text: Term) -> Term:
        if text.kind == NOTHING:
            return text
        if text.value is not None:
            return self._literal(
                text.value.lower() if operator == "casei" else unaccented(text.value)
            )
        return Term((db.lower if operator == "casei" else db.unaccented)(text.sql), TEXT)

    def _compare(self, left: Term, operator: str, right: Term) -> Sql:
        if NOTHING in (left.kind, right.kind):
            return NULL
        if TIME in (left.kind, right.kind):
            return temporal.compare(
                self._time(operator, left), operator, self._time(operator, right)
            )
        if left.name in _CODES and type(right.value) is int:
            right = self._literal(str(right.value))
        if left.kind != right.kind or left.kind not in (TEXT, NUMBER, BOOLEAN):
            raise Mismatch(operator, left, right)
        if _is_form(left) and operator == "=" and right.value in list(FORMS):
            return db.like(Sql("e.forms"), f"%{right.value}%")
        return sql(f"({{}} {operator} {{}})", left.comparable, right.sql)

    def _between(self, term: Term, low: Term, high: Term) -> Sql:
        if _are_alike(term, [low, high]):
            return _reusing(
                term, lambda held: sql("({} BETWEEN {} AND {})", held.comparable, low.sql, high.sql)
            )
        return all_of([self._compare(term, ">=", low), self._compare(term, "<=", high)])

    def _among(self, term: Term, members: list[Term] | None) -> Sql:
        if members is None:
            raise Mismatch("IN", term)
        if term.name in _CODES:
            members = [self._literal(str(m.value)) if type(m.value) is int else m for m in members]
        if members and _are_alike(term, members) and not _is_form(term):
            listed = joined(", ", (each.sql for each in members))
            return _reusing(term, lambda held: sql("({} IN ({}))", held.sql, listed))
        if len(members) > cql.MAX_OPERATORS:
            raise cql.too_long()
        return db.some([self._compare(term, "=", each) for each in members])

    def _like(self, text: Term, pattern: Term) -> Sql:
        if not isinstance(pattern.value, str) or len(pattern.value) > _MAX_PATTERN:
            raise cql.invalid(_("LIKE needs a pattern of at most %d characters.") % _MAX_PATTERN)
        if text.kind == NOTHING:
            return NULL
        if text.kind != TEXT:
            raise Mismatch("LIKE", text, pattern)
        # A backslash at the very end escapes nothing, and stands for itself.
        dangling = (len(pattern.value) - len(pattern.value.rstrip("\\"))) % 2
        return sql("({})", db.like(text.sql, pattern.value + "\\" * dangling))

    def _span(self, operator: str, term: Term) -> tuple[Term, Term]:
        ends: tuple[Term, Term] = (
            term.value if term.kind == INTERVAL else (self._time(operator, term),) * 2
        )
        return ends

    def _spatial(self, operator: str, left: Term, right: Term, required: bool) -> Sql:
        predicate = operator.removeprefix("s_")
        if not left.kind == right.kind == GEOMETRY or (left.name and right.name):
            raise Mismatch(operator, left, right)
        if not left.name and not right.name:
            holds = bounded("filter", getattr(shapely, predicate), left.value, right.value)
            return TRUE if holds else FALSE
        if left.name:
            predicate, left = _CONVERSES.get(predicate, predicate), right
        relation = spatial.Relation(predicate, left.value)
        self.relations += [relation] if required else []
        self._shapes += 1
        expected = spatial.expected_in(relation.bounds, self.properties.schema)
        return relation.condition(expected, is_brief=self._shapes > _FEW_SHAPES)

    def _arrays(self, operator: str, left: Term, right: Term) -> Sql:
        if NOTHING in (left.kind, right.kind):
            return NULL
        first, second = (_array_text(self._expect(operator, term, ARRAY)) for term in (left, right))
        a, b = db.members(first), db.members(second)
        covers = "NOT EXISTS ({} EXCEPT {})"
        test = {
            "a_contains": sql(covers, b, a),
            "a_containedby": sql(covers, a, b),
            "a_equals": all_of([sql(covers, b, a), sql(covers, a, b)]),
            "a_overlaps": sql("EXISTS ({} INTERSECT {})", a, b),
        }[operator]
        return sql("(CASE WHEN {} IS NOT NULL AND {} IS NOT NULL THEN {} END)", first, second, test)


def _is_form(term: Term) -> bool:
    return term.name == FORM and not term.is_attribute


def _are_alike(term: Term, others: list[Term]) -> bool:
    """Whether SQL can compare them itself. Repeating the term would double it at each level."""
    is_plain = term.kind in (TEXT, NUMBER, BOOLEAN)
    return is_plain and all(other.kind in (term.kind, NOTHING) for other in others)


def _reusing(term: Term, use: Callable[[Term], Sql]) -> Sql:
    if term.name or term.value is not None:
        return use(term)
    return db.reusing(term.sql, lambda value: use(replace(term, sql=value)))


def _array_text(array: Term) -> Sql:
    if array.value is None:
        return array.sql
    if any(each.value is None or each.kind not in (TEXT, NUMBER, BOOLEAN) for each in array.value):
        raise cql.invalid(_("an array can hold only text, numbers and booleans."))
    return sql("{}", orjson.dumps([each.value for each in array.value]).decode())


def _conjuncts(node: Any, depth: int) -> Iterator[Any]:
    match node:
        case {"op": "and", "args": list(arguments)} if depth < cql.MAX_DEPTH:
            for argument in arguments:
                yield from _conjuncts(argument, depth + 1)
        case _:
            yield node


def box_geometry(parameter: str, edges: list[Any]) -> dict[str, Any]:
    """GeoJSON for a box. One whose west is east of its east crosses 180 degrees."""
    if len(edges) not in (4, 6) or not all(type(edge) in (int, float) for edge in edges):
        raise InvalidParameter(parameter, _("a box is west, south, east, north."))
    (west, south), (east, north) = edges[:2], edges[len(edges) // 2 :][:2]
    if south > north or east < west > 180:
        raise InvalidParameter(parameter, _("a box is west, south, east, north."))
    spans = [(west, east)] if west <= east else [(west, 180), (-180, east)]
    rings = [[[[w, south], [e, south], [e, north], [w, north], [w, south]]] for w, e in spans]
    return {"type": "MultiPolygon", "coordinates": rings}

"""Parse CQL2 text into its JSON form, in one pass that never goes back."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from django.utils.translation import gettext as _

from entities.query.cql_limits import (
    MAX_DEPTH,
    MAX_NESTING,
    MAX_OPERATORS,
    MAX_VALUES,
    invalid,
    too_deep,
    too_long,
    too_many_values,
    too_nested,
)

Item = TypeVar("Item")

_TOKEN = re.compile(
    r"""\s*+(?:
        (?P<number>(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?+)
      | (?P<word>[^\W\d](?:[\w.:]++|[^\0-\x7f\s])*+)
      | (?P<text>'(?:[^']++|'')*+')
      | (?P<name>"(?:[^"]++|"")*+")
      | (?P<mark><>|!=|<=|>=|[-+*/%^=<>(),])
      | (?P<end>\Z)
      | (?P<other>.)
    )""",
    re.VERBOSE | re.DOTALL,
)
_OR, _AND, _NOT, _COMPARISON, _PREDICATE, _SUM, _PRODUCT, _POWER, _SIGN = range(9)
_BINDING = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("=", "<>", "!=", "<", "<=", ">", ">="), _COMPARISON),
    **dict.fromkeys(("not", "like", "in", "between", "is", "isnull"), _PREDICATE),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "%", "div"), _PRODUCT),
    "^": _POWER,
}
_COUNTED = _BINDING.keys() - {"like", "in", "between", "isnull"}
_CONSTANTS = {"true": True, "false": False, "null": None}
_LONGEST_INTEGER = 19
# Each type's name in GeoJSON, and how deep its positions lie in brackets.
_GEOMETRIES = {
    "point": ("Point", 1),
    "linestring": ("LineString", 1),
    "polygon": ("Polygon", 2),
    "multipoint": ("MultiPoint", 1),
    "multilinestring": ("MultiLineString", 2),
    "multipolygon": ("MultiPolygon", 3),
    "geometrycollection": ("GeometryCollection", 0),
}
_GEOMETRY = re.compile(f"({'|'.join(_GEOMETRIES)})(z?m?)")


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    key: str
    """A word or a mark in lower case; empty for any other."""


class _Node(NamedTuple):
    value: Any
    height: int = 0


def parse(text: str) -> Any:
    parser = _Parser(text)
    tree = parser.expression(_OR)
    if parser.next.kind != "end":
        raise parser.unexpected()
    return tree.value


def _tokens(text: str) -> list[_Token]:
    tokens: list[_Token] = []
    depth = operators = 0
    for found in _TOKEN.finditer(text):
        kind = str(found.lastgroup)
        key = found[kind].lower() if kind in ("word", "mark") else ""
        depth += (key == "(") - (key == ")")
        # A minus before a number is more often its sign.
        is_sign = kind == "number" and bool(tokens) and tokens[-1].key == "-"
        operators += (key in _COUNTED) - is_sign
        if depth > MAX_DEPTH:
            raise too_deep()
        tokens.append(_Token(kind, found[kind], found.start(kind), key))
        if kind in ("end", "other"):
            break
    if operators > MAX_OPERATORS:
        raise too_long()
    return tokens


def _holding(value: Any, members: list[_Node]) -> _Node:
    height = 1 + max((member.height for member in members), default=0)
    if height > MAX_NESTING:
        raise too_nested()
    return _Node(value, height)


def _list(members: list[_Node]) -> _Node:
    return _holding([member.value for member in members], members)


def _as_list(node: _Node) -> _Node:
    """Brackets around one value do not show whether it is a list."""
    return node if isinstance(node.value, list) else _list([node])


def _operation(name: str, *operands: _Node) -> _Node:
    return _holding({"op": name, "args": [each.value for each in operands]}, list(operands))


def _junction(name: str, operands: list[_Node]) -> _Node:
    """A chain of ANDs or of ORs is one operation, however it is bracketed."""
    flat: list[_Node] = []
    for operand in operands:
        if isinstance(operand.value, dict) and operand.value.get("op") == name:
            flat += [_Node(value, operand.height - 1) for value in operand.value["args"]]
        else:
            flat.append(operand)
    return _operation(name, *flat)


def _call(name: str, arguments: list[_Node]) -> _Node:
    key, values = name.lower(), [argument.value for argument in arguments]
    if key in ("date", "timestamp") and len(values) == 1:
        return _holding({key: values[0]}, arguments)
    if key in ("interval", "bbox"):
        return _holding({key: values}, arguments)
    if key == "intersects" or key.startswith("st_"):
        name = "s_" + key.removeprefix("st_")
    if key.startswith("a_"):
        arguments = [each if isinstance(each.value, dict) else _as_list(each) for each in arguments]
    return _operation(name, *arguments)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, _tokens(text)
        self.at = self.depth = self.operands = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def take(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def accept(self, *keys: str) -> str:
        return self.take().key if self.next.key in keys else ""

    def expect(self, *keys: str) -> str:
        if self.next.key not in keys:
            raise self.unexpected()
        return self.take().key

    def unexpected(self) -> Exception:
        kind, _text, start, _key = self.next
        if kind == "end":
            return invalid(_("it ends too early."))
        reason = _("it cannot be read as CQL2 from character %(at)s: %(rest)s")
        return invalid(reason % {"at": start + 1, "rest": self.text[start : start + 40]})

    def expression(self, loosest: int) -> _Node:
        """An operand, and the operators after it that bind at least this tightly."""
        self.depth += 1
        if self.depth > MAX_NESTING + MAX_DEPTH:
            raise too_nested()
        node = self.operand()
        # Brackets and signs count here too, so this only cuts short what is far past the limit.
        self.operands += 1
        if self.operands > 3 * MAX_VALUES:
            raise too_many_values()
        while (binding := _BINDING.get(self.next.key, -1)) >= loosest:
            if binding == _PREDICATE:
                node = self.predicate(node)
            elif binding <= _AND:
                name, operands = self.next.key, [node]
                while self.accept(name):
                    operands.append(self.expression(binding + 1))
                node = _junction(name, operands)
            else:
                name = self.take().key.replace("!=", "<>")
                # Comparisons group from the right, and arithmetic from the left.
                node = _operation(name, node, self.expression(binding + (binding != _COMPARISON)))
        self.depth -= 1
        return node

    def predicate(self, subject: _Node) -> _Node:
        if word := self.accept("is", "isnull"):
            negated = word == "is" and self.accept("not")
            if word == "is":
                self.expect("null")
            node = _operation("isNull", subject)
        else:
            negated = self.accept("not")
            name = self.expect("like", "in", "between")
            operands = [self.expression(_SUM)]
            if name == "between":
                self.expect("and")
                operands.append(self.expression(_SUM))
            node = _operation(name, subject, *map(_as_list, operands) if name == "in" else operands)
        return _operation("not", node) if negated else node

    def operand(self) -> _Node:
        kind, text, _start, key = self.next
        if kind == "number" or key == "+":
            return _Node(self.number())
        if self.accept("-"):
            node = self.expression(_SIGN)
            is_number = type(node.value) in (int, float)
            return _Node(-node.value) if is_number else _operation("*", _Node(-1), node)
        if self.accept("not"):
            return _operation("not", self.expression(_NOT))
        if key == "(":
            members = self.bracketed(lambda: self.expression(_OR), may_be_empty=True)
            return members[0] if len(members) == 1 else _list(members)
        if kind not in ("word", "name", "text"):
            raise self.unexpected()
        if self.is_at_geometry():
            return _Node(self.geometry())
        self.take()
        if kind != "word":
            text = text[1:-1].replace(text[0] * 2, text[0])
        if kind == "text":
            return _Node(text)
        if self.next.key == "(":
            return _call(text, self.bracketed(lambda: self.expression(_OR), may_be_empty=True))
        return _Node(_CONSTANTS.get(key, {"property": text}))

    def bracketed(self, member: Callable[[], Item], may_be_empty: bool = False) -> list[Item]:
        self.expect("(")
        members = [] if may_be_empty and self.next.key == ")" else [member()]
        while self.expect(",", ")") == ",":
            members.append(member())
        return members

    def number(self) -> float:
        sign = -1 if self.accept("+", "-") == "-" else 1
        if self.next.kind != "number":
            raise self.unexpected()
        text = self.take().text
        is_exact = text.isdecimal() and len(text) <= _LONGEST_INTEGER
        return sign * (int(text) if is_exact else float(text))

    def is_at_geometry(self) -> bool:
        """A field may be called `point`."""
        if not _GEOMETRY.fullmatch(self.next.key):
            return False
        return self.tokens[self.at + 1].key in ("(", "z", "m", "zm", "empty")

    def geometry(self) -> dict[str, Any]:
        found = _GEOMETRY.fullmatch(self.next.key)
        if not found:
            raise self.unexpected()
        self.take()
        name, depth = _GEOMETRIES[found[1]]
        axes = 2 if (found[2] or self.accept("z", "m", "zm")) == "m" else 3
        is_empty = self.accept("empty")
        if not depth:
            return {"type": name, "geometries": [] if is_empty else self.bracketed(self.geometry)}
        if is_empty:
            return {"type": name, "coordinates": []}
        if name == "Point":
            return {"type": name, "coordinates": self.point(axes)}
        if name == "MultiPoint":
            return {"type": name, "coordinates": self.bracketed(lambda: self.point(axes))}
        return {"type": name, "coordinates": self.positions(depth, axes)}

    def point(self, axes: int) -> list[Any]:
        """The points of a MULTIPOINT need no brackets of their own."""
        is_bracketed = self.accept("(")
        position = self.positions(0, axes)
        if is_bracketed:
            self.expect(")")
        return position

    def positions(self, depth: int, axes: int) -> list[Any]:
        if depth:
            return self.bracketed(lambda: self.positions(depth - 1, axes))
        numbers = [self.number(), self.number()]
        while len(numbers) < 4 and self.next.key not in (",", ")"):
            numbers.append(self.number())
        return numbers[:axes]

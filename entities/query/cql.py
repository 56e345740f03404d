"""Read a CQL2 filter, as text or JSON, into CQL2's JSON form."""

from typing import Any

from entities.query import cql_text
from entities.query.cql_limits import (
    MAX_DEPTH,
    MAX_LENGTH,
    MAX_OPERATORS,
    invalid,
    too_deep,
    too_long,
)
from realscene_core.params import Params

__all__ = [
    "MAX_DEPTH",
    "MAX_LENGTH",
    "MAX_OPERATORS",
    "WHOLE_NUMBER",
    "invalid",
    "read",
    "too_deep",
    "too_long",
]

WHOLE_NUMBER = "whole_number"
"""A function of text, for writers of JSON whose numbers are all doubles."""


def read(params: Params) -> Any:
    """The `filter` parameter, or None without one."""
    given = params.raw("filter")
    if isinstance(given, str):
        if len(given) > MAX_LENGTH:
            raise too_long()
        text = params.text("filter", longest=MAX_LENGTH)
        if not text.startswith("{"):
            return cql_text.parse(text) if text else None
        given = params.json("filter")
    _check_depth(given)
    return given


def _check_depth(tree: Any) -> None:
    level = [tree]
    for _depth in range(MAX_DEPTH + 1):
        level = [
            argument
            for node in level
            if isinstance(node, dict) and isinstance(node.get("args"), list)
            for argument in node["args"]
            if isinstance(argument, dict) and "op" in argument
        ]
        if not level:
            return
    raise too_deep()

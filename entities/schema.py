"""A dataset's classes and typed fields, as its details note them so that reading needs no query."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from catalog.models import Dataset
from realscene_core.crs import Bounds
from realscene_core.dictionaries import RELATION_TYPES
from realscene_core.once import cached_property

KIND = "entities"
COMPOSED_OF, ADJOINS = "r103", "r108"
PRIMITIVE_TYPE = re.compile(r"[PLAV][0-9]{0,3}")

# B.12's types, and two of our own that it calls dateTime. Stored times are on the site's clock.
BOOLEAN, INTEGER, DOUBLE, TEXT, JSON = "boolean", "int64", "double", "text", "jsonb"
BINARY, TIME, DATE, UTC_TIME = "longBinary", "dateTime", "date", "utcTime"
INTEGERS = ("byte", "int16", "int32", INTEGER)
NUMBERS = (*INTEGERS, "single", DOUBLE)
TIMES = (DATE, UTC_TIME, TIME)

STANDARD_FIELDS = {
    "entityID": "code",
    "entityName": "name",
    "classID": "class_code",
    "className": "",
    "alias": "alias",
    "locationID": "location_code",
    "address": "address",
    "bornTime": "born_at",
    "endTime": "ended_at",
    "loadingTime": "loaded_at",
    "updateStatus": "status",
    "updateDate": "updated_at",
    "relProperties": "attached",
}
"""Table 56's properties, with the columns that hold them."""
_RELATIONS = {name.removesuffix("关系"): code for code, name in RELATION_TYPES.names.items()}


def relation_type(text: str) -> str:
    """The code for one of B.7's codes or names, or for a code that extends them; else ""."""
    match = re.fullmatch(r"r?([1-9][0-9]{2})", text.lower())
    return f"r{match[1]}" if match else _RELATIONS.get(text.removesuffix("关系"), "")


def standard_type(field_type: str) -> str:
    return TIME if field_type in TIMES else field_type or TEXT


def wider(one: str, other: str) -> str:
    """The type that holds the values of both. "" is the type of a field with no values."""
    if one == other or not (one and other):
        return one or other
    if one in INTEGERS and other in INTEGERS:
        return max(one, other, key=INTEGERS.index)
    if one in NUMBERS and other in NUMBERS:
        return DOUBLE
    if one in TIMES and other in TIMES:
        return max(one, other, key=TIMES.index)
    return TEXT


def widen(fields: dict[str, str], more: Iterable[tuple[str, str]]) -> None:
    for name, field_type in more:
        fields[name] = wider(fields.get(name, ""), field_type)


class ClassInfo(NamedTuple):
    code: str
    name: str
    parent: str
    count: int  # type: ignore[assignment]
    """Of its own entities, without the deleted ones and those of its subclasses."""
    forms: str
    extent: Bounds | None
    fields: list[str]


class Schema:
    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self.details: dict[str, Any] = dataset.details
        self.count: int = self.details.get("count", 0)

    @cached_property
    def fields(self) -> dict[str, str]:
        return dict(self.details.get("fields", ()))

    @cached_property
    def classes(self) -> dict[str, ClassInfo]:
        return {
            each["code"]: ClassInfo(
                **{**each, "extent": each["extent"] and Bounds(*each["extent"])}
            )
            for each in self.details.get("classes", ())
        }

    def class_name(self, code: str) -> str:
        return self.classes[code].name if code in self.classes else ""

    def called(self, name: str) -> set[str]:
        """The codes of the classes with this name, in any case, and of all below them."""
        named = (each for each in self.classes.values() if each.name.lower() == name.lower())
        return self.with_subclasses(each.code for each in named if name)

    def with_subclasses(self, codes: Iterable[str]) -> set[str]:
        """Those of the codes that the dataset has, and all below them."""
        children = defaultdict(list)
        for each in self.classes.values():
            children[each.parent].append(each.code)
        found: set[str] = set()
        waiting = [code for code in codes if code in self.classes]
        while waiting:
            if (code := waiting.pop()) not in found:
                found.add(code)
                waiting += children[code]
        return found

"""The properties that a query can name, as typed SQL."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from django.utils.translation import gettext as _

from entities import schema as types
from entities.database import db
from entities.database.sql import NULL, Sql, sql
from entities.schema import STANDARD_FIELDS, Schema
from entities.store import local_text
from realscene_core.errors import InvalidParameter, excerpt

TEXT, NUMBER, BOOLEAN, TIME = "text", "number", "boolean", "time"
ARRAY, GEOMETRY, INTERVAL, NOTHING = "array", "geometry", "interval", "null"
# A time is text. An entity's own are stored in UTC and shown on the site's clock; an attribute's
# is shown as it is stored, on either clock.
OWN_CLOCK, SITE_CLOCK, UTC_CLOCK = "own", "site", "utc"

FORM = "type"
_OTHER_NAMES = {
    "name": "entityName",
    "id": "entityID",
    **dict.fromkeys(("type", "polymorphictype", "primitivetype"), FORM),
    **dict.fromkeys(("geom", "geometry", "entitygeometry", "shape", "the_geom"), GEOMETRY),
}
_LISTED_NAMES = 40


@dataclass(frozen=True)
class Term:
    sql: Sql
    kind: str
    value: Any = None
    """Of a literal."""
    name: str = ""
    """Of a property, as replies spell it."""
    is_attribute: bool = False
    clock: str = ""

    @property
    def comparable(self) -> Sql:
        return db.by_code_point(self.sql) if self.kind in (TEXT, TIME) else self.sql

    def shown(self, value: Any) -> Any:
        """A selected value as replies write it."""
        if value is None:
            return None
        if self.kind == BOOLEAN:
            return bool(value)
        if isinstance(value, Decimal | float):
            return int(value) if value % 1 == 0 else float(value)
        return local_text(value) if self.clock == OWN_CLOCK else value


class Properties:
    """One dataset's properties. One that only the `others` have is null here."""

    def __init__(self, schema: Schema, others: Sequence[Schema] = ()) -> None:
        self.schema, self.others = schema, others
        self.borrowed = False

    def term(self, parameter: str, name: str) -> Term:
        if term := self.find(parameter, name):
            return term
        for other in self.others:
            if term := Properties(other).find(parameter, name):
                self.borrowed = True
                return Term(NULL, NOTHING, name=term.name, is_attribute=True)
        names = [name for each in (self.schema, *self.others) for name in each.fields]
        listed = ", ".join(list(dict.fromkeys([*STANDARD_FIELDS, *names]))[:_LISTED_NAMES])
        reason = _("there is no property %(name)s. There are: %(names)s.")
        raise InvalidParameter(parameter, reason % {"name": excerpt(name), "names": listed})

    def scalar(self, parameter: str, name: str) -> Term:
        """A property to sort, group or join by."""
        term = self.term(parameter, name)
        if term.kind in (GEOMETRY, ARRAY):
            raise InvalidParameter(parameter, _("%s is not a single value.") % excerpt(name))
        return term

    def find(self, parameter: str, name: str) -> Term | None:
        fields = self.schema.fields
        if name not in fields and name not in STANDARD_FIELDS:
            alike = [each for each in (*STANDARD_FIELDS, *fields) if each.lower() == name.lower()]
            if len(alike) > 1:
                reason = _("%(name)s could be any of: %(names)s.")
                names = {"name": excerpt(name), "names": ", ".join(alike)}
                raise InvalidParameter(parameter, reason % names)
            if not alike:
                other = _OTHER_NAMES.get(name.lower())
                return _own(other) if other else None
            name = alike[0]
        return _attribute(name, fields[name]) if name in fields else _own(name)


def _own(name: str) -> Term:
    if name == GEOMETRY:
        return Term(Sql("e.west"), GEOMETRY, name=name)
    if name == FORM:
        form = "CASE length(e.forms) WHEN 0 THEN NULL WHEN 1 THEN e.forms ELSE 'M' END"
        return Term(Sql(form), TEXT, name=name)
    if name == "className":
        named = (
            "(SELECT NULLIF(c.name, '') FROM entities_entityclass c"
            " WHERE c.dataset_id = e.dataset_id AND c.code = e.class_code)"
        )
        return Term(Sql(named), TEXT, name=name)
    column = f"e.{STANDARD_FIELDS[name]}"
    if name == "relProperties":
        return Term(db.json_text(column), ARRAY, name=name)
    if column.endswith("_at"):
        return Term(db.time_text(column), TIME, name=name, clock=OWN_CLOCK)
    return Term(Sql(f"NULLIF({column}, '')"), TEXT, name=name)


def _attribute(name: str, field_type: str) -> Term:
    kind = {"": NOTHING, types.BOOLEAN: BOOLEAN, types.JSON: ARRAY}.get(field_type, TEXT)
    kind = NUMBER if field_type in types.NUMBERS else kind
    value = db.attribute(name, kind if kind in (NUMBER, BOOLEAN) else TEXT)
    if field_type not in types.TIMES:
        return Term(value, kind, name=name, is_attribute=True)
    clock = UTC_CLOCK if field_type == types.UTC_TIME else SITE_CLOCK
    whole = sql("substr({} || ' 00:00:00', 1, 19)", value)
    return Term(whole, TIME, name=name, is_attribute=True, clock=clock)

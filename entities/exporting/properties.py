"""An entity's properties under table 56's names."""

from collections.abc import Sequence
from typing import Any

from entities.query.terms import Properties
from entities.schema import STANDARD_FIELDS, Schema
from entities.store import EntityRecord, local_text

ALWAYS = ("entityID", "entityName", "classID", "className")


def basic(entity: EntityRecord, schema: Schema) -> dict[str, Any]:
    return {
        "entityID": entity.code,
        "entityName": entity.name,
        "classID": entity.class_code,
        "className": schema.class_name(entity.class_code),
    }


def complete(entity: EntityRecord, schema: Schema) -> dict[str, Any]:
    """With every field of its class, in the source's order. What has no value is null."""
    known = schema.classes.get(entity.class_code)
    return {
        **basic(entity, schema),
        "alias": entity.alias or None,
        "locationID": entity.location_code or None,
        "address": entity.address or None,
        "bornTime": local_text(entity.born_at),
        "endTime": local_text(entity.ended_at),
        "loadingTime": local_text(entity.loaded_at),
        "updateStatus": entity.status,
        "updateDate": local_text(entity.updated_at),
        **({"relProperties": entity.attached} if entity.attached else {}),
        **dict.fromkeys(known.fields if known else ()),
        **entity.attributes,
    }


def named(entity: EntityRecord, schema: Schema, names: Sequence[str]) -> dict[str, Any]:
    values = complete(entity, schema)
    return {name: values.get(name) for name in (*ALWAYS, *names)}


def chosen_names(properties: Properties, wanted: Sequence[str]) -> list[str] | None:
    """`outFields` in a dataset's own spelling; None where it asks for all."""
    if not wanted or "*" in wanted:
        return None
    terms = [properties.term("outFields", name) for name in wanted]
    return [term.name for term in terms if term.is_attribute or term.name in STANDARD_FIELDS]

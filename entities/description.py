"""What a download says of itself beyond its format's means, so that it can be imported whole."""

from dataclasses import asdict, dataclass, field
from typing import Any

MEMBER = "realscene"
"""Its name in a GeoPackage's metadata and in JSON. Shapefiles have it in a file beside them."""
FILE, FIELDS, LONG_VALUES = "realscene.json", "fields.csv", "long-values.csv"
FIELD_COLUMNS, LONG_VALUE_COLUMNS = ("field", "fullName"), ("entityID", "field", "value")
TEXT_BYTES = 254
TABLES = {"P": "points", "L": "lines", "A": "areas", "V": "volumes", "": "entities"}
FLAT = "_2d"
"""Ends the name of a Shapefile without heights, where another of its form has them."""
ENTITY_VALUES = "realscene_values"
"""A column with the entity's own values, where its primitive's row has others."""
PRIMITIVES = "primitives"
"""A city object's member that tells which primitive each geometry is."""


@dataclass
class Class:
    name: str = ""
    parent: str = ""
    fields: dict[str, str] = field(default_factory=dict)
    """Types by name."""


@dataclass
class Description:
    classes: dict[str, Class] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    """Full names, by those that the format has made of them."""
    promoted: list[str] = field(default_factory=list)
    """The tables whose single geometries are written as multiple ones."""
    height_field: str = ""
    height_datum: str = ""
    saved_system: str = ""

    def to_json(self) -> dict[str, Any]:
        return {"version": 1, **asdict(self)}

    @classmethod
    def from_json(cls, stored: Any) -> "Description | None":
        """None for anything but what `to_json` gives."""
        try:
            classes = {
                code: Class(str(each["name"]), str(each["parent"]), _texts(each["fields"]))
                for code, each in stored["classes"].items()
            }
            words = (str(stored[name]) for name in ("height_field", "height_datum", "saved_system"))
            return cls(classes, _texts(stored["columns"]), list(stored["promoted"]), *words)
        except (LookupError, TypeError, AttributeError):
            return None


def _texts(stored: Any) -> dict[str, str]:
    return {name: str(value) for name, value in stored.items()}


def cut(text: str, size: int = TEXT_BYTES) -> str:
    """As much as a Shapefile has room for."""
    return text.encode()[:size].decode(errors="ignore")

"""Annex B's dictionaries, read from fixtures/dictionaries.json."""

from dataclasses import dataclass

import orjson
from django.utils.functional import lazy
from django.utils.translation import get_language

from realscene_core.resources import FIXTURES


@dataclass(frozen=True)
class Dictionary:
    """`names` holds the standard's Chinese names by code, and `english` ours."""

    names: dict[str, str]
    english: dict[str, str]

    @property
    def codes(self) -> list[str]:
        return list(self.names)

    def label(self, code: str) -> str:
        """The name in the reader's language."""
        names = self.english if (get_language() or "").startswith("en") else self.names
        return names.get(code, code)

    def choices(self) -> list[tuple[str, str]]:
        return [(code, lazy(self.label, str)(code)) for code in self.names]


_TABLES = orjson.loads((FIXTURES / "dictionaries.json").read_bytes())


def _table(number: str) -> Dictionary:
    rows = _TABLES[number]
    return Dictionary(
        {code: names[0] for code, names in rows.items()},
        {code: names[1] for code, names in rows.items()},
    )


RESERVED_SERVICES = _table("B.1")
SERVICE_TYPES = _table("B.2")
DATA_TYPES = _table("B.3")
DOWNLOAD_STATUSES = _table("B.4")
MODEL_TYPES = _table("B.5")
TERRAIN_LAYER_TYPES = _table("B.6")
RELATION_TYPES = _table("B.7")
SPATIAL_RELATIONS = _table("B.8")
PRIMITIVE_TYPES = _table("B.9")
GEOMETRY_FORMATS = _table("B.10")
UPDATE_STATUSES = _table("B.11")
FIELD_TYPES = _table("B.12")
VALUE_TYPES = _table("B.13")
SLOPE_UNITS = _table("B.14")

ENTITY, DOM, TDOM, DEM, DSM, MESH, POINT_CLOUD = "001", "002", "003", "004", "005", "006", "007"
DATA_TYPE_NAMES = {
    "entity": ENTITY,
    "dom": DOM,
    "tdom": TDOM,
    "dem": DEM,
    "dsm": DSM,
    "mesh": MESH,
    "pointcloud": POINT_CLOUD,
}
"""B.3's codes by their names on the command line."""

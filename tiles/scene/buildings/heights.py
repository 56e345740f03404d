"""How tall a footprint is and where it starts, from its attributes."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

NOT_USED, FROM_Z = "-", "@z"
_FLOOR_COLUMNS = (
    "地上层数",
    "层数",
    "楼层数",
    "房屋层数",
    "建筑层数",
    "总层数",
    "楼层",
    "floors",
    "floor",
    "storeysaboveground",
    "storeys",
    "building:levels",
    "levels",
    "numfloors",
    "fwcs",
    "cs",
)
# "12.5", "12,5 m", "6层" and the maps' "砼6".
_WRITTEN_NUMBER = re.compile(r"[^\d-]{0,4}(-?\d+(?:[.,]\d+)?)\D{0,8}")
_LOWEST, _HIGHEST = -999, 9000


@dataclass(frozen=True)
class HeightRule:
    """A column that no entity has, such as "", is not used."""

    height_field: str
    floors_field: str
    floor_height: float
    base_field: str

    def height(self, attributes: dict[str, Any]) -> float | None:
        for column, unit in ((self.height_field, 1), (self.floors_field, self.floor_height)):
            if (value := number(attributes.get(column))) and value > 0:
                return value * unit
        return None

    def base(self, attributes: dict[str, Any]) -> float | None:
        return number(attributes.get(self.base_field))


def number(value: Any) -> float | None:
    """None too for the likes of -9999 and 99999, which stand for "unknown"."""
    if isinstance(value, str):
        found = _WRITTEN_NUMBER.fullmatch(unicodedata.normalize("NFKC", value).strip())
        value = float(found[1].replace(",", ".")) if found else None
    return float(value) if type(value) in (int, float) and _LOWEST < value < _HIGHEST else None


def floors_column(columns: Iterable[str]) -> str:
    by_name = {re.sub(r"[(（].*|[\s_]", "", column).lower(): column for column in columns}
    return next((by_name[name] for name in _FLOOR_COLUMNS if name in by_name), "")

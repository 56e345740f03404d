"""How each class is drawn. Pictures and the MapLibre style read the same symbols."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from PIL import ImageColor

LABEL_SIZE = 12
LABEL_COLOUR = "#1f2933"
HALO_COLOUR = "#ffffff"


@dataclass(frozen=True)
class Symbol:
    fill: str
    """Of polygons and points."""
    stroke: str
    """Of lines, and of the outlines of polygons and points."""
    opacity: float = 0.7
    """Of a polygon's fill."""
    width: float = 1
    """Of lines and outlines, in pixels."""
    size: float = 8
    """The diameter of points, in pixels."""
    visible: bool = True


_WATER = Symbol("#7db8e8", "#3a82c4")
_BY_PREFIX = {
    "12": _WATER,
    "14": _WATER,
    "15": Symbol("#9fcf8c", "#5f9a4d"),
    "21": _WATER,
    "22": Symbol("#f5cf7a", "#c98a1b", width=1.5),
    "23": Symbol("#e3a587", "#a65a38", opacity=0.85),
}
"""Water, sea, farmland, waterworks, transport and buildings, by a class code's first digits."""
_OTHERS = (
    Symbol("#8fb3d9", "#3f6c9e"),
    Symbol("#b7a1d6", "#73559f"),
    Symbol("#86c9b5", "#35836c"),
    Symbol("#e6a3b8", "#ab4f6e"),
    Symbol("#cfc47e", "#8a7d2a"),
    Symbol("#a9b4bf", "#5b6875"),
)


def default_symbol(code: str) -> Symbol:
    return _BY_PREFIX.get(code[:2]) or _OTHERS[zlib.crc32(code.encode()) % len(_OTHERS)]


def symbol_for(code: str, style: Mapping[str, Any]) -> Symbol:
    """`style` is a layer's; its "symbols" hold what was changed for each class."""
    return replace(default_symbol(code), **style.get("symbols", {}).get(code, {}))


def rgb(colour: str) -> tuple[int, ...]:
    return ImageColor.getrgb(colour)[:3]

"""Draw a colour table as a bar, with its values beside it where there is room."""

from functools import lru_cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from terrain.pictures.colours import ColourTable

LABELLED_SIZE = (110, 220)

_TEXT_SIZE = 12
_LINE = 15
_GAP = 4
_NARROWEST_BAR = 10
_INK = (34, 34, 34, 255)


@lru_cache(maxsize=1)
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(_TEXT_SIZE)


def draw(table: ColourTable, unit: str, width: int, height: int) -> Image.Image:
    """Values rise to the top, or to the right in a legend that is more than twice as wide as high.

    Entries are evenly spaced, so that each colour shows however close its value is to the next.
    """
    labels = [f"{stop.value:.10g}{unit}" for stop in table.stops]
    text_width = int(max(map(_font().getlength, labels))) + 1
    is_level = width > 2 * height
    length, breadth = (width, height) if is_level else (height, width)
    along, across = (text_width + _GAP, _LINE) if is_level else (_LINE, text_width)
    if breadth < _NARROWEST_BAR + _GAP + across or length < 2 * along + _GAP:
        return _bar(table, length, breadth, is_level)

    picture = Image.new("RGBA", (width, height), "white")
    inset, thickness = along // 2, breadth - across - _GAP
    bar = _bar(table, length - 2 * inset, thickness, is_level)
    picture.alpha_composite(bar, (inset, 0) if is_level else (0, inset))
    pen = ImageDraw.Draw(picture)
    step = (length - 2 * inset - 1) / max(_intervals(table), 1)
    for number in _spaced(len(labels), step, along):
        offset = inset + round(number * step)
        x, y = (offset, thickness) if is_level else (thickness, height - 1 - offset)
        # The tick lies on the bar, since beside a number it would read as a minus.
        pen.line((x, y - _GAP, x, y - 1) if is_level else (x - _GAP, y, x - 1, y), _INK)
        place, anchor = ((x, y + _GAP + 1), "mt") if is_level else ((x + _GAP, y), "lm")
        pen.text(place, labels[number], _INK, _font(), anchor)
    return picture


def _intervals(table: ColourTable) -> int:
    """In classes, the last colour has a stretch of its own."""
    return len(table.stops) - (not table.is_stepped)


def _bar(table: ColourTable, length: int, thickness: int, is_level: bool) -> Image.Image:
    places = np.linspace(0, _intervals(table), length)
    limits = [stop.value for stop in table.stops]
    values = np.interp(places, range(len(limits)), limits).astype(np.float32)
    rows = np.tile(values, (thickness, 1))
    return table.paint(rows if is_level else np.ascontiguousarray(rows.T[::-1]))


def _spaced(count: int, step: float, room: int) -> list[int]:
    """The entries whose labels fit: the first, the last, and others that keep their distance."""
    last = count - 1
    every = max(int(np.ceil(room / step)), 1)
    return [*range(0, max(last - every + 1, 1), every), last]

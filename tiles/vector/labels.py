"""Name labels that neither overlap nor break at the edge of a tile.

A label is drawn unless it overlaps one that ranks higher, whether that one is drawn or not. So its
fate depends only on its near neighbours, and every tile that it touches decides the same.
"""

import math
import zlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import shapely
from PIL import Image, ImageDraw

from realscene_core.crs import Floats
from tiles.vector import fonts
from tiles.vector.fonts import Font
from tiles.vector.paths import Shapes
from tiles.vector.symbols import HALO_COLOUR, LABEL_COLOUR

MAX_EMS = 16
"""A longer name is cut short."""

_HALO = 2
_GAP = 2


def reach(size: int, drop: float) -> float:
    """How far outside a picture, in pixels, an entity can still affect the labels in it."""
    return 1.5 * (MAX_EMS * size + 2 * (_HALO + _GAP)) + 2 * drop


def anchors(shapes: Shapes) -> Floats:
    """The middle of each line, and a place inside each other shape."""
    points = shapely.point_on_surface(shapes)
    lines = np.isin(
        shapely.get_type_id(shapes),
        (shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING),
    )
    points[lines] = shapely.line_interpolate_point(shapes[lines], 0.5, normalized=True)
    return shapely.bounds(points)[:, :2]


def write(
    canvas: Image.Image, names: Sequence[str], places: Floats, spans: Floats, size: int
) -> None:
    """Centre each name on its place. `spans` are the shapes' sizes in pixels, 0 for points.

    A line or polygon is named once it is half as long as its name; the larger goes first.
    """
    font = fonts.sized_font(fonts.label_font(), size)
    texts, lengths = zip(*(_fitted(name, font, size) for name in names), strict=True)
    widths = np.array(lengths)
    wanted = (widths > 0) & ((spans == 0) | (spans >= widths / 2)) & np.isfinite(places).all(axis=1)
    ranked = sorted(
        np.flatnonzero(wanted).tolist(),
        key=lambda i: (-round(float(spans[i])), zlib.crc32(texts[i].encode()), i),
    )
    halves = np.stack((widths[ranked], np.full(len(ranked), size)), axis=1) / 2 + _HALO + _GAP
    centres = np.floor(places[ranked])
    boxes = shapely.box(*(centres - halves).T, *(centres + halves).T)
    one, other = shapely.STRtree(boxes).query(boxes)
    shown = ((centres + halves > 0) & (centres - halves < canvas.size)).all(axis=1)
    shown[one[one > other]] = False
    for position in np.flatnonzero(shown):
        _stamp(canvas, texts[ranked[position]], centres[position], font, size)


@lru_cache(maxsize=20_000)
def _fitted(name: str, font: Font, size: int) -> tuple[str, float]:
    """The name on one line that is not too long, and its width."""
    text = " ".join(name[: 4 * MAX_EMS].split())
    while (width := font.getlength(text)) > MAX_EMS * size:
        text = text[:-2] + "…"
    return text, width


def _stamp(canvas: Image.Image, text: str, centre: Floats, font: Font, size: int) -> None:
    half_width, half_height = math.ceil(font.getlength(text) / 2) + _HALO + _GAP, size
    label = Image.new("RGBA", (2 * half_width, 2 * half_height), HALO_COLOUR + "00")
    ImageDraw.Draw(label).text(
        (half_width, half_height),
        text,
        LABEL_COLOUR,
        font,
        anchor="mm",
        stroke_width=_HALO,
        stroke_fill=HALO_COLOUR,
    )
    left, top = int(centre[0]) - half_width, int(centre[1]) - half_height
    canvas.alpha_composite(label, (max(left, 0), max(top, 0)), (max(-left, 0), max(-top, 0)))

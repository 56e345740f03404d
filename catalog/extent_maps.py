"""Small maps of extents and areas, as shapes for an inline SVG. They need no base map."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import shapely
from shapely.geometry.base import BaseGeometry

from realscene_core import antimeridian
from realscene_core.crs import Bounds

WIDTH, HEIGHT = 520, 320
_MIN_DEGREES = 0.001
_MARK = 19


class View:
    """Longitude and latitude, stretched so that shapes look right at the centre."""

    def __init__(self, focus: Bounds) -> None:
        self.x, self.y = focus.centre
        self.narrowing = max(math.cos(math.radians(self.y)), 0.2)
        across = (focus.east - focus.west) * self.narrowing / WIDTH
        down = max(focus.north - focus.south, _MIN_DEGREES) / HEIGHT
        self.degrees_per_pixel = 1.5 * max(across, down)
        half_x = WIDTH / 2 * self.degrees_per_pixel / self.narrowing
        half_y = HEIGHT / 2 * self.degrees_per_pixel
        self.bounds = Bounds(self.x - half_x, self.y - half_y, self.x + half_x, self.y + half_y)

    def column(self, longitude: float) -> str:
        return f"{WIDTH / 2 + (longitude - self.x) * self.narrowing / self.degrees_per_pixel:.1f}"

    def row(self, latitude: float) -> str:
        return f"{HEIGHT / 2 - (latitude - self.y) / self.degrees_per_pixel:.1f}"

    def path(self, geometry: BaseGeometry) -> str:
        return "".join(
            "M" + "L".join(f"{self.column(x)} {self.row(y)}" for x, y in line.coords) + ending
            for line, ending in _lines(geometry)
        )

    def frame(self) -> dict[str, Any]:
        """The size and the graticule."""
        west, south, east, north = self.bounds
        return {
            "width": WIDTH,
            "height": HEIGHT,
            "meridians": [(self.column(x), text) for x, text in _graticule(west, east, 180, "EW")],
            "parallels": [(self.row(y), text) for y, text in _graticule(south, north, 90, "NS")],
        }


def _lines(geometry: BaseGeometry) -> Iterator[tuple[BaseGeometry, str]]:
    """Each ring, line or point, with the path command that ends it."""
    if hasattr(geometry, "geoms"):
        for part in geometry.geoms:
            yield from _lines(part)
    elif geometry.geom_type == "Polygon":
        yield from ((ring, "Z") for ring in shapely.get_rings(geometry))
    else:
        yield geometry, "m-4 0h8m-4 -4v8" if geometry.geom_type == "Point" else ""


def _graticule(low: float, high: float, limit: int, hemispheres: str) -> list[tuple[float, str]]:
    """About five round values with their labels."""
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(power * each for each in (1, 2, 5, 10) if (high - low) / (power * each) <= 6)
    values = (step * each for each in range(math.ceil(low / step), math.floor(high / step) + 1))
    wraps = limit == 180 and high - low < 360
    named = ((value, antimeridian.nearest(value) if wraps else value) for value in values)
    return [
        (value, f"{abs(name):.8g}°{hemispheres[int(name < 0)]}")
        for value, name in named
        if abs(name) <= limit
    ]


def numbered(extents: Mapping[int, Bounds]) -> dict[str, Any] | None:
    """Each extent with its number at its corner; numbers that would hide each other move aside."""
    if not extents:
        return None
    boxes = antimeridian.gathered(list(extents.values()))
    view, shapes = View(antimeridian.enclosing(boxes)), []
    taken: list[tuple[float, float]] = []
    for number, extent in zip(extents, map(Bounds._make, boxes.tolist()), strict=True):
        left, top = view.column(extent.west), view.row(extent.north)
        x, y = float(left), float(top) - _MARK
        while any(abs(x - a) < _MARK and abs(y - b) < _MARK for a, b in taken):
            x, y = (x + _MARK, y) if x < WIDTH - 2 * _MARK else (float(left), y + _MARK)
        taken.append((x, y))
        mark = {"number": number, "x": f"{x:.1f}", "y": f"{y:.1f}", "corner": f"{left} {top}"}
        shapes.append({**mark, "path": view.path(shapely.box(*extent))})
    return {**view.frame(), "shapes": shapes}

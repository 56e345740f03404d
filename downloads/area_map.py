"""The shapes of a small map of a task's areas, for an inline SVG."""

import math
from collections.abc import Iterator
from typing import Any

import shapely
from shapely.geometry.base import BaseGeometry

from catalog.models import Layer
from downloads.areas import outline
from realscene_core.crs import Bounds

WIDTH, HEIGHT = 520, 320
_MIN_DEGREES = 0.001


class _View:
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
    return [
        (value, f"{abs(value):.8g}°{hemispheres[value < 0]}")
        for value in values
        if abs(value) <= limit
    ]


def draw(areas: list[BaseGeometry], layers: list[Layer]) -> dict[str, Any] | None:
    """The areas over the layers' extents; None when nothing has a place."""
    extents = {layer.name: shapely.box(*layer.extent) for layer in layers if layer.extent}
    if not areas and not extents:
        return None
    view = _View(Bounds(*shapely.total_bounds(areas or list(extents.values())).tolist()))
    west, south, east, north = view.bounds
    seen = {name: extent & shapely.box(*view.bounds) for name, extent in extents.items()}
    return {
        "width": WIDTH,
        "height": HEIGHT,
        "areas": [view.path(outline(area)) for area in areas],
        "extents": [(name, view.path(part)) for name, part in seen.items() if not part.is_empty],
        "meridians": [(view.column(x), text) for x, text in _graticule(west, east, 180, "EW")],
        "parallels": [(view.row(y), text) for y, text in _graticule(south, north, 90, "NS")],
    }

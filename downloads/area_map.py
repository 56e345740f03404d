"""The shapes of a small map of a task's areas, for an inline SVG."""

from typing import Any

from shapely.geometry.base import BaseGeometry

from catalog.extent_maps import HEIGHT, WIDTH, View
from catalog.models import Layer
from downloads.areas import outline
from realscene_core import antimeridian

__all__ = ["HEIGHT", "WIDTH", "draw"]


def draw(areas: list[BaseGeometry], layers: list[Layer]) -> dict[str, Any] | None:
    """The areas over the layers' extents; None when nothing has a place."""
    extents = {layer.name: antimeridian.shape_of(layer.extent) for layer in layers if layer.extent}
    if not areas and not extents:
        return None
    view = View(antimeridian.extent_of(areas or list(extents.values())))
    seen = {name: antimeridian.part_in(extent, view.bounds) for name, extent in extents.items()}
    return {
        **view.frame(),
        "areas": [
            view.path(
                antimeridian.part_in(outline(area), view.bounds)
                if view.bounds.crosses
                else outline(area)
            )
            for area in areas
        ],
        "extents": [(name, view.path(part)) for name, part in seen.items() if not part.is_empty],
    }

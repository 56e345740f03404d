"""A small picture of an entity's geometry, which needs no map and no network."""

import math

import numpy as np
import shapely
from django.utils.html import format_html, format_html_join
from shapely.affinity import affine_transform
from shapely.geometry.base import BaseGeometry

from entities.solids import by_dimension
from realscene_core import antimeridian, seam

_WIDTH, _HEIGHT, _MARGIN = 320, 200, 12


def of(shape: BaseGeometry) -> str:
    [shape] = seam.mended(np.array([shape], object))
    west, south, east, north = shape.bounds
    x, y = (west + east) / 2, (south + north) / 2
    narrowing = math.cos(math.radians(y))
    spans = (
        (east - west) * narrowing / (_WIDTH - 2 * _MARGIN),
        (north - south) / (_HEIGHT - 2 * _MARGIN),
    )
    scale = 1 / (max(spans) or 1)
    across = scale * narrowing
    matrix = [across, 0, 0, -scale, _WIDTH / 2 - x * across, _HEIGHT / 2 + y * scale]
    drawn = affine_transform(shapely.force_2d(shape), matrix).simplify(0.3)
    paths = ((_path(part), 0.25 if part.area else 0) for part in by_dimension(drawn))
    return format_html(
        '<svg width="{}" height="{}" role="img" style="color: var(--link-fg)" fill="currentColor"'
        ' fill-rule="evenodd" stroke="currentColor" stroke-width="1.5">{}</svg><br>{}',
        _WIDTH,
        _HEIGHT,
        format_html_join("", '<path d="{}" fill-opacity="{}"/>', paths),
        f"{antimeridian.nearest(x):.6f}, {y:.6f}",
    )


def _path(shape: BaseGeometry) -> str:
    parts = shapely.get_parts(shape)
    lines = shapely.get_rings(parts) if shape.area else parts
    cross = "m-4 0h8m-4 -4v8" if shapely.get_dimensions(shape) == 0 else ""
    steps = (" ".join(f"{x:.1f},{y:.1f}" for x, y in line.coords) for line in lines)
    return "".join(f"M{step}{cross}" for step in steps)

"""A task's areas: read from a request, and written small enough to repeat in replies."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import orjson
import shapely
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.errors import InvalidParameter
from realscene_core.geometry import (
    FORMATS,
    bounded,
    from_degrees,
    in_degrees,
    read_footprint,
    within_world,
)
from realscene_core.params import Params

BOX = "boundingBox"
_BOX_MARGIN = 1e-7
MAX_REPEATED_BYTES = 64 * 1024
MAX_OUTLINE_VERTICES = 2000


class Area(NamedTuple):
    footprint: BaseGeometry
    repeated: Any
    """The caller's own document, or for a large one its outline."""
    format: str


def read_area(
    params: Params, name: str, format_name: str, *, crs: str = "", as_query: bool = False
) -> Area | None:
    """The geometry in parameter `name`, in `crs` or else the system that the parameters name.

    `as_query` reads it exactly as GetEntity does, for relations such as `identity`.
    """
    stated_format = params.choice(format_name, FORMATS, None)
    document = params.json(name)
    if document is None or document == {}:
        return None
    crs = crs or systems.resolve_parameter("crs", params.text("crs", systems.CGCS2000))
    footprint = read_footprint(name, document, crs)
    found_format = "CityJSON" if document.get("type") == "CityJSON" else "GeoJSON"
    if stated_format not in (None, found_format):
        facts = {"name": name, "format": found_format}
        raise InvalidParameter(format_name, _("%(name)s is %(format)s.") % facts)
    if not (as_query or systems.is_geographic(crs)):
        footprint = _with_straight_edges(name, footprint, crs)
    if not _is_small(document):
        return Area(footprint, as_geojson(outline(footprint, name)), "GeoJSON")
    return Area(footprint, document, found_format)


def read_box(params: Params) -> BaseGeometry | None:
    """The footprint of table 10's `boundingBox`, which is in the system `srs` or in degrees."""
    edges = [Params({BOX: edge}).number(BOX) for edge in params.items(BOX)]
    if not edges:
        return None
    # Heights, as GeoJSON orders them, are passed over.
    low, high = edges[:2], edges[len(edges) // 2 :][:2]
    crs = systems.resolve_parameter("srs", params.text("srs", systems.CGCS2000))
    if systems.is_geographic(crs) and len(edges) in (4, 6):
        high[0] = Bounds.read(*low, *high).east
    if len(edges) not in (4, 6) or low[0] > high[0] or low[1] > high[1]:
        raise InvalidParameter(BOX, _("a box is west, south, east, north."))
    # A layer's own box must hold the points that lie on its edge.
    margin = _BOX_MARGIN if systems.is_geographic(crs) else 0
    box = shapely.box(low[0] - margin, low[1] - margin, high[0] + margin, high[1] + margin)
    area = read_area(Params({BOX: as_geojson(box)}), BOX, "", crs=crs)
    return area.footprint if area else None


def _is_small(document: Any) -> bool:
    try:
        return len(orjson.dumps(document)) <= MAX_REPEATED_BYTES
    except orjson.JSONEncodeError:
        # Its properties are nested too deeply to be written again.
        return False


def _with_straight_edges(name: str, area: BaseGeometry, crs: str) -> BaseGeometry:
    """The edge of a map sheet bends in degrees, by a metre over 10 km, so it needs more points."""
    [drawn] = from_degrees(np.array([area], object), crs)
    if not math.isfinite(drawn.length):
        return area
    dense = drawn.segmentize(max(100 / systems.metres_per_unit(crs), drawn.length / 100_000))
    [bent] = in_degrees(np.array([dense], object), crs)
    if not math.isfinite(bent.length):
        return area
    return within_world(name, bounded(name, shapely.make_valid, bent))


def outline(area: BaseGeometry, name: str = "downloadTaskRange") -> BaseGeometry:
    """The area with few enough vertices to show."""
    if shapely.get_num_coordinates(area) <= MAX_OUTLINE_VERTICES:
        return area
    west, south, east, north = extent = antimeridian.extent_of(area)
    for steps in (4000, 1000, 250):
        tolerance = max(east - west, north - south) / steps
        simplify = partial(shapely.simplify, tolerance=tolerance, preserve_topology=False)
        simple = bounded(name, simplify, area)
        if 0 < shapely.get_num_coordinates(simple) <= MAX_OUTLINE_VERTICES:
            return simple
    return antimeridian.shape_of(extent)


def as_geojson(area: BaseGeometry) -> Any:
    return orjson.loads(shapely.to_geojson(area))

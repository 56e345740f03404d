"""Read the geometry of a query or a download range (B.10), and move geometry between systems."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import orjson
import shapely
from django.utils.translation import gettext as _
from shapely.geometry import shape
from shapely.geometry.base import BaseGeometry

from realscene_core import crs as systems
from realscene_core.errors import InvalidParameter

FORMATS = ("GeoJSON", "CityJSON")
MAX_VERTICES = 500_000

Shapes = TypeVar("Shapes")
_MALFORMED = (
    shapely.errors.ShapelyError,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    RecursionError,
)


def reproject(geometry: Shapes, source: str, target: str) -> Shapes:
    """Transform a shapely geometry, or an array of them. Heights are kept as they are."""
    if source == target:
        return geometry

    def move(points: systems.Floats) -> systems.Floats:
        points[:, 0], points[:, 1] = systems.transform(source, target, points[:, 0], points[:, 1])
        return points

    moved: Shapes = shapely.transform(geometry, move, include_z=None)
    return moved


def read_footprint(name: str, value: Any, crs: str = systems.CGCS2000) -> BaseGeometry:
    """The union of the footprints in GeoJSON or CityJSON (an object or its text), in degrees.

    `name` is the parameter to blame. CityJSON that states its own reference system uses that.
    """
    try:
        document = orjson.loads(value) if isinstance(value, str) else value
        if not isinstance(document, dict):
            raise InvalidParameter(name, _("a GeoJSON or CityJSON object is expected."))
        if document.get("type") == "CityJSON":
            stated = (document.get("metadata") or {}).get("referenceSystem")
            crs = systems.resolve_parameter(name, stated) if stated else crs
            parts = list(_city_parts(document))
        else:
            parts = list(_geojson_parts(document))
        flat = shapely.force_2d(np.array(parts, dtype=object))
    except _MALFORMED as error:
        raise InvalidParameter(
            name, _("the geometry is malformed: %s") % str(error)[:200]
        ) from None
    if shapely.get_num_coordinates(flat).sum() > MAX_VERTICES:
        raise InvalidParameter(name, _("the geometry has more than %d vertices.") % MAX_VERTICES)
    flat = reproject(flat, crs, systems.CGCS2000)
    if not (np.abs(shapely.get_coordinates(flat)) <= (360, 90.001)).all():
        reason = _("the coordinates do not fit %s; longitude or easting comes first.")
        raise InvalidParameter(name, reason % systems.label(crs))
    repaired = shapely.make_valid(flat)
    footprint: BaseGeometry = repaired[0] if len(repaired) == 1 else shapely.union_all(repaired)
    if footprint.is_empty:
        raise InvalidParameter(name, _("the geometry is empty."))
    return footprint


def _geojson_parts(document: dict[str, Any]) -> Iterator[BaseGeometry]:
    kind = document.get("type")
    if kind == "FeatureCollection":
        for feature in document["features"]:
            yield from _geojson_parts(feature)
    elif kind == "Feature":
        if document["geometry"] is not None:
            yield from _geojson_parts(document["geometry"])
    elif kind == "GeometryCollection":
        for member in document["geometries"]:
            yield from _geojson_parts(member)
    elif kind in ("Polygon", "MultiPolygon"):
        yield from _polygons(document["coordinates"])
    elif kind is None:
        raise ValueError("type")
    else:
        yield shape(document)


def _polygons(nested: list[Any]) -> Iterator[BaseGeometry]:
    """Find polygons at any depth, since the standard's examples nest them unevenly."""
    if not nested:
        return
    if isinstance(nested, str):
        raise ValueError("coordinates must be numbers")
    if isinstance(nested[0][0], int | float):
        nested = [nested]
    if isinstance(nested[0][0][0], int | float):
        shell, *holes = ([point[:2] for point in ring] for ring in nested)
        # The same ring again at another height is a lid, not a hole.
        yield shapely.Polygon(shell, [hole for hole in holes if hole != shell])
    else:
        for member in nested:
            yield from _polygons(member)


def _city_parts(document: dict[str, Any]) -> Iterator[BaseGeometry]:
    vertices = np.array(document["vertices"], dtype=float)[:, :2]
    if scaling := document.get("transform"):
        vertices = vertices * scaling["scale"][:2] + scaling["translate"][:2]
    # Table 59 calls the objects entityInfo.
    for item in (document.get("CityObjects") or document["entityInfo"]).values():
        for geometry in item.get("geometry") or ():
            boundaries = geometry["boundaries"]
            if geometry["type"] in ("MultiPoint", "GeometryInstance"):
                yield shapely.MultiPoint(vertices[boundaries])
            elif geometry["type"] == "MultiLineString":
                yield shapely.MultiLineString([vertices[line] for line in boundaries])
            else:
                faces = (
                    shapely.Polygon(vertices[rings[0]], [vertices[ring] for ring in rings[1:]])
                    for rings in _surfaces(boundaries)
                )
                yield from (face for face in faces if face.area > 0)


def _surfaces(nested: list[Any]) -> Iterator[list[list[int]]]:
    if isinstance(nested[0][0], int):
        yield nested
    else:
        for member in nested:
            yield from _surfaces(member)

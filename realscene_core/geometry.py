"""Read the geometry of a query or a download range (B.10), and move geometry between systems."""

import operator
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
import orjson
import shapely
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from shapely.geometry import shape
from shapely.geometry.base import BaseGeometry

from realscene_core import crs as systems
from realscene_core import isolation, lanes
from realscene_core.errors import InvalidParameter
from realscene_core.params import MAX_VERTICES

FORMATS = ("GeoJSON", "CityJSON")

Shapes = TypeVar("Shapes")
Result = TypeVar("Result")
Parts = NDArray[np.object_]

# Repairing, joining and buffering take time and memory by the number of crossings, which can be
# the square of the number of vertices. Only checking a shape is quick for some thousands.
_FEW_VERTICES, _FEW_TO_CHECK = 64, 2000
_MAX_WORKING_BYTES = 768 << 20
_FACES_AT_ONCE = 5000
MALFORMED = (
    shapely.errors.ShapelyError,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    RecursionError,
)
"""What members of the wrong type, size or depth raise."""


def reproject(geometry: Shapes, source: systems.System, target: systems.System) -> Shapes:
    """Transform a shapely geometry, or an array of them. Heights are kept as they are."""
    if systems.is_same(source, target):
        return geometry

    def move(points: systems.Floats) -> systems.Floats:
        points[:, 0], points[:, 1] = systems.transform(source, target, points[:, 0], points[:, 1])
        return points

    moved: Shapes = shapely.transform(geometry, move, include_z=None)
    return moved


def without_empty_parts(shapes: Parts) -> Parts:
    """An empty ring or point inside a geometry is valid, but crashes some of GEOS's predicates."""
    is_compound = shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT
    holders = np.flatnonzero(is_compound | (shapely.get_num_interior_rings(shapes) > 0))
    parts, faulty = shapes[holders], set()
    while len(parts):
        faulty.update(holders[shapely.is_empty(parts)].tolist())
        has_holes = shapely.get_num_interior_rings(parts) > 0
        rings, owner = shapely.get_rings(parts[has_holes], return_index=True)
        faulty.update(holders[has_holes][owner[shapely.is_empty(rings)]].tolist())
        is_compound = shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT
        parts, owner = shapely.get_parts(parts[is_compound], return_index=True)
        holders = holders[is_compound][owner]
    shapes = shapes.copy()
    for index in faulty:
        shapes[index] = _filled_parts(shapes[index])
    return shapes


def _filled_parts(whole: Any) -> BaseGeometry:
    if isinstance(whole, shapely.Polygon):
        return shapely.Polygon(whole.exterior, list(filter(None, whole.interiors)))
    if hasattr(whole, "geoms"):
        return type(whole)(list(map(_filled_parts, filter(None, whole.geoms))))
    return whole


def bounded(name: str, work: Callable[..., Result], *shapes: Any, vertices: float = 0) -> Result:
    """`work(*shapes)` on a caller's geometry, within the request's time and a bound on memory.

    `name` is the parameter to blame, and `vertices` how many the work adds to those of the shapes.
    """
    watch = partial(lanes.check_time, lanes.deadline())
    watch()
    vertices += sum(np.sum(shapely.get_num_coordinates(each)) for each in shapes)
    try:
        if vertices <= _FEW_VERTICES:
            return work(*shapes)
        return isolation.call(work, *shapes, watch=watch, max_bytes=_MAX_WORKING_BYTES)
    except (MemoryError, isolation.HelperDied, shapely.errors.ShapelyError) as error:
        if isinstance(error, shapely.errors.ShapelyError) and "bad_alloc" not in str(error):
            raise _malformed(name, error) from None
        reason = _("the geometry is too intricate to work with. Simplify it.")
        raise InvalidParameter(name, reason) from None


def read_footprint(name: str, value: Any, crs: str = systems.CGCS2000) -> BaseGeometry:
    """The union of the footprints in GeoJSON or CityJSON (an object or its text), in degrees.

    `name` is the parameter to blame. CityJSON that states its own reference system uses that.
    """
    reader = _Reader(name)
    try:
        document = orjson.loads(value) if isinstance(value, str) else value
        if not isinstance(document, dict):
            raise InvalidParameter(name, _("a GeoJSON or CityJSON object is expected."))
        if document.get("type") == "CityJSON":
            stated = (document.get("metadata") or {}).get("referenceSystem")
            crs = systems.resolve_parameter(name, stated) if stated else crs
            parts = list(reader.city_parts(document))
        else:
            parts = list(reader.geojson_parts(document))
        flat = without_empty_parts(shapely.force_2d(np.array(parts, dtype=object)))
        flat = reproject(flat, crs, systems.CGCS2000)
    except MALFORMED as error:
        raise _malformed(name, error) from None
    if not (np.abs(shapely.get_coordinates(flat)) <= (360, 90.001)).all():
        reason = _("the coordinates do not fit %s; longitude or easting comes first.")
        raise InvalidParameter(name, reason % systems.label(crs))
    lanes.check_time()
    is_sound = len(flat) == 1 and reader.vertices <= _FEW_TO_CHECK and flat[0].is_valid
    footprint: BaseGeometry = flat[0] if is_sound else bounded(name, _repaired_union, flat)
    if footprint.is_empty:
        raise InvalidParameter(name, _("the geometry is empty."))
    return footprint


def _malformed(name: str, error: Exception) -> InvalidParameter:
    return InvalidParameter(name, _("the geometry is malformed: %s") % str(error)[:200])


def _repaired_union(parts: Parts) -> BaseGeometry:
    repaired = shapely.make_valid(parts)
    return repaired[0] if len(repaired) == 1 else shapely.union_all(repaired)


class _Reader:
    """Counts vertices before it makes shapes of them, so that too many are refused early."""

    def __init__(self, name: str) -> None:
        self.name, self.vertices = name, 0

    def count(self, more: int) -> None:
        self.vertices += more
        self.check(self.vertices)

    def check(self, vertices: int) -> None:
        if vertices > MAX_VERTICES:
            reason = _("the geometry has more than %d vertices.") % MAX_VERTICES
            raise InvalidParameter(self.name, reason)

    def geojson_parts(self, document: dict[str, Any]) -> Iterator[BaseGeometry]:
        kind = document.get("type")
        if kind == "FeatureCollection":
            for feature in document["features"]:
                yield from self.geojson_parts(feature)
        elif kind == "Feature":
            if document["geometry"] is not None:
                yield from self.geojson_parts(document["geometry"])
        elif kind == "GeometryCollection":
            for member in document["geometries"]:
                yield from self.geojson_parts(member)
        elif kind in ("Polygon", "MultiPolygon"):
            yield from self._polygons(document["coordinates"])
        elif kind is None:
            raise ValueError("type")
        else:
            self.count(max(_positions_in(document["coordinates"]), 1))
            yield shape(document)

    def _polygons(self, nested: list[Any]) -> Iterator[BaseGeometry]:
        """Find polygons at any depth, since the standard's examples nest them unevenly."""
        if not nested:
            return
        if isinstance(nested, str):
            raise ValueError("coordinates must be numbers")
        if isinstance(nested[0][0], int | float):
            nested = [nested]
        if isinstance(nested[0][0][0], int | float):
            shell, holes = self._ring(nested[0]), map(self._ring, nested[1:])
            self.count(len(shell))
            kept = []
            # The same ring again at another height is a lid, not a hole.
            for hole in filter(shell.__ne__, holes):
                self.count(max(len(hole), 1))
                kept.append(hole)
            yield shapely.Polygon(np.array(shell, dtype=float), kept)
        else:
            for member in nested:
                yield from self._polygons(member)

    def _ring(self, points: list[Any]) -> list[Any]:
        self.check(len(points))
        return [point[:2] for point in points]

    def city_parts(self, document: dict[str, Any]) -> Iterator[BaseGeometry]:
        vertices = np.array(document["vertices"], dtype=float)[:, :2]
        if scaling := document.get("transform"):
            vertices = vertices * scaling["scale"][:2] + scaling["translate"][:2]
        surfaces = []
        # Table 59 calls the objects entityInfo.
        for item in (document.get("CityObjects") or document["entityInfo"]).values():
            for geometry in item.get("geometry") or ():
                boundaries = geometry["boundaries"]
                if geometry["type"] in ("MultiPoint", "GeometryInstance"):
                    self.count(max(len(boundaries), 1))
                    yield shapely.MultiPoint(vertices[_indexes([boundaries])])
                elif geometry["type"] == "MultiLineString":
                    self.count(max(sum(map(len, boundaries)), len(boundaries), 1))
                    yield shapely.MultiLineString([vertices[_indexes([b])] for b in boundaries])
                else:
                    surfaces.append(boundaries)
        faces = chain.from_iterable(map(_surfaces, surfaces))
        while some := list(islice(faces, _FACES_AT_ONCE)):
            yield from self._lying(some, vertices)

    def _lying(self, faces: list[list[list[int]]], vertices: systems.Floats) -> Parts:
        """Walls cover no ground, and do not count."""
        rings = list(chain.from_iterable(faces))
        if not all(len(ring) > 2 for ring in rings):
            raise ValueError("a ring needs three vertices")
        self.check(max(sum(map(len, face)) for face in faces))
        outlines = shapely.linearrings(vertices[_indexes(rings)], indices=owners(rings))
        polygons = shapely.polygons(outlines, indices=owners(faces))
        lying: Parts = polygons[shapely.area(polygons) > 0]
        self.count(shapely.get_num_coordinates(lying).sum())
        return lying


def owners(groups: list[Any]) -> NDArray[np.intp]:
    """For each member of the groups in turn, the number of its group."""
    return np.repeat(np.arange(len(groups)), list(map(len, groups)))


def _positions_in(coordinates: Any) -> int:
    if not isinstance(coordinates, list | tuple) or not coordinates:
        return 1
    if not isinstance(coordinates[0], list | tuple):
        return 1
    is_line = coordinates[0] and not isinstance(coordinates[0][0], list | tuple)
    if is_line or len(coordinates) > MAX_VERTICES:
        return len(coordinates)
    return sum(map(_positions_in, coordinates))


def _indexes(rings: Iterable[list[int]]) -> NDArray[np.intp]:
    """numpy would count a negative index from the end, and cut a fraction off."""
    indexes = np.fromiter(map(operator.index, chain.from_iterable(rings)), np.intp)
    if (indexes < 0).any():
        raise IndexError(indexes.min())
    return indexes


def _surfaces(nested: list[Any]) -> Iterator[list[list[int]]]:
    if not isinstance(nested, list):
        raise ValueError("boundaries must be lists of whole numbers")
    if isinstance(nested[0][0], int):
        yield nested
    else:
        for member in nested:
            yield from _surfaces(member)

"""A volume as we store it: one CityJSON geometry with the vertices and materials that it uses."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from realscene_core.crs import Floats
from realscene_core.geometry import owners

Solid = dict[str, Any]
_DEPTHS = {
    "MultiPoint": 1,
    "MultiLineString": 2,
    "MultiSurface": 3,
    "CompositeSurface": 3,
    "Solid": 4,
    "MultiSolid": 5,
    "CompositeSolid": 5,
}


def renumbered(nested: Any, number: Callable[[int], int]) -> Any:
    """Nested lists of indexes, with each index mapped. Nulls stay."""
    if isinstance(nested, list):
        return [number(each) if type(each) is int else renumbered(each, number) for each in nested]
    return None if nested is None else number(nested)


def with_materials(geometry: dict[str, Any], number: Callable[[int], int]) -> dict[str, Any]:
    """The geometry with the indexes of its materials mapped."""
    themes = {
        theme: {key: renumbered(nested, number) for key, nested in members.items()}
        for theme, members in geometry.get("material", {}).items()
    }
    return {**geometry, "material": themes} if themes else geometry


def cut_out(kind: str, geometry: dict[str, Any], vertices: Floats, materials: list[Any]) -> Solid:
    """A solid that stands by itself, from a geometry that shares a document's lists."""
    used: dict[int, int] = {}
    colours: dict[int, int] = {}
    kept = {key: geometry[key] for key in ("type", "semantics", "material") if geometry.get(key)}
    if not materials:
        kept.pop("material", None)
    kept = with_materials(kept, lambda index: colours.setdefault(index, len(colours)))
    kept["lod"] = str(geometry.get("lod", 1))
    kept["boundaries"] = renumbered(geometry["boundaries"], lambda i: used.setdefault(i, len(used)))
    if min(used) < 0:
        raise IndexError(min(used))
    solid = {"type": kind, "geometry": kept, "vertices": vertices[list(used)].tolist()}
    return solid | ({"materials": [materials[index] for index in colours]} if colours else {})


def surfaces(geometry: dict[str, Any]) -> Iterator[list[list[int]]]:
    """Each surface as its rings of vertex indexes."""
    nested = geometry["boundaries"]
    for _level in range(_DEPTHS[geometry["type"]] - 3):
        nested = [member for group in nested for member in group]
    return (rings for rings in nested if rings and len(rings[0]) > 2)


def footprint(solid: Solid) -> BaseGeometry:
    """What it covers on the ground. Points and lines keep their heights."""
    geometry, vertices = solid["geometry"], np.array(solid["vertices"])
    if _DEPTHS[geometry["type"]] == 1:
        points = vertices[geometry["boundaries"]]
        return shapely.MultiPoint(points) if len(points) > 1 else shapely.Point(points[0])
    if _DEPTHS[geometry["type"]] == 2:
        lines = [vertices[line] for line in geometry["boundaries"] if len(line) > 1]
        return shapely.MultiLineString(lines) if len(lines) > 1 else shapely.LineString(lines[0])
    faces = [[ring for ring in rings if len(ring) > 2] for rings in surfaces(geometry)]
    rings = [ring for face in faces for ring in face]
    corners = vertices[np.concatenate(rings), :2]
    outlines = shapely.linearrings(corners, indices=owners(rings))
    return flattened(shapely.polygons(outlines, indices=owners(faces)))


def flattened(faces: Any) -> BaseGeometry:
    """The ground under an array of polygons in space; a line where all of them stand upright."""
    flat = shapely.force_2d(faces)
    lying = flat[shapely.area(flat) > shapely.length(flat) ** 2 * 1e-7]
    if not len(lying):
        return shapely.line_merge(shapely.union_all(shapely.make_valid(shapely.boundary(flat))))
    valid = shapely.make_valid(lying, method="structure", keep_collapsed=False)
    return shapely.union_all(valid)


def from_faces(shape: BaseGeometry) -> Solid:
    """A solid from polygons with heights, such as a multipatch."""
    used: dict[tuple[float, ...], int] = {}
    boundaries = [
        [
            [used.setdefault(point, len(used)) for point in ring.coords[:-1]]
            for ring in shapely.get_rings(face)
        ]
        for face in shapely.get_parts(shapely.get_parts(shape))
    ]
    geometry = {"type": "MultiSurface", "lod": "2", "boundaries": boundaries}
    return {"type": "GenericCityObject", "geometry": geometry, "vertices": list(map(list, used))}


def by_dimension(shape: BaseGeometry) -> list[BaseGeometry]:
    """A collection's areas, lines and points, each joined into one geometry."""
    parts = np.array([shape], dtype=object)
    while (shapely.get_type_id(parts) == shapely.GeometryType.GEOMETRYCOLLECTION).any():
        parts = shapely.get_parts(parts)
    parts = parts[~shapely.is_empty(parts)]
    groups = (parts[shapely.get_dimensions(parts) == dimension] for dimension in (2, 1, 0))
    return [
        group[0] if len(group) == 1 else shapely.union_all(group) for group in groups if len(group)
    ]


def as_faces(solid: Solid) -> BaseGeometry:
    """Its surfaces as polygons with heights."""
    vertices = np.array(solid["vertices"])
    return shapely.MultiPolygon(
        [
            shapely.Polygon(vertices[shell], [vertices[hole] for hole in holes if len(hole) > 2])
            for shell, *holes in surfaces(solid["geometry"])
        ]
    )


def root(shape: BaseGeometry) -> BaseGeometry:
    """A collection's areas, or else its lines; any other geometry as it is."""
    return by_dimension(shape)[0] if isinstance(shape, shapely.GeometryCollection) else shape

"""The geometries of GML 2, 3.1 and 3.2, with their axes in the order written."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from entities.importing import arcs
from entities.importing.features import joined
from entities.importing.xmlstream import Node
from realscene_core.crs import Floats

_LINES = ("LineString", "LineStringSegment", "GeodesicString", "Geodesic", "LinearRing")
_ARCS = ("Arc", "ArcString", "Circle")
_CHAINS = ("Curve", "CompositeCurve", "OrientableCurve", "Ring")
_POLYGONS = ("Polygon", "PolygonPatch", "Triangle", "Rectangle")
_BOXES = ("Envelope", "Box")
_GROUPS = (
    *("MultiPoint", "MultiLineString", "MultiCurve", "MultiPolygon", "MultiSurface"),
    *("MultiGeometry", "MultiSolid", "Surface", "CompositeSurface", "OrientableSurface"),
    *("PolyhedralSurface", "TriangulatedSurface", "Tin", "Solid", "CompositeSolid", "Shell"),
)
TAGS = ("Point", *_LINES, *_ARCS, *_CHAINS, *_POLYGONS, *_BOXES, *_GROUPS)
_NOTES = ("name", "description", "identifier", "metaDataProperty", "controlPoint")


class Linked(Exception):
    """A part is given by an xlink."""


def read(node: Node, dimension: int) -> BaseGeometry:
    """`dimension` holds where the geometry states none."""
    if node.tag == "Point":
        [point] = _positions(node, dimension)
        return shapely.Point(point)
    if node.tag in _BOXES:
        low, high = _positions(node, dimension)
        return shapely.box(*low[:2], *high[:2])
    if node.tag in _POLYGONS:
        shell, *holes = (_line(ring, dimension) for ring in _members(node))
        return shapely.Polygon(shell, holes)
    if node.tag in _GROUPS:
        shape = joined([read(member, dimension) for member in _members(node)])
        return shapely.GeometryCollection() if shape is None else shape
    return shapely.LineString(_line(node, dimension))


def _members(node: Node) -> list[Node]:
    holders = [child for child in node.children if child.tag not in _NOTES]
    if any("href" in holder.attributes and not holder.children for holder in holders):
        raise Linked
    holders.sort(key=lambda holder: holder.tag in ("interior", "innerBoundaryIs"))
    return [member for holder in holders for member in holder.children]


def _line(node: Node, dimension: int) -> Floats:
    if node.tag in _LINES:
        return _positions(node, dimension)
    if node.tag in _CHAINS:
        points = np.concatenate([_line(member, dimension) for member in _members(node)])
        points = points[np.r_[True, (points[1:] != points[:-1]).any(axis=1)]]
        return points[::-1] if node.attributes.get("orientation") == "-" else points
    if node.tag not in _ARCS:
        raise ValueError(node.tag)
    points = _positions(node, dimension)
    if node.tag == "Circle" and len(points) == 3:
        return arcs.through(points, is_circle=True)
    return arcs.string(points)


def _positions(node: Node, dimension: int) -> Floats:
    rows: list[list[str]] = []
    for child in node.children:
        if child.tag == "posList":
            return _listed(child, dimension)
        if child.tag in ("pos", "lowerCorner", "upperCorner"):
            rows.append(child.text.split())
        elif child.tag == "coord":
            rows.append([axis.text for axis in child.children])
        elif child.tag == "coordinates":
            rows += _tuples(child)
        elif child.tag in ("pointProperty", "pointRep"):
            if not child.children:
                raise Linked
            rows += _positions(child.children[0], dimension).tolist()
    points = np.array(rows, float)
    if points.ndim != 2 or points.shape[1] < 2:
        raise ValueError("no coordinates")
    return points[:, :3]


def _listed(node: Node, dimension: int) -> Floats:
    numbers = np.array(node.text.split(), float)
    stated = (
        each.attributes.get(name)
        for each in node.lineage()
        for name in ("srsDimension", "dimension")
    )
    if found := next(filter(None, stated), None):
        dimension = int(found)
    elif "count" in node.attributes:
        dimension = len(numbers) // int(node.attributes["count"])
    if dimension < 2:
        raise ValueError("no coordinates")
    return numbers.reshape(-1, dimension)[:, :3]


def _tuples(node: Node) -> list[list[str]]:
    decimal, within, between = (
        node.attributes.get(name, default)
        for name, default in (("decimal", "."), ("cs", ","), ("ts", " "))
    )
    text = node.text.replace(f"{within} ", within) if between.isspace() else node.text
    return [
        [number.replace(decimal, ".") for number in each.split(within.strip() or None)]
        for each in text.split(between.strip() or None)
        if each.strip()
    ]

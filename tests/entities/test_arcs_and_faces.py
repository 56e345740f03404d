"""Arcs and multipatches, measured by arithmetic."""

import math
from collections import Counter

import numpy as np
import pytest
import shapely
from pyproj import Transformer

from entities.importing import arcs
from entities.models import Primitive
from tests.entities import made
from tests.entities.made import FAN, FIRST, INNER, OUTER, RING, STRIP, TRIANGLES

TO_PLANE = Transformer.from_crs(4490, 4547, always_xy=True).transform
X, Y = 528_500, 3_380_000
FLOOR = [(0, 0, 20), (0, 10, 20), (20, 10, 20), (20, 0, 20)]
ROOF = [(x, y, 32) for x, y, _z in FLOOR]
WALLS = [corner for at in (0, 1, 2, 3, 0) for corner in (FLOOR[at], ROOF[at])]


def in_plane(shape):
    return shapely.transform(shape, TO_PLANE, interleaved=False)


def circle(radius):
    corners = [(-1, 0), (0, -1), (1, 0), (0, 1), (-1, 0)]
    ring = ",".join(f"{X + x * radius} {Y + y * radius}" for x, y in corners)
    return f"CURVEPOLYGON (CIRCULARSTRING ({ring}))"


@pytest.mark.parametrize("suffix", [".gdb", ".gpkg", ".gml", ".csv"])
@pytest.mark.parametrize("radius", [2, 500, 8000])
def test_arcs_keep_their_area_and_stray_a_centimetre(load, entities, tmp_path, suffix, radius):
    path = made.csv(tmp_path / "a.csv", f'NAME,WKT\nr,"{circle(radius)}"\n')
    if suffix != ".csv":
        flags = "-a_srs", "EPSG:4547", "-nlt", "CURVEPOLYGON", "-select", "NAME"
        path = made.converted(path, tmp_path / f"b{suffix}", *flags)
    load(path, "--crs", "EPSG:4547")
    area = in_plane(entities()[0]["shape"])
    assert area.area == pytest.approx(math.pi * radius**2, rel=1e-4)
    assert radius - area.boundary.distance(shapely.Point(X, Y)) < 0.0102


def test_an_arc_in_degrees_with_heights_and_measures(load, entities, tmp_path):
    arc = "CIRCULARSTRING ZM (114 30 10 1,114.01 30.01 30 2,114.02 30 10 3)"
    load(
        made.csv(
            tmp_path / "a.csv",
            f'NAME,WKT\nr,"COMPOUNDCURVE ZM ({arc},(114.02 30 10 3,114.03 30 10 4))"',
        )
    )
    line = entities()[0]["shape"]
    assert line.length == pytest.approx(0.01 * math.pi + 0.01, rel=1e-5)
    assert max(z for _x, _y, z in line.coords) == pytest.approx(30, abs=0.1)
    assert 0.01 - line.distance(shapely.Point(114.01, 30)) < 1e-7


def test_neighbours_get_the_same_vertices_on_their_common_arc():
    points = np.array([(X, Y), (X + 31.7, Y + 12.3), (X + 80.1, Y - 3.9)], float)
    assert (arcs.through(points) == arcs.through(points[::-1])[::-1]).all()


def closed(ring):
    return [*ring, ring[0]]


def measured():
    """The stored solid's size, area and volume, and whether each edge is run once each way."""
    solid = Primitive.objects.get(type="V").solid
    x, y, z = np.array(solid["vertices"]).T
    points = np.column_stack([*TO_PLANE(x, y), z]) - (528_000, Y, 0)
    area = volume = 0
    edges = Counter()
    for face in solid["geometry"]["boundaries"]:
        normal = (
            sum(np.cross(points[r], np.roll(points[r], -1, axis=0)).sum(axis=0) for r in face) / 2
        )
        area, volume = area + np.linalg.norm(normal), volume + points[face[0][0]] @ normal / 3
        edges.update(edge for ring in face for edge in zip(ring, np.roll(ring, -1), strict=True))
    is_shut = all(count == 1 == edges[b, a] for (a, b), count in list(edges.items()))
    return np.ptp(points, axis=0).round(2).tolist(), round(area, 1), round(volume), is_shut


WALL_RINGS = [closed([FLOOR[at], ROOF[at], ROOF[at - 1], FLOOR[at - 1]]) for at in range(4)]
BOXES = {
    "strip and rings": [(STRIP, WALLS), (OUTER, closed(ROOF)), (OUTER, closed(FLOOR))],
    "strip and fans": [(STRIP, [*WALLS, WALLS[-1]]), (FAN, ROOF), (FAN, FLOOR)],
    "triangles": [
        (STRIP, WALLS),
        (TRIANGLES, [each[at] for each in (ROOF, FLOOR) for at in (0, 1, 2, 0, 2, 3)]),
    ],
    "first rings": [(FIRST, ring) for ring in (*WALL_RINGS, closed(ROOF), closed(FLOOR))],
    "rings of no type": [(RING, ring) for ring in (closed(ROOF), *WALL_RINGS, closed(FLOOR))],
}


@pytest.mark.parametrize("name", BOXES)
@pytest.mark.parametrize("suffix", [".shp", ".gdb", ".gpkg"])
def test_every_part_type_bounds_the_same_volume(load, entities, tmp_path, name, suffix):
    path = made.multipatch(tmp_path / "a.shp", BOXES[name])
    if suffix == ".gdb" and name == "first rings":
        # GDAL writes a multipatch into a FileGDB only if it begins with triangles.
        path = made.multipatch(path, [(FAN, FLOOR), *BOXES[name][:-1]])
    if suffix != ".shp":
        path = made.converted(
            path, tmp_path / f"b{suffix}", *["-nlt", "GEOMETRYCOLLECTIONZ"] * (suffix == ".gdb")
        )
    dataset = load(path)
    assert measured() == ([20, 10, 12], 2 * 200 + 60 * 12, 2400, True)
    assert in_plane(entities()[0]["shape"]).area == pytest.approx(200, abs=0.01)
    assert dataset.details["forms"] == "V" and not dataset.facts.warnings


@pytest.mark.parametrize("kinds", [(OUTER, INNER), (FIRST, RING)])
def test_a_window_is_a_hole_in_its_wall(load, tmp_path, kinds):
    window = closed([(5, 0, 24), (5, 0, 26), (8, 0, 26), (8, 0, 24)])
    others = [(OUTER, ring) for ring in (*WALL_RINGS[1:], closed(ROOF), closed(FLOOR))]
    load(
        made.multipatch(
            tmp_path / "a.shp", [*zip(kinds, (WALL_RINGS[0], window), strict=True), *others]
        )
    )
    assert measured()[1] == 1120 - 6


def test_a_multipatch_without_walls(load, entities, tmp_path):
    load(made.multipatch(tmp_path / "a.shp", [(FAN, [(10, 5, 26), *closed(FLOOR)]), (FAN, FLOOR)]))
    assert measured()[::2] == ([20, 10, 6], 400)
    flat = load(made.multipatch(tmp_path / "b.shp", [(FAN, FLOOR)]), name="flat")
    assert flat.details["forms"] == "A"


def test_a_column_of_hexadecimal_wkb(load, entities, tmp_path):
    line = shapely.LineString([(114, 30), (114.1, 30.1)])
    written = shapely.to_wkb(shapely.set_srid(line, 4490), hex=True, include_srid=True)
    load(made.csv(tmp_path / "a.csv", f"name,geom\na,{written}\n"))
    assert entities()[0]["shape"] == line

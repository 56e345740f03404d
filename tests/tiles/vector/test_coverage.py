import math

import numpy as np
import pytest
import shapely

from tiles.vector import coverage, paths

WIDTH, HEIGHT = 24, 16
COLUMNS, ROWS = np.meshgrid(np.arange(WIDTH), np.arange(HEIGHT))
PIXELS = shapely.box(COLUMNS, ROWS, COLUMNS + 1, ROWS + 1)


def edges(*shapes):
    return coverage.edges_of(paths.parse(shapely.to_wkb(shapes)).oriented())


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(2, 3, 7, 9),
        shapely.box(-1e13, -1e13, 1e13, 1e13),
        shapely.Polygon([(-500.3, 2.2), (900.1, 14.9), (11.5, -40)]),
        shapely.Point(12.3, 8.1).buffer(13).difference(shapely.Point(9, 9).buffer(4.4)),
        shapely.box(30, 0, 40, 10),
    ],
)
def test_each_pixel_gets_the_area_that_geos_finds(shape):
    expected = shapely.area(shapely.intersection(PIXELS, shape))
    assert coverage.cover(edges(shape), WIDTH, HEIGHT) == pytest.approx(expected, abs=1e-3)


def test_neighbours_leave_no_seam(monkeypatch):
    monkeypatch.setattr(coverage, "_PIXELS_AT_ONCE", 20)
    halves = [[(-1, -1), (30.3, -1), (-1, 20.7)], [(30.3, 20.7), (30.3, -1), (-1, 20.7)]]
    shares = coverage.cover(edges(*shapely.polygons(halves)), WIDTH, HEIGHT)
    assert shares == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("width", [1, 5])
def test_a_stroke_is_the_lines_buffer(width):
    line = shapely.LineString([(4, 4), (18.5, 5.2), (12, 12)])
    shares = coverage.cover(coverage.strokes(edges(line), width), WIDTH, HEIGHT)
    expected = shapely.area(shapely.intersection(PIXELS, line.buffer(width / 2)))
    assert np.abs(shares - expected).sum() < 0.06 * expected.sum()


def test_a_disc_has_a_circles_area():
    shares = coverage.cover(coverage.discs(np.array([[12.2, 8.4]]), 10), WIDTH, HEIGHT)
    assert shares.sum() == pytest.approx(math.pi * 25, rel=0.02)

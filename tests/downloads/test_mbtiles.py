import sqlite3

import morecantile
import pytest
import shapely

from tests.support.downloads import task_of
from tests.support.needs import sample

TRIANGLE = shapely.Polygon([(74, 39), (134, 52), (109, 18)])


def rows(path, sql):
    with sqlite3.connect(f"file:{path}?mode=ro&immutable=1", uri=True) as database:
        return database.execute(sql).fetchall()


def tiles(path, table="tiles", column="tile_data"):
    found = rows(path, f"SELECT zoom_level, tile_column, tile_row, {column} FROM {table}")
    return {(x, 2**z - 1 - row, z): data for z, x, row, data in found}


def inside(stored, area):
    grid = morecantile.tms.get("WebMercatorQuad")
    boxes = {key: shapely.box(*grid.bounds(*key)) for key in stored}
    return {key: data for key, data in stored.items() if (boxes[key] & area).area > 1e-6}


@pytest.mark.parametrize("area", [TRIANGLE, shapely.box(90, 0, 135, 89)])
def test_the_tiles_inside_are_copied_with_their_grids(downloads, publish, area):
    source = sample("mbtiles/plain_2.mbtiles")
    publish(source)
    cut = downloads.only_file(task_of(area, {"dataType": "002"}))
    assert 5 < len(tiles(cut)) < len(tiles(source))
    assert tiles(cut) == inside(tiles(source), area)
    assert tiles(cut, "grids", "grid") == inside(tiles(source, "grids", "grid"), area) != {}
    metadata = dict(rows(cut, "SELECT name, value FROM metadata"))
    assert (metadata["format"], metadata["minzoom"], metadata["maxzoom"]) == ("png", "0", "4")
    assert [float(edge) for edge in metadata["bounds"].split(",")][:3] == list(area.bounds[:3])

"""What a download of an area holds."""

import gzip
import json
from functools import partial
from types import SimpleNamespace

import pytest
import shapely

from catalog.kinds import Selection
from realscene_core.errors import InvalidParameter
from realscene_core.params import Params
from tests.support.needs import sample
from tests.tiles.scene import clients, made
from tiles.scene.writing.frames import Frame


def cells(first, last):
    west, east = made.WEST + (first + 0.1) * made.CELL, made.WEST + (last + 0.9) * made.CELL
    return shapely.box(west, made.SOUTH, east, made.SOUTH + made.CELL)


def loaded(files):
    """The names that a client reaches when a plain web server holds these files."""

    def fetch(url):
        return SimpleNamespace(status_code=200, data=files[url.lstrip("/")])

    return set(clients.under("/", clients.crawl_tileset(fetch, "/tileset.json")))


@pytest.mark.parametrize(
    ("area", "expected"),
    [
        (cells(1, 1), {"2/013.b3dm"}),
        (cells(1, 5), {"2/013.b3dm", "e/e.json", "e/tower.b3dm"}),
        (cells(0, 0) | cells(6, 6), {"2/012.b3dm", "e/e.json", "e/lane.b3dm"}),
        (None, set(made.town()) - {"tileset.json"}),
    ],
)
@pytest.mark.parametrize("is_packed", [False, True])
def test_the_tiles_that_touch_the_area(area, expected, is_packed, publish, extract, tmp_path):
    town = made.town()
    path = made.write(tmp_path / "town", town | {"2/013.b3dm": gzip.compress(town["2/013.b3dm"])})
    layer = publish(made.packed(path, tmp_path / "town.3tz") if is_packed else path)["WSTS"]
    result, files = extract(layer, area)
    assert set(files) == loaded(files) == {"tileset.json", *expected} and not result.whole
    assert all(files[name] == town[name] for name in expected if name.endswith(".b3dm"))


def test_an_area_between_the_tiles_holds_nothing(scene, extract):
    assert extract(scene(made.town()), cells(3, 3))[1] == {}


def test_textures_come_along_and_broken_links_do_not(scene, extract):
    files = {
        "tileset.json": made.tileset(made.tile("a/a.glb"), made.tile("gone.glb")),
        "a/a.glb": made.glb(images=[{"uri": "../textures/wall.jpg"}]),
        "textures/wall.jpg": b"wall",
        "textures/other.jpg": b"other",
    }
    cut = extract(scene(files), cells(0, 0))[1]
    assert set(cut) == loaded(cut) | {"textures/wall.jpg"} and cut["textures/wall.jpg"] == b"wall"


def test_an_implicit_tileset_is_cut_into_an_ordinary_one(scene, extract):
    files = clients.files_in(sample("3dtiles/implicit_quadtree"))
    root = json.loads(files["tileset.json"])
    # The unit square becomes 32 cells of 100 m, east and north of a known point.
    matrix = Frame(114.0, 30.0).matrix * [3200, 3200, 1, 1]
    root["root"]["transform"] = matrix.T.ravel().tolist()
    layer = scene(files | {"tileset.json": root})
    # There, a degree is 96,486 m to the east and 110,852 m to the north.
    area = shapely.box(113, 29, 114 + 750 / 96_486, 30 + 1850 / 110_852)
    cut = extract(layer, area)[1]
    places = {name: name[19:-4].split("_") for name in files if name.endswith(".glb")}
    expected = {name for name, (x, y) in places.items() if int(x) <= 7 and int(y) <= 18}
    assert len(expected) == 3 and set(cut) == loaded(cut) == {"tileset.json", *expected}


def test_a_real_tileset(publish, extract):
    layer = publish(sample("3dtiles/marburg_buildings"))["WSTS"]
    cut = extract(layer, shapely.box(8.64, 50.7, 8.657, 50.9))[1]
    assert (
        set(cut)
        == loaded(cut)
        == {"tileset.json"} | {f"15/34343/{row}.b3dm" for row in (7132, 7133, 7134)}
    )


def test_other_formats_come_whole(scene, publish, extract, tmp_path):
    layer = scene(made.s3m(3))
    result, files = extract(layer, shapely.Point(113.5035, 37.2518).buffer(1e-5))
    assert result.whole and files == clients.files_in(tmp_path / "test")
    assert extract(layer, cells(0, 0))[1] == {}
    package = sample("i3s/DA12_subset.slpk")
    result, files = extract(publish(package, name="slpk")["WSTS"], shapely.box(-75, 40, -74, 41))
    assert result.whole and files == {package.name: package.read_bytes()}


def test_a_format_that_cannot_be_made_is_refused(scene, publish):
    points = publish(sample("pointcloud/fullwave.laz"), name="points")["WSTS"]
    for dataset, own in ((scene(made.m3d()).dataset, "M3D"), (points.dataset, "LAZ")):
        check = partial(dataset.data_kind.check_selection, dataset)
        assert check(Selection(None, Params({"format": own})))
        with pytest.raises(InvalidParameter, match=own.lower()):
            check(Selection(None, Params({"format": "obj"})))


def test_a_tileset_with_no_place_comes_whole(publish, extract):
    result, files = extract(publish(sample("3dtiles/multiple_contents"))["WSTS"], cells(0, 0))
    assert result.whole and len(loaded(files)) == 3

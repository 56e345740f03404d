"""Data whose evidence of its place disagreed is served and handed out where it was settled."""

import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image

from catalog.kinds import Selection
from catalog.progress import Progress
from realscene_core.params import Params
from tests.core.test_evidence import shifted
from tests.downloads.conftest import DOM
from tests.support.downloads import task_of
from tests.support.maps import (
    GREEN,
    NORTH,
    RED,
    WEST,
    colour,
    drawn,
    map_query,
    moved,
    quadrants,
    read_mbtiles,
    write_mbtiles,
)
from tests.support.rasters import write_raster
from tests.tiles.mbtiles.test_placing import BOUNDS, city
from tests.tiles.raster.test_placing import MOVED, OWN, esri, links, write_aux, write_world, xform
from tiles.raster import optimise

CHINA = shapely.box(73, 18, 135, 54)
AMENDMENTS = {
    "aux": lambda path: write_aux(path, xform(links(OWN, MOVED))),
    "tfwx": lambda path: write_world(path.with_suffix(".tfwx"), MOVED),
    "tfw": lambda path: write_world(path.with_suffix(".tfw"), MOVED),
}
CHOICES = [
    ("aux", "", MOVED),
    ("aux", "file", OWN),
    ("tfwx", "", MOVED),
    ("tfwx", "file", OWN),
    ("tfw", "", OWN),
    ("tfw", "sidecar", MOVED),
]


def flags(prefer):
    return ["--option", f"georeferencing={prefer}"] if prefer else []


@pytest.mark.parametrize(("sidecar", "prefer", "place"), CHOICES)
def test_imagery(downloads, publish, get, tmp_path, sidecar, prefer, place):
    path = write_raster(tmp_path / "in/a.tif", quadrants(200), compress="deflate")
    AMENDMENTS[sidecar](path)
    facts = publish(path, *flags(prefer))["WMTS"].dataset.facts
    assert (facts.format, len(facts.warnings)) == ("GeoTIFF", not prefer)
    picture = drawn(get(**map_query()))
    expected = [RED, GREEN] if place == OWN else [None, RED]
    assert [colour(picture, 10, 2), colour(picture, 10, 23)] == expected
    with rasterio.open(downloads.only_file(task_of(CHINA, DOM))) as raster:
        assert raster.transform[:6] == pytest.approx(place[:6], abs=1e-6)
        assert np.array_equal(raster.read(), quadrants(200))


@pytest.mark.parametrize("void", [5, -9999])
@pytest.mark.parametrize(("sidecar", "prefer", "place"), CHOICES)
def test_heights(downloads, publish, get, tmp_path, sidecar, prefer, place, void):
    heights = np.add.outer(np.arange(60) * 10, np.arange(80)).astype("float32")
    heights[0, 0] = void
    AMENDMENTS[sidecar](path := write_raster(tmp_path / "in/dem.tif", heights))
    facts = publish(path, *flags(prefer))["WTTS"].dataset.facts
    assert facts.format == "GeoTIFF"
    assert any("georeferencing=" in each for each in facts.warnings) == (not prefer)
    x, y = moved(*(place @ (40.5, 30.5)))
    reply = get(request="GetValues", layer="test", x=x, y=y, type="elevation")
    assert reply.json()["data"]["value"] == pytest.approx(340, abs=0.01)


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.img", "HFA")])
def test_a_large_adjusted_raster_keeps_its_mask(publish, get, tmp_path, monkeypatch, name, driver):
    monkeypatch.setattr(optimise, "_SAMPLES_IN_A_MOMENT", 0)
    path = write_raster(tmp_path / "in" / name, quadrants(200), driver=driver)
    with rasterio.open(path, "r+") as raster:
        raster.write_mask(np.tile(np.arange(200) < 100, (200, 1)))
    AMENDMENTS["tfwx" if driver == "GTiff" else "aux"](path)
    publish(path)
    picture = drawn(get(**map_query()))
    assert [colour(picture, 10, column) for column in (2, 23, 30)] == [None, RED, None]


def test_a_picture_with_only_an_adjusted_world_file(publish, get, tmp_path):
    (folder := tmp_path / "in").mkdir()
    Image.fromarray(quadrants().transpose(1, 2, 0)).save(folder / "a.png")
    write_world(folder / "a.pgwx", MOVED)
    publish(folder, "--crs", "EPSG:4547")
    picture = drawn(get(**map_query()))
    assert [colour(picture, 10, 2), colour(picture, 10, 33)] == [None, RED]


@pytest.mark.parametrize(
    ("given", "code"), [([], 4548), (flags("sidecar"), 4547), (["--crs", "EPSG:4547"], 4547)]
)
def test_sheets_that_their_prj_files_contradict(downloads, publish, tmp_path, given, code):
    for number in range(5):
        place = {"crs": "EPSG:4548", "west": WEST + 40 * number, "north": NORTH}
        path = write_raster(tmp_path / f"in/{number}.tif", quadrants(20), compress="lzw", **place)
        path.with_suffix(".prj").write_text(esri(4547))
    warnings = publish(tmp_path / "in", *given)["WMTS"].dataset.facts.warnings
    assert ["There are 5 such files" in each for each in warnings] == [True] * (not given)
    [item] = downloads.unpacked(task_of(CHINA, DOM))
    assert len(item["files"]) == 5
    for entry in item["files"]:
        with rasterio.open(downloads.folder / entry["path"]) as raster:
            assert raster.crs.to_epsg() == code


@pytest.mark.parametrize("area", [None, CHINA])
@pytest.mark.parametrize(
    ("rows", "metadata"),
    [
        ("tms", {"scheme": "xyz", "bounds": BOUNDS}),
        ("xyz", {"scheme": "xyz", "bounds": BOUNDS}),
        ("xyz", {"bounds": BOUNDS}),
        ("tms", {"bounds": "116,39,117,40"}),
    ],
)
def test_mbtiles_go_out_as_the_specification_has_them(
    downloads, publish, tmp_path, area, rows, metadata
):
    path = write_mbtiles(tmp_path / "a.mbtiles", city(range(15), rows), **metadata)
    dataset, whole = publish(path)["WMTS"].dataset, Selection(None, Params())
    if area:
        handed = downloads.only_file(task_of(area, DOM))
    else:
        [handed] = dataset.data_kind.extract(dataset, whole, tmp_path / "out", Progress()).files
    described, tiles = read_mbtiles(handed)
    assert tiles == city(range(15))
    assert described.get("scheme", "tms") == "tms"
    bounds = [float(edge) for edge in described["bounds"].split(",")]
    assert bounds == pytest.approx([114.3, 30.55] * 2, abs=0.03)


def test_a_shift_in_the_prj_is_applied_and_never_handed_out(downloads, publish, tmp_path):
    path = write_raster(tmp_path / "in/a.tif", quadrants(200), "EPSG:2383", compress="deflate")
    path.with_suffix(".prj").write_text(definition := shifted(2383, -123.25, -56, 78))
    dataset = publish(path)["WMTS"].dataset
    centre = moved(WEST + 200, NORTH - 200, source=definition)
    assert dataset.extent.centre == pytest.approx(centre, abs=1e-6)
    assert "a.prj adds a datum shift" in dataset.facts.warnings[0]
    assert "123.25" not in repr(dataset.facts)
    handed = downloads.only_file(task_of(CHINA, DOM))
    assert b"123.25" not in handed.read_bytes()
    with rasterio.open(handed) as raster:
        middle = raster.transform @ (raster.width / 2, raster.height / 2)
        assert moved(*middle, source=raster.crs.to_wkt()) == pytest.approx(centre, abs=3e-5)

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
from PIL import Image
from rasterio.transform import Affine

from realscene_core.grids import WEB_MERCATOR_QUAD, Tile
from realscene_core.params import Params
from tests.support.maps import (
    BLUE,
    GREEN,
    NORTH,
    RED,
    WEST,
    YELLOW,
    colour,
    drawn,
    map_query,
    moved,
    quadrants,
    tile_at,
)
from tests.support.rasters import solid, write_raster
from tiles.raster import imagery, kind, warp


def corners(picture):
    return [colour(picture, row, column) for row in (15, 45) for column in (15, 45)]


@pytest.mark.parametrize(
    ("name", "profile"),
    [
        ("a.tif", {}),
        ("a.tif", {"tiled": True, "compress": "lzw", "interleave": "band"}),
        ("图幅 1.img", {"driver": "HFA"}),
        ("a.jp2", {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}),
    ],
)
def test_formats(publish, get, tmp_path, name, profile):
    publish(write_raster(tmp_path / name, quadrants(), **profile))
    assert corners(drawn(get(**map_query()))) == [RED, GREEN, BLUE, YELLOW]


@pytest.mark.parametrize(("name", "suffix"), [("a.tif", ".tfw"), ("a.png", ".pgw")])
def test_a_world_file_and_an_esri_prj_place_a_plain_picture(publish, get, tmp_path, name, suffix):
    path = tmp_path / name
    Image.fromarray(quadrants().transpose(1, 2, 0)).save(path)
    path.with_suffix(suffix).write_text(f"2\n0\n0\n-2\n{WEST + 1}\n{NORTH - 1}\n")
    path.with_suffix(".prj").write_text(rasterio.CRS.from_epsg(4547).to_wkt(version="WKT1_ESRI"))
    publish(path)
    assert corners(drawn(get(**map_query()))) == [RED, GREEN, BLUE, YELLOW]


def test_sheets_with_and_without_a_zone_prefix_meet(publish, get, tmp_path):
    write_raster(tmp_path / "in/a.tif", solid(RED, 150))
    write_raster(tmp_path / "in/b.tif", solid(GREEN, 150), "EPSG:4526", 38_000_300 + WEST)
    publish(tmp_path / "in")
    picture = drawn(get(**map_query()))
    assert [colour(picture, 5, column) for column in (0, 29, 30, 59)] == [RED, RED, GREEN, GREEN]


def test_a_raster_stored_south_up(publish, get, tmp_path):
    transform = Affine(2, 0, WEST, 0, 2, NORTH - 600)
    publish(write_raster(tmp_path / "a.tif", quadrants()[:, ::-1], transform=transform))
    assert corners(drawn(get(**map_query()))) == [RED, GREEN, BLUE, YELLOW]


def test_black_under_a_mask_is_opaque_and_the_collar_shows_the_scene_below(publish, get, tmp_path):
    write_raster(tmp_path / "in/a.tif", solid(GREEN))
    top = write_raster(tmp_path / "in/b.tif", solid((0, 0, 0)), nodata=0)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(top, "r+") as raster:
        raster.write_mask(np.tile(np.arange(300) < 150, (300, 1)))
    publish(tmp_path / "in")
    assert corners(drawn(get(**map_query()))) == [(0, 0, 0), GREEN] * 2


@pytest.mark.parametrize("has_alpha", [False, True])
def test_a_stated_nodata_value_clears_a_white_collar_without_a_halo(
    publish, get, tmp_path, has_alpha
):
    values = solid((*RED, 255) if has_alpha else RED, 600)
    values[:, :, 301:] = 255
    publish(write_raster(tmp_path / "a.tif", values, size=1), "--option", "nodata=255")
    for side in (37, 700):
        picture = drawn(get(**map_query(side=side)))
        assert picture[5, 5, 3] >= 254
        assert picture[5, -5, 3] == 0
        assert np.abs(picture[picture[..., 3] > 127][:, :3] - RED).max() <= 2


def test_jpeg_with_nodata_is_warned_of(publish, tmp_path):
    path = write_raster(tmp_path / "a.tif", quadrants(), nodata=0, compress="jpeg", tiled=True)
    assert "dark fringe" in publish(path)["WMS"].dataset.facts.warnings[0]


@pytest.mark.parametrize("dtype", ["uint16", "int16", "uint32", "float32", "float64"])
def test_all_sheets_share_one_stretch(publish, get, tmp_path, dtype):
    ramp = np.tile(np.linspace(1000, 2000, 150), (150, 1))
    write_raster(tmp_path / "in/a.tif", ramp.astype(dtype))
    write_raster(tmp_path / "in/b.tif", (ramp + 1000).astype(dtype), west=WEST + 300)
    publish(tmp_path / "in", "--data-type", "dom")
    greys = drawn(get(**map_query(styles="linear")))[5, :, 0]
    expected = np.clip((np.linspace(1017, 2983, 60) - 1040) / 1920, 0, 1) * 255
    assert np.abs(greys - expected).max() < 4


def test_gaussian_is_the_fitted_normal_distribution(publish, get, tmp_path):
    values = np.tile(np.repeat([900, 1000, 1100], 100), (300, 1)).astype("uint16")
    publish(write_raster(tmp_path / "a.tif", values))
    # The outer values lie 1.2247 deviations from the mean.
    for style in ("gaussian", "0"):
        assert drawn(get(**map_query(styles=style)))[5, [10, 30, 50], 0].tolist() == [28, 128, 227]


def test_bands_and_range_come_from_the_style(publish, get, tmp_path):
    values = solid((10, 20, 30, 40, 50)).astype("uint16") * 100
    settings = ("bands=5,1,3", "minimum=0", "maximum=5100")
    publish(write_raster(tmp_path / "a.tif", values), *(f"--style={each}" for each in settings))
    assert colour(drawn(get(**map_query())), 5, 5) == (250, 50, 150)


@pytest.mark.parametrize("nodata", [np.nan, -9999, np.finfo("float32").min])
def test_float_nodata_is_clear_and_outside_the_stretch(publish, get, tmp_path, nodata):
    values = np.tile(np.linspace(-1, 1, 300, dtype="float32"), (300, 1))
    values[150:] = nodata
    publish(write_raster(tmp_path / "a.tif", values, nodata=nodata), "--data-type", "dom")
    picture = drawn(get(**map_query()))
    assert picture[31:, :, 3].max() == 0
    assert abs(picture[10, 30, 0] - 130) < 4


def test_four_tiles_match_one_larger_picture(publish, get, tmp_path):
    waves = 127 + 120 * np.sin(np.add.outer(np.arange(900) / 3, np.arange(900) / 2))
    publish(write_raster(tmp_path / "a.tif", waves.astype("uint8")))
    _zoom, x, y = map(int, tile_at(*moved(WEST + 900, NORTH - 900), 16)[0].split("/"))
    tiles = [
        [drawn(get(f"default/layers/test/tiles/17/{2 * x + i}/{2 * y + j}.png")) for i in (0, 1)]
        for j in (0, 1)
    ]
    box = ",".join(map(str, Tile(WEB_MERCATOR_QUAD, 16, x, y).bounds))
    one = drawn(get(**map_query(side=512, srs="EPSG:3857", bbox=box)))
    assert np.abs(np.vstack([np.hstack(row) for row in tiles]) - one).max() <= 3


def test_threads_draw_what_one_does(publish, tmp_path):
    source = publish(write_raster(tmp_path / "a.tif", quadrants()))["WMTS"].source
    place = moved(WEST + 300, NORTH - 300)
    tiles = [
        Tile(WEB_MERCATOR_QUAD, *map(int, tile_at(*place, zoom)[0].split("/")))
        for zoom in [*range(14, 18)] * 4
    ]

    def render(tile):
        return source.render(tile, source.variant(Params()), "jpg")

    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(render, tiles)) == list(map(render, tiles))


def test_a_large_plain_tiff_is_read_through_overviews(publish, get, tmp_path, monkeypatch):
    path = write_raster(tmp_path / "a.tif", quadrants(2400), size=0.25)
    before = path.read_bytes()
    publish(path)
    windows, read = [], warp.Warp.read
    monkeypatch.setattr(
        warp.Warp, "read", lambda self, *a: windows.append(self.window) or read(self, *a)
    )
    assert corners(drawn(get(**map_query()))) == [RED, GREEN, BLUE, YELLOW]
    drawn(get(**map_query(height=1)))
    drawn(get(**map_query(box=(0, -1, 600, 0))))
    assert max(window.width for window in windows) <= 1200
    assert windows[0].width <= 300
    assert path.read_bytes() == before


def write_sheets(folder, across=6, **profile):
    """Sheets of 100 m, each of two colours that tell its place."""
    for row in range(across):
        for column in range(across):
            values = solid((40 * column + 10, 40 * row + 10, 50), 100)
            values[2, :50] = 200
            name = f"{2020 + row % 2}/{row}_{column}.tif"
            corner = {"west": WEST + 100 * column, "north": NORTH - 100 * row}
            write_raster(folder / name, values, size=1, **corner, **profile)
    return folder


@pytest.fixture
def opened(monkeypatch):
    names, plan = [], warp.plan
    monkeypatch.setattr(warp, "plan", lambda scene, *a: names.append(scene.name) or plan(scene, *a))
    return names


def test_small_sheets_are_drawn_without_their_files_and_without_seams(
    publish, get, tmp_path, opened
):
    publish(write_sheets(tmp_path / "in"))
    x, y = moved(WEST + 300, NORTH - 300, "EPSG:3857")
    box = f"{x - 330},{y - 330},{x + 330},{y + 330}"
    small = drawn(get(**map_query(side=200, srs="EPSG:3857", bbox=box)))
    assert not opened
    large = drawn(get(**map_query(side=600, srs="EPSG:3857", bbox=box)))
    assert len(opened) == 36
    assert small[..., 3].min() == large[..., 3].min() == 255
    assert (np.abs(small - large[1::3, 1::3]).max(axis=2) < 12).mean() > 0.88
    chosen = drawn(get(**map_query(side=120, time="2021")))
    assert [colour(chosen, row, 50) for row in (10, 25, 35)] == [None, (90, 50, 200), (90, 50, 50)]
    place = moved(WEST + 300, NORTH - 300)
    path, (row, column) = tile_at(*place, 6)
    assert drawn(get(f"default/layers/test/tiles/{path}.png"))[row, column, 3] == 255


def test_small_and_large_scenes_keep_their_order(publish, get, tmp_path):
    folder = write_sheets(tmp_path / "in")
    write_raster(folder / "2020-06-01.tif", solid(YELLOW))
    publish(folder)
    picture = drawn(get(**map_query(side=120)))
    assert [colour(picture, row, 50) for row in (10, 35)] == [YELLOW, (90, 50, 50)]


def test_a_deep_stack_is_read_only_as_far_as_it_shows(publish, get, tmp_path, opened, monkeypatch):
    for number in range(20):
        values = solid((number + 1, 9, 9), 100)
        values[:, :10] = 0
        write_raster(tmp_path / f"in/{number:02}.tif", values, size=6, nodata=0)
    publish(tmp_path / "in")
    assert colour(drawn(get(**map_query(box=(0, -400, 100, -300)))), 5, 5) == (20, 9, 9)
    assert opened == ["19.tif"]
    monkeypatch.setattr(imagery, "MAX_FILES_READ", 5)
    drawn(get(**map_query(side=200)))
    assert len(opened) == 1 + 5
    thumbnails = drawn(get(**map_query(side=30)))
    assert [colour(thumbnails, row, 5) for row in (0, 15)] == [None, (20, 9, 9)]


def test_of_many_files_some_are_inspected_and_all_published(publish, tmp_path, monkeypatch):
    monkeypatch.setattr(kind, "FILES_INSPECTED", 3)
    dataset = publish(write_sheets(tmp_path / "in", 3))["WMTS"].dataset
    assert dataset.details["scene_count"] == 9
    assert dataset.data_kind.inspect(dataset).summary[0][1].startswith("9, of which 3")


def test_palette_sheets_have_thumbnails_too(publish, get, tmp_path):
    for number in range(18):
        path = tmp_path / f"in/{number}.tif"
        write_raster(path, np.ones((20, 20), "uint8"), west=WEST + 40 * number)
        with rasterio.open(path, "r+") as raster:
            raster.write_colormap(1, {1: (*(RED, BLUE)[number % 2], 255)})
    publish(tmp_path / "in")
    picture = drawn(get(**map_query()))
    assert [colour(picture, 2, column) for column in (2, 6)] == [RED, BLUE]

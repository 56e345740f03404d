"""Which rasters belong together."""

import subprocess

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from rasterio.transform import Affine

from realscene_core.dictionaries import DEM, DOM, DSM, TDOM
from tests.support.deliveries import NORTH, SIDE, WEST, heights, picture
from tests.support.needs import program
from tests.support.rasters import solid, write_raster
from tests.support.terrain import hills
from tests.support.wuhan import BLUE, RED, colour_of, tile_path
from tiles.raster.headers import Reader

GROUND = hills(60, 60)
NOISE = np.random.default_rng(1).integers(3, 12, (60, 60))
TO_DEGREES = Transformer.from_crs(4547, 4490, always_xy=True)


def height_at(get, column=30, row=30, layer="test"):
    x, y = TO_DEGREES.transform(WEST + column * 10 + 5, NORTH - row * 10 - 5)
    return get(request="GetValues", layer=layer, x=x, y=y, type="elevation").json()["data"]["value"]


@pytest.mark.parametrize(
    "names",
    [
        ["DOM/a/H50G036005.tif", "DOM/b/H50G036006.tif", "DOM/c/H50G036007.tif"],
        ["东湖镇/影像.tif", "关山街/一期/影像.tif", "花山.tif"],
        ["3384.0-520.0.tif", "3384.0-520.6.tif", "3384.0-521.2.tif"],
    ],
)
def test_sheets_side_by_side_are_one_dataset(inspect, top, names):
    for column, name in enumerate(names):
        picture(top / name, column)
    (found,) = inspect(top).datasets.values()
    assert found["files"] == sorted(names)
    corners = TO_DEGREES.transform([WEST, WEST + 3 * SIDE], [NORTH - SIDE, NORTH])
    assert found["extent"] == pytest.approx(np.ravel(corners, "F"), abs=1e-4)


def test_a_folder_for_each_sheet_holds_three_products(inspect, top):
    for column in range(3):
        start = top / f"H50G03600{column}/H50G03600{column}"
        picture(start.with_name(start.name + "TDOM.tif"), column)
        heights(start.with_name(start.name + "DEM.tif"), column)
        heights(start.with_name(start.name + "DSM.tif"), column, values=GROUND + 9)
    found = {each["dataType"]: each["files"] for each in inspect(top).datasets.values()}
    assert found == {
        code: [f"H50G03600{n}/H50G03600{n}{word}.tif" for n in range(3)]
        for code, word in ((TDOM, "TDOM"), (DEM, "DEM"), (DSM, "DSM"))
    }


@pytest.mark.parametrize(
    "layout", ["{year}/{sheet}/a.tif", "{sheet}_{year}/a.tif", "{sheet}_{year}.tif"]
)
def test_two_editions_stay_apart_though_one_has_more_sheets(inspect, top, layout):
    wanted = []
    for year, columns in ((2022, (0, 1, 2)), (2024, (1, 2, 3))):
        names = [layout.format(year=year, sheet=f"S{column}") for column in columns]
        for name, column in zip(names, columns, strict=True):
            heights(top / name, column)
        wanted.append((DEM, *names))
    assert inspect(top).groups == sorted(wanted)


def test_other_cities_and_resolutions_stay_apart(inspect, top):
    picture(top / "a.tif")
    write_raster(top / "b.tif", solid(RED), north=4_400_000)
    write_raster(top / "c.tif", solid(RED), size=30)
    assert inspect(top).groups == [(DOM, "a.tif"), (DOM, "b.tif"), (DOM, "c.tif")]


def test_sheets_join_across_a_zone_boundary(inspect, top):
    for name, code in (("a", 4526), ("b", 4527)):
        x, y = Transformer.from_crs(4490, code, always_xy=True).transform(115.5, 30.5)
        write_raster(
            top / f"{name}/dom.tif", solid(RED), f"EPSG:{code}", x - 600 * (name == "a"), y
        )
    assert inspect(top).groups == [(DOM, "a/dom.tif", "b/dom.tif")]


def test_dated_scenes_make_one_series(inspect, top):
    names = [f"GF2_{day}/GF2_{day}.tif" for day in ("20220727", "20240324")]
    for name in names:
        picture(top / name)
    assert inspect(top).groups == [(DOM, *names)]


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("a_num.tif", NOISE.astype("int16"), "counts"),
        ("z.tif", NOISE.astype("int16"), "counts"),
        ("a_dem_hillshade.tif", np.full((60, 60), 180, "uint8"), "hillshade"),
        ("晕渲/a.tif", solid(RED, 60), "hillshade"),
        ("a_dem_color.tif", solid(RED, 60), "rendering"),
        ("a_MSK.tif", (GROUND > 400).astype("uint8"), "mask"),
        ("water.tif", (GROUND > 400).astype("int16"), "mask"),
        ("坡度.tif", NOISE.astype("float32"), "slopes"),
    ],
)
def test_a_companion_is_not_served_as_heights(publish, inspect, get, top, name, values, reason):
    heights(top / "a_dem.tif")
    write_raster(top / name, values, size=10)
    assert reason in inspect(top).unused[name]
    (warning,) = publish(top)["WTTS"].dataset.facts.warnings
    assert name in warning
    assert height_at(get) == pytest.approx(GROUND[30, 30], abs=0.01)


@pytest.mark.parametrize(("mode", "reason"), [("hillshade", "hillshade"), ("slope", "slopes")])
def test_what_gdaldem_derives_is_told_by_its_values_alone(inspect, top, mode, reason):
    ground = heights(top / "a.tif")
    subprocess.run([program("gdaldem"), mode, "-q", ground, top / "b.tif"], check=True)
    shown = inspect(top)
    assert shown.groups == [(DEM, "a.tif")] and reason in shown.unused["b.tif"]


def test_data_that_is_only_named_like_a_companion_stays(inspect, top):
    heights(top / "mask_dem.tif")
    heights(top / "dsm.tif", values=GROUND + 9)
    write_raster(top / "tandem.tif", (NOISE * 20).astype("uint8"), size=10)
    assert inspect(top).groups == [(DOM, "tandem.tif"), (DEM, "mask_dem.tif"), (DSM, "dsm.tif")]


def test_previews_and_masks_of_imagery_are_unused(inspect, top):
    picture(top / "a.tif")
    write_raster(top / "a.jpg", solid(RED, 30), size=20, driver="JPEG")
    write_raster(top / "快视图/a.tif", solid(RED, 30), size=20)
    write_raster(top / "a_small.tif", solid(RED, 30), size=20)
    write_raster(top / "valid.tif", np.full((300, 300), 255, "uint8"))
    shown = inspect(top)
    assert shown.groups == [(DOM, "a.tif")]
    assert all("preview" in shown.unused[name] for name in ("a.jpg", "快视图/a.tif", "a_small.tif"))
    assert "mask" in shown.unused["valid.tif"]


@pytest.mark.parametrize(
    ("flags", "data_type", "lift", "left_out"),
    [([], DEM, 0, "dsm.tif"), (["--data-type", "dsm"], DSM, 15, "dtm.tif")],
)
def test_one_name_takes_the_dem_or_the_dsm(publish, get, top, flags, data_type, lift, left_out):
    heights(top / "dtm.tif")
    heights(top / "dsm.tif", values=GROUND + 15)
    dataset = publish(top, *flags)["WTTS"].dataset
    assert dataset.data_type == data_type and left_out in dataset.facts.warnings[0]
    assert height_at(get) == pytest.approx(GROUND[30, 30] + lift, abs=0.01)


def test_nameless_heights_on_the_same_ground_do_not_hide_each_other(publish, get, top):
    heights(top / "1.tif")
    heights(top / "2.tif", values=GROUND + 15)
    assert "Left out: 2.tif" in publish(top)["WTTS"].dataset.facts.warnings[0]
    assert height_at(get) == pytest.approx(GROUND[30, 30], abs=0.01)


@pytest.mark.parametrize("selected", ["", "DEM", "DEM/一期", "DEM/一期/H50G036005.tif"])
def test_whole_numbers_in_a_dem_folder_are_heights_whatever_is_selected(inspect, top, selected):
    heights(top / "DEM/一期/H50G036005.tif", values=GROUND.astype("uint16"))
    assert [each[0] for each in inspect(top / selected).groups] == [DEM]


@pytest.mark.parametrize(
    ("name", "dtype", "data_type"),
    [
        ("tandem_pan.tif", "uint8", DOM),
        ("demo/modem.tif", "uint16", DOM),
        ("DEM/a_pan.tif", "uint16", DOM),
        ("影像/a.tif", "int16", DOM),
        ("cityDsm.tif", "uint16", DSM),
        ("dsm/H50G036005DEML.tif", "uint16", DEM),
        ("高程村.tif", "uint16", DOM),
        ("数字高程模型/a.tif", "uint16", DEM),
    ],
)
def test_names_count_as_whole_words(inspect, top, name, dtype, data_type):
    heights(top / name, values=(NOISE * 20).astype(dtype))
    assert inspect(top).groups == [(data_type, name)]


def test_ground_without_a_name_is_a_picture_with_a_warning(inspect, top):
    heights(top / "a.tif", values=GROUND.astype("uint16"))
    (found,) = inspect(top).datasets.values()
    assert found["dataType"] == DOM and "may be heights" in found["warnings"][0]


def test_imagery_with_heights_beside_it_is_published_when_asked_for(publish, get, top):
    picture(top / "dom.tif", colour=BLUE)
    heights(top / "dem.tif")
    assert "dem.tif" in publish(top, "--data-type", "dom")["WMTS"].dataset.facts.warnings[0]
    assert colour_of(get(tile_path())) == BLUE


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_damaged_or_unplaced_sheet_fails_its_dataset_but_a_scan_does_not(inspect, top):
    for product in ("a", "b", "c"):
        picture(top / f"{product}/1.tif", row=1000 * "abc".index(product))
    (top / "a/2.tif").write_bytes(b"II*\0")
    write_raster(top / "b/2.tif", solid(RED), crs=None, transform=None)
    write_raster(top / "c/签章.tif", solid(RED, 50), crs=None, transform=None)
    shown = inspect(top)
    problems = {name: " ".join(each["warnings"]) for name, each in shown.datasets.items()}
    assert "2.tif cannot be read" in problems["a"] and "not georeferenced" in problems["b"]
    assert not problems["c"] and list(shown.unused) == ["c/签章.tif"]


def test_the_extent_of_many_sheets_is_whole_though_few_are_opened(inspect, top):
    order = np.random.default_rng(2).permutation(100)
    for number, place in enumerate(order):
        heights(top / f"{number}.tif", *divmod(place, 10), values=GROUND[:4, :4])
    (found,) = inspect(top).datasets.values()
    box = TO_DEGREES.transform_bounds(WEST, NORTH - 10 * SIDE, WEST + 10 * SIDE, NORTH)
    assert len(found["files"]) == 100 and found["extent"] == pytest.approx(box, abs=1e-4)


@pytest.mark.parametrize(
    "profile",
    [
        {},
        {"bigtiff": "yes"},
        {"endianness": "big", "bigtiff": "yes"},
        {"endianness": "big", "tiled": True, "compress": "lzw"},
        {"transform": Affine(2, 0.3, WEST, 0.3, -2, NORTH)},
        {"profile": "baseline", "tfw": "yes"},
        {"photometric": "rgb", "alpha": "yes"},
    ],
)
@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_tiff_headers_read_as_in_gdal(top, profile, dtype):
    path = write_raster(top / "a.tif", np.ones((4, 20, 30), dtype), **profile)
    header = Reader().read(path, [each for each in top.iterdir() if each != path])
    with rasterio.open(path) as raster:
        bands = sum(role.name != "alpha" for role in raster.colorinterp)
        assert header.box == pytest.approx(tuple(raster.bounds))
    assert (header.layout, header.size) == ((dtype, bands, False), (30, 20))
    assert header.crs == "EPSG:4547"


@pytest.mark.parametrize(
    ("name", "size", "lift"),
    [("2015年/DEM/a.tif", 5, 50), ("沉降/速率.tif", 5, -400), ("reflect/a.tif", 5, -400)],
)
def test_a_finer_raster_does_not_cover_the_heights(publish, get, top, name, size, lift):
    for column in range(2):
        heights(top / f"2023年/DEM/{column}.tif", column)
    write_raster(top / name, hills(120, 240) + lift, size=size)
    assert name in publish(top, "--data-type", "dem")["WTTS"].dataset.facts.warnings[0]
    assert height_at(get) == pytest.approx(GROUND[30, 30], abs=0.01)


def test_a_fine_inset_still_joins_its_coarse_base(publish, top):
    heights(top / "dem.tif")
    write_raster(top / "inset.tif", GROUND + 3, size=1)
    assert publish(top)["WTTS"].dataset.details["scene_count"] == 2


def test_other_floats_beside_the_heights_are_not_their_sheets(inspect, top):
    for column, name in enumerate(("DEM/a.tif", "NDVI/a.tif", "其他/a.tif")):
        heights(top / name, column)
    shown = inspect(top)
    assert shown.groups == [(DOM, "NDVI/a.tif"), (DEM, "DEM/a.tif"), (DEM, "其他/a.tif")]
    assert "only for its pixel type" in shown.datasets["其他"]["warnings"][0]


@pytest.mark.parametrize(
    ("folders", "lift", "count"),
    [(("2018年", "2023年"), 0, 2), (("正常高", "大地高"), 15, 2), (("甲县", "乙县"), 0, 1)],
)
def test_heights_that_overlap_in_part_join_only_if_they_agree(inspect, top, folders, lift, count):
    ground = hills(60, 96)
    heights(top / folders[0] / "dem.tif", values=ground[:, :60])
    heights(top / folders[1] / "dem.tif", 0.6, values=ground[:, 36:] + lift)
    assert len(inspect(top).groups) == count


def test_a_name_does_not_change_when_another_edition_comes(inspect, top):
    def names_after(*years):
        for year in years:
            for column in range(2):
                heights(top / f"S{column}/H50G03600{column}_{year}_DEM.tif", column)
        return {name: each["files"] for name, each in inspect(top).datasets.items()}

    earlier = names_after(2019, 2023)
    assert list(earlier) == ["2019_DEM", "2023_DEM"]
    assert earlier.items() < names_after(2015).items()


@pytest.mark.parametrize("name", ["黄坡度假村.tif", "坡度分析用/a.tif"])
def test_a_chinese_word_inside_another_says_nothing(inspect, top, name):
    heights(top / "DEM" / name, values=GROUND / 10)
    heights(top / "DSM" / name, values=GROUND / 10 + 3)
    assert inspect(top).groups == [(DEM, f"DEM/{name}"), (DSM, f"DSM/{name}")]


@pytest.mark.parametrize(("lift", "count"), [(0, 1), (100, 2)])
def test_a_second_format_is_a_copy_only_with_the_same_values(inspect, top, lift, count):
    heights(top / "a.tif")
    heights(top / "a.img", values=GROUND + lift, driver="HFA")
    assert len(inspect(top).groups) == count


def test_bands_that_make_no_colour_scene_do_not_hide_each_other(inspect, top):
    start = "LC08_L2SP_123039_20220727_20220802_02_T1"
    for name, dtype in (("SR_B2", "uint16"), ("SR_B4", "uint16"), ("ST_EMIS", "int16")):
        heights(top / f"{start}_{name}.TIF", values=(NOISE * 900).astype(dtype))
    shown = inspect(top)
    assert shown.groups == [(DOM, f"{start}_SR_B2.TIF"), (DOM, f"{start}_SR_B4.TIF")]
    assert all("band is missing" in each["warnings"][0] for each in shown.datasets.values())

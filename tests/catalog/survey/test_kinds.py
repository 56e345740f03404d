"""Which models, scenes, clouds and tables belong together."""

import shutil

import pytest
import shapely

from catalog import kinds
from catalog.kinds import DataKind, Facts
from realscene_core.dictionaries import DEM, DOM, ENTITY, MESH, POINT_CLOUD
from tests.entities import town
from tests.site.contract import samples
from tests.support import deliveries
from tests.support.clouds import write_cloud
from tests.support.deliveries import files_in, heights, houses, model, picture, sheet_box, table
from tests.support.needs import sample
from tests.tiles.scene import made


def tops(shown):
    return {
        name: {f.partition("/")[0] for f in each["files"]} for name, each in shown.datasets.items()
    }


def test_a_project_in_three_formats_proposes_each_and_says_which_repeats(inspect, top):
    survey = sample("osgb/production_5")
    shutil.copytree(survey, top / "terra_osgbs")
    shutil.copytree(sample("mesh/oblique_obj"), top / "terra_obj/BlockA")
    shutil.copy(survey / "metadata.xml", top / "terra_obj")
    write_cloud(top / "terra_las/cloud.las")
    shown = inspect(top)
    found = {name: (each["dataType"], each["warnings"]) for name, each in shown.datasets.items()}
    assert found == {
        "terra_osgbs": (MESH, []),
        "terra_obj": (MESH, ["It seems to be terra_osgbs in another format."]),
        "terra_las": (POINT_CLOUD, []),
    }
    assert not shown.unused and all(held == {name} for name, held in tops(shown).items())


def test_formats_under_one_metadata_file_are_both_placed_and_count_it_once(inspect, top):
    shutil.copytree(sample("osgb/production_5"), top)
    shutil.copytree(sample("mesh/oblique_obj"), top / "Data/Tile_+000_+013", dirs_exist_ok=True)
    shown = inspect(top)
    assert sorted(shown.listed) == files_in(top) and not shown.unused
    first, second = shown.datasets.values()
    assert (first["format"], second["format"]) == ("OSGB", "OBJ")
    assert first["extent"] == pytest.approx(second["extent"], abs=0.01)


def test_a_texture_is_the_models_but_a_photo_is_not(inspect, top):
    model(top)
    shutil.copy(top / "maps/my roof.png", top / "maps/现场.png")
    shown = inspect(top)
    assert shown.groups == [(MESH, "maps/my roof.png", "metadata.xml", "模型.mtl", "模型.obj")]
    assert list(shown.unused) == ["maps/现场.png"]


def test_a_tileset_at_the_top_does_not_swallow_the_rest(inspect, top):
    own = files_in(made.write(top, made.town()))
    picture(top / "DOM/a.tif")
    heights(top / "dem.tif")
    samples.terrain_tiles(top / "terrain")
    made.write(top / "m3d", made.m3d())
    (top / "报告.pdf").touch()
    shown = inspect(top)
    assert (MESH, *own) in shown.groups and len(shown.groups) == 5
    assert list(shown.unused) == ["报告.pdf"]


def test_a_stored_zip_is_read_in_place_only_if_it_holds_nothing_else(inspect, top, tmp_path):
    made.write(top / "tiles", made.town())
    assert inspect(made.packed(top, tmp_path / "a.zip")).groups == [(MESH, "a.zip")]
    picture(top / "dom.tif")
    assert [each[0] for each in inspect(made.packed(top, tmp_path / "b.zip")).groups] == [DOM, MESH]


def test_of_several_scenes_one_name_takes_one_and_names_the_others(publish, top):
    for name in ("甲", "乙"):
        made.write(top / name, made.m3d())
    (warning,) = publish(top)["WSTS"].dataset.facts.warnings
    assert "That is another dataset, 甲." in warning


def test_point_clouds_join_as_sheets_and_stay_apart_as_editions(inspect, top):
    top.mkdir()
    for folder in ("原始", "分类"):
        for number in range(2):
            write_cloud(top / f"{folder}/{number}.las", west=528_000 + 100 * number)
    write_cloud(top / "分类/0.laz")
    shown = inspect(top)
    assert shown.groups == [
        (POINT_CLOUD, f"{each}/0.las", f"{each}/1.las") for each in ("分类", "原始")
    ]
    assert "copy" in shown.unused["分类/0.laz"]


@pytest.mark.parametrize("name", ["{sheet}/RESA.shp", "{sheet}.gdb", "{sheet}/{sheet}.gpkg"])
def test_vector_sheets_join_but_editions_do_not(inspect, top, name):
    for year in ("2022", "2024"):
        for column in range(3):
            houses(top / year / name.format(sheet=f"H50G03600{column}"), column, layer="RESA")
    assert sorted(map(sorted, tops(inspect(top)).values())) == [["2022"], ["2024"]]


def test_themes_and_databases_are_datasets_of_their_own(inspect, top):
    houses(top / "房屋/房屋.shp")
    houses(top / "道路/道路.shp")
    houses(top / "地籍.gdb", layer="宗地")
    houses(top / "管线.gpkg")
    assert tops(inspect(top)) == {
        "房屋": {"房屋"},
        "道路": {"道路"},
        "地籍": {"地籍.gdb"},
        "管线": {"管线.gpkg"},
    }


def test_a_table_of_relations_ties_its_folders_together_but_a_report_is_unused(inspect, top):
    town.write(top)
    for name in ("areas", "rivers", "doors"):
        (top / name).mkdir()
        (top / f"{name}.geojson").rename(top / f"{name}/{name}.geojson")
    (top / "精度统计.csv").write_text("项目,中误差\n平面,0.2\n", "gbk")
    shown = inspect(top)
    assert shown.groups == [(ENTITY, *(name for name in files_in(top) if name != "精度统计.csv"))]
    assert "no geometry" in shown.unused["精度统计.csv"]


def test_raw_files_belong_to_the_entities_that_name_them(inspect, top):
    model(top / "raw", is_placed=False)
    table(top / "a.gpkg", [sheet_box().centroid], entityID=["E1"], rawData=["raw\\模型.obj"])
    ((data_type, *files),) = inspect(top).groups
    assert data_type == ENTITY and "raw/模型.obj" in files


@pytest.mark.parametrize(
    ("name", "shape", "value", "is_index"),
    [
        ("范围.shp", sheet_box(), "H50G036005", True),
        ("a.shp", sheet_box(), "D:\\成果\\H50G036005DOM.tif", True),
        ("接图表.shp", sheet_box(), "1", True),
        ("index.shp", sheet_box(), "1", True),
        ("房屋.shp", sheet_box(), "办公楼", False),
        ("乡镇.shp", shapely.Point(520_000, 3_385_000).buffer(99), "H50G036005", False),
    ],
)
def test_an_index_of_sheets_is_unused(inspect, top, name, shape, value, is_index):
    picture(top / "H50G036005DOM.tif")
    table(top / name, [shape], 名称=[value])
    assert ("index of the sheets" in inspect(top).unused.get(name, "")) == is_index
    assert [each[0] for each in inspect(top / name).groups] == [ENTITY]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a.DWG", ("DWG", "DXF")),
        ("a.mdb", ("Personal Geodatabase", "FileGDB")),
        ("a.ecw", ("ECW", "GeoTIFF")),
        ("a.e57", ("E57", "LAS")),
        ("a.fbx", ("FBX", "OBJ")),
    ],
)
def test_a_known_format_that_is_not_read_is_named_with_how_to_convert(
    inspect, publish, top, name, words
):
    made.write(top, {name: b"\0\1"})
    assert all(word in inspect(top).unused[name] for word in words)
    with pytest.raises(Exception, match=".*".join(words)):
        publish(top)


def test_a_kind_that_only_recognises_still_sees_all_files(inspect, top, monkeypatch):
    class Soundings(DataKind):
        key, formats, data_types, priority = "soundings", "SND", (DEM,), 1

        def recognise(self, source, data_type):
            return bool(source.with_suffix(".snd"))

        def inspect(self, dataset):
            (legend,) = dataset.source.with_suffix(".legend")
            return Facts(legend.read_text(), DEM)

    monkeypatch.setitem(kinds._kinds, "soundings", Soundings())
    made.write(top, {"sea/a.snd": b"", "keys/a.legend": b"SND 2"})
    deliveries.picture(top / "land/a.tif")
    shown = inspect(top)
    assert shown.groups == [(DOM, "land/a.tif"), (DEM, "sea/a.snd")]
    assert shown.datasets["sea"]["format"] == "SND 2"


@pytest.mark.parametrize("name", ["{year}/房屋.shp", "房屋_{year}.shp", "{year}/DLG/房屋.gpkg"])
def test_two_years_stay_apart_though_relations_go_with_both(inspect, publish, top, name):
    for year in (2019, 2023):
        houses(top / name.format(year=year), entityID=["E0", "E1", "E2"])
    (top / "关系.csv").write_text("源实体,目标实体,关系类型\nE0,E1,r101\n", "gbk")
    shown = inspect(top)
    assert [sum("2019" in file for file in each[1:]) > 0 for each in shown.groups] == [True, False]
    assert not any("2023" in file for file in shown.groups[0][1:]) and not shown.unused
    assert "may cover the same ground" in " ".join(publish(top)["WGES"].dataset.facts.warnings)


def test_each_copy_of_a_table_is_proposed_by_itself(inspect, top):
    for name in ("房屋.gpkg", "房屋.shp", "房屋 - 副本.shp"):
        houses(top / name)
    warnings = [each["warnings"] for each in inspect(top).datasets.values()]
    assert warnings[0] == [] and all("in another format" in each[0] for each in warnings[1:])


@pytest.mark.parametrize("branches", [("Data", "Data_old"), ("2019", "2023")])
def test_two_sets_of_blocks_under_one_metadata_file_are_two_models(inspect, top, branches):
    for branch in branches:
        model(top / branch / "Tile_1", is_placed=False)
    (top / "metadata.xml").write_text(deliveries.METADATA.format(520_000, 3_385_000))
    shown = inspect(top)
    assert set(shown.datasets) == {f"{branch}_Tile_1" for branch in branches}
    assert all(each["extent"] for each in shown.datasets.values())


def test_only_the_finest_level_of_each_part_of_a_block_is_read(inspect, top):
    levels = ["L17", "L18_0", "L18_1", "L19_00", "L19_01"]
    for level in levels:
        model(top, f"Tile_+000_+000_{level}")
    shown = inspect(top)
    assert list(shown.unused) == [f"Tile_+000_+000_{level}.obj" for level in levels[:2]]


def test_a_sheets_metadata_and_a_table_in_an_index_folder_are_told_apart(inspect, top):
    picture(top / "H50G036005DOM.tif")
    (top / "H50G036005元数据.csv").write_text("图号,经度,纬度\nH50G036005,114.2,30.5\n", "gbk")
    houses(top / "接图表/房屋.shp")
    shown = inspect(top)
    assert [each[0] for each in shown.groups] == [ENTITY, DOM]
    assert list(shown.unused) == ["H50G036005元数据.csv"]

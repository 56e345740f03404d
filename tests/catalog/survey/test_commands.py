"""`inspect`, `publish --all`, and what `publish --name` says it left out."""

import json
import os
import zipfile

import pytest
from django.core.management import CommandError
from pyproj import CRS

from catalog import cleanup
from catalog.models import Dataset, DirectoryNode, Job, Layer
from realscene_core.dictionaries import DEM, DOM, ENTITY, MESH, POINT_CLOUD
from realscene_core.file_names import readable
from tests.support import archives, deliveries
from tests.support.deliveries import files_in, heights, houses, picture, six_kinds
from tests.support.terrain import hills
from tests.support.wuhan import BLUE, RED, colour_of, tile_path
from tests.tiles.scene import made

SIX = {
    "正射影像": DOM,
    "高程": DEM,
    "倾斜模型": MESH,
    "白模": MESH,
    "点云": POINT_CLOUD,
    "地理实体": ENTITY,
}


def layers():
    return dict(Layer.objects.values_list("name", "dataset__data_type"))


def state(folder):
    return {each: (each.stat().st_mtime_ns, each.stat().st_nlink) for each in folder.rglob("*")}


@pytest.mark.parametrize("way", ["folder", "gbk", "zip"])
def test_inspect_accounts_for_every_file_and_changes_nothing(command, top, tmp_path, settings, way):
    unused, names = six_kinds(top), files_in(top)
    selected = top
    if way == "gbk":
        deliveries.with_gbk_names(top)
    elif way == "zip":
        selected, names = deliveries.gbk_zip(top, tmp_path / "a.zip"), [f"成果/{n}" for n in names]
    before = state(tmp_path), set(settings.DATA_DIR.glob("sources/*"))
    shown = json.loads(command("inspect", selected, "--json"))
    assert (state(tmp_path), set(settings.DATA_DIR.glob("sources/*"))) == before
    assert not Dataset.objects.exists() and not Job.objects.exists()

    assert list(shown) == ["datasets", "unused"] and len(shown["unused"]) == unused
    assert {each["name"]: each["dataType"] for each in shown["datasets"]} == SIX
    for each in shown["datasets"]:
        assert list(each) == [
            *("name", "dataType", "format", "crs", "operations", "residuals", "heightDatum"),
            *("extent", "files", "warnings"),
        ]
        assert each["extent"] == pytest.approx([114.25, 30.55] * 2, abs=0.1)
        assert not each["warnings"]
    listed = [file for each in shown["datasets"] for file in each["files"]]
    assert sorted(listed + [each["file"] for each in shown["unused"]]) == names


def test_inspect_prints_names_as_text(command, top):
    picture(top / "a\x1b[2J.tif")
    made.write(top, {"图.dwg": b""})
    printed = command("inspect", top)
    assert "a?[2J.tif" in printed and "\x1b" not in printed and "图.dwg" in printed


def test_what_cannot_be_read_as_a_file_is_unused_too(inspect, top, tmp_path):
    picture(top / "a.tif")
    made.write(top, {".DS_Store": b"", "__MACOSX/._a.tif": b"", "Thumbs.db": b""})
    (top / "out.tif").symlink_to(picture(tmp_path / "secret.tif"))
    (top / "loop").symlink_to(top)
    os.mkfifo(top / "pipe.tif")
    shown = inspect(top)
    assert shown.groups == [(DOM, "a.tif")]
    assert len(shown.unused) == 6 and "leads out" in shown.unused["out.tif"]


def test_several_paths_are_named_from_their_common_folder(inspect, top):
    paths = [picture(top / "x/a.tif").parent, heights(top / "y/a.tif"), top / "x/a.tif"]
    assert inspect(*paths).groups == [(DOM, "x/a.tif"), (DEM, "y/a.tif")]


def test_names_are_distinct_and_fit_for_layers(inspect, top):
    for row, name in enumerate(("2022/DOM/a.tif", "2024/DOM/a.tif", "100% #1,2.tif")):
        picture(top / name, row=row * 1000)
    heights(top / "100% #1,2.tiff")
    assert set(inspect(top).datasets) == {"2022_DOM", "2024_DOM", "100_ _1_2_DOM", "100_ _1_2_DEM"}


def test_archives_in_a_delivery_stand_as_folders(inspect, top, tmp_path):
    contents = [picture(tmp_path / f"{column}.tif", column).read_bytes() for column in range(3)]
    picture(top / "DOM/3.tif", 3)
    packed = {
        "DOM/0.7z": archives.sevenzip({"0.tif": contents[0]}),
        "DOM/1.rar": archives.rar5({"1.tif": contents[1]}),
        "DOM/2.tar.gz": archives.tar({"2.tif": contents[2]}),
        "坏.zip": b"PK\x03\x04 cut short",
    }
    shown = inspect(made.write(top, packed))
    names = ("DOM/0.7z/0.tif", "DOM/1.rar/1.tif", "DOM/2.tar.gz/2.tif", "DOM/3.tif")
    assert shown.groups == [(DOM, *names)] and "damaged" in shown.unused["坏.zip"]


@pytest.mark.databases
def test_all_are_published_under_one_group_and_outlive_their_archive(command, get, top, tmp_path):
    six_kinds(top)
    packed = deliveries.gbk_zip(top, tmp_path / "东湖.zip")
    printed = command("publish", packed, "--all", "--public")
    packed.unlink()
    cleanup.sweep()
    assert layers() == SIX and all(f"{name} (" in printed for name in SIX)
    assert {node.parent.name for node in DirectoryNode.objects.exclude(layer=None)} == {"东湖"}
    assert Dataset.objects.count() == 6
    assert colour_of(get(tile_path("正射影像"))) == RED
    for dataset in Dataset.objects.all():
        assert not dataset.facts.warnings
        held = [each for each in dataset.source_folder.glob("*/**/*") if each.is_file()]
        assert sorted(held) == sorted(dataset.source.files)


def test_one_failure_does_not_stop_the_others(command, top):
    picture(top / "DOM/a.tif")
    heights(top / "DEM/a.tif", crs=None)
    houses(top / "房屋.shp")
    with pytest.raises(CommandError, match=r"2 of 3 datasets.\nDEM: a.tif has no coordinate"):
        command("publish", top, "--all")
    assert layers() == {"DOM": DOM, "房屋": ENTITY} and Dataset.objects.count() == 2


def test_an_archive_that_cannot_be_opened_shows_in_the_exit_status(command, top):
    picture(top / "a.tif")
    made.write(top, {"b.zip": b"PK\x03\x04 cut short"})
    with pytest.raises(CommandError, match=r"1 of 1 datasets.\nb.zip is damaged"):
        command("publish", top, "--all")


def test_a_stated_system_fills_in_but_moves_nothing(command, top):
    picture(top / "DOM/a.tif")
    heights(top / "DEM/a.tif", crs=None)
    command("publish", top, "--all", "--crs", "EPSG:4548")
    assert {each.name: each.facts.crs for each in Dataset.objects.all()} == {
        "DOM": "EPSG:4547",
        "DEM": "EPSG:4548",
    }


def test_each_dataset_takes_the_settings_that_it_has(command, top):
    picture(top / "DOM/a.tif")
    houses(top / "甲/甲.shp", 标注=list("abc"))
    houses(top / "乙/乙.shp")
    flags = ["--field", "entityName=标注", "--option", "time=2024", "--types", "wmts,wges"]
    command("publish", top, "--all", "--prefix", "新", "--skip", "乙", "--name", "一期", *flags)
    assert sorted(map(str, Layer.objects.all())) == ["新DOM (WMTS)", "新甲 (WGES)", "新甲 (WMTS)"]
    options = {each.name: each.options for each in Dataset.objects.all()}
    assert options == {"新DOM": {"time": "2024"}, "新甲": {"field_entityName": "标注"}}
    assert DirectoryNode.objects.get(name="一期").children.count() == 3


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--all", "--option", "colour=1"], "colour.*none of the datasets"),
        (["--all", "--style", "colour=1"], "colour.*none of the datasets"),
        (["--all", "--field", "entityName=无"], "such a column"),
        (["--all", "--types", "wfs"], "WFS"),
        (["--all", "--skip", "无"], "--skip"),
        (["--all", "--title", "x"], "--title"),
        (["--all", "--data-type", "mesh"], "at least one"),
        (["--name", "a", "--prefix", "x"], "--prefix"),
        ([], "--name LAYER for one dataset, or --all"),
    ],
)
def test_a_flag_that_would_do_nothing_is_refused(command, top, flags, cause):
    picture(top / "a.tif")
    houses(top / "b.shp")
    with pytest.raises(CommandError, match=cause):
        command("publish", top, *flags)
    assert not Dataset.objects.exists()


def test_a_second_delivery_replaces_only_when_asked(command, get, top):
    picture(top / "DOM/a.tif")
    command("publish", top, "--all", "--public")
    picture(top / "DOM/a.tif", colour=BLUE)
    with pytest.raises(CommandError, match="A layer DOM exists"):
        command("publish", top, "--all")
    command("publish", top, "--all", "--replace")
    assert colour_of(get(tile_path("DOM"))) == BLUE
    assert DirectoryNode.objects.filter(name="成果").count() == 1


def test_one_name_publishes_one_dataset_and_reports_every_other_file(publish, top):
    six_kinds(top)
    dataset = publish(top, "--data-type", "dom")["WMTS"].dataset
    told = " ".join(dataset.facts.warnings)
    assert all(name in told for name in (*SIX.keys() - {"正射影像"}, "总图.dwg", "范围.shp"))
    report = dataset.report("left-out.txt").read_text("utf-8-sig").splitlines()
    own = [readable(file.relative_to(top)) for file in dataset.source.files]
    assert sorted(own + [line.partition("\t")[0] for line in report]) == files_in(top)


def test_a_backup_archive_does_not_cover_the_loose_data(publish, get, top, tmp_path):
    picture(top / "a.tif")
    with zipfile.ZipFile(top / "备份.zip", "w") as archive:
        archive.write(picture(tmp_path / "a.tif", colour=BLUE), "a.tif")
    assert "备份.zip/a.tif" in publish(top)["WMTS"].dataset.facts.warnings[0]
    assert colour_of(get(tile_path())) == RED


@pytest.mark.parametrize(("write", "suffix"), [(heights, ".tif"), (houses, ".shp")])
@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_stated_system_never_overrides_one_file_for_anothers_sake(command, top, write, suffix):
    write(top / f"1{suffix}", crs="EPSG:4548")
    write(top / f"2{suffix}", 1, crs=None)
    command("publish", top, "--all", "--crs", "EPSG:4547")
    assert Dataset.objects.get().extent[::2] == pytest.approx((114.21, 117.21), abs=0.02)


@pytest.mark.parametrize("lost", ["1.wld", "1.shp"])
def test_a_sheet_that_has_lost_a_file_shows_in_the_exit_status(command, top, lost):
    for column in range(3):
        picture(top / f"{column}.jpg", column, driver="JPEG", worldfile="yes")
        houses(top / f"{column}.shp", column)
    (top / lost).unlink()
    (top / "1.jpg.aux.xml").unlink()
    with pytest.raises(CommandError, match=r"2 of 2 datasets.\n1\.(jpg|shx): "):
        command("publish", top, "--all")


def test_gbk_names_hide_neither_a_drawings_system_nor_the_folders_above(inspect, top, tmp_path):
    heights(top / "高程/一期/图幅.tif", values=hills(60, 60).astype("uint16"))
    drawing = (
        "0\nSECTION\n2\nENTITIES\n0\nPOINT\n8\nA\n10\n520100\n20\n3384900\n0\nENDSEC\n0\nEOF\n"
    )
    made.write(top, {"地形图.dxf": drawing.encode(), "地形图.prj": CRS(4547).to_wkt().encode()})
    deliveries.with_gbk_names(top)
    assert inspect(top).datasets["地形图"]["crs"] == "EPSG:4547"
    assert inspect(top / "高程/一期/图幅.tif").groups == [(DEM, "图幅.tif")]


def test_new_data_that_lacks_an_option_of_the_old_is_warned_of(publish, top):
    publish(heights(top / "a.tif"), "--option", "nodata=-999", "--option", "height_offset=-14.8")
    publish(top / "a.tif", "--replace", "--option", "nodata=-999")
    (warning,) = Job.objects.first().result["warnings"]
    assert "read with height_offset=-14.8, and the new is not" in warning

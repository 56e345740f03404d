import csv
import itertools
import json
import subprocess
from datetime import datetime

import numpy as np
import openpyxl
import pyogrio.raw
import pytest
import shapely
from django.core.management import CommandError
from pyproj import Transformer
from shapely.geometry import mapping, shape

from catalog import cleanup
from entities import features, indexes
from entities.database import db
from entities.models import Entity, EntityClass, Primitive, Relation
from realscene_core.crs import Bounds
from tests.entities.town import HILL, HOUSE, feature, write_features
from tests.support.needs import program, sample

POINT = shapely.Point(114.3, 30.5)


def report_of(dataset):
    with (dataset.folder / dataset.facts.reports[0]).open(encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def at(x, y):
    return mapping(shapely.Point(x, y))


@pytest.mark.databases
def test_counties_in_gbk_without_a_cpg(load, found, count):
    load(sample("entities/china_counties_gbk"), "--field", "entityName=name99")
    assert count() == 3407
    [county] = found(geometry=at(122.5, 53.0)).values()
    assert county["entityName"] == county["NAME99"] == "漠河县"


def test_rivers_without_a_prj(load, found):
    dataset = load(sample("entities/china_rivers_gbk"))
    assert "taken as CGCS2000" in dataset.facts.warnings[0]
    assert "长江" in {each["entityName"] for each in found(bbox="114,30,115,31").values()}


def test_lines_without_geometry_are_reported(load, count):
    dataset = load(sample("entities/china_county_lines_gbk"))
    rejected = [row for row in report_of(dataset) if row["Outcome"] == "Not imported"]
    assert sum(row["Reason"] == "The row has no geometry." for row in rejected) == 585
    assert count() + len(rejected) == 21_871 and count(entityName="景洪市")


def test_gauss_kruger_lands_where_the_degrees_do(load, ask):
    dataset = load(sample("entities/suzhou_buildings_gk"), "--class-id", "230101")
    original = json.loads(sample("entities/suzhou_buildings.geojson").read_text())["features"][0]
    [item] = ask(entityGeometry=True, entityProperties=True, expectCount=1)["data"]["entityInfo"]
    assert shape(item["entityGeometry"]).hausdorff_distance(shape(original["geometry"])) < 1e-7
    assert {"高度": 6, "层数": 2, "classID": "230101"}.items() <= item["entityProperties"].items()
    assert features.height_field(dataset) == "高度"


@pytest.mark.databases
@pytest.mark.parametrize(
    ("name", "objects", "place"),
    [
        ("delft", 570, (4.36, 52.01)),
        ("rotterdam_subset", 16, (4.45, 51.91)),
        ("denhaag_subset", 12, (4.27, 52.10)),
        ("multi_lod_v1.1", 10, (5.37, 51.72)),
    ],
)
def test_cityjson(load, count, name, objects, place):
    path = sample(f"entities/cityjson/{name}.city.json")
    dataset = load(path, *([] if name == "delft" else ["--crs", "EPSG:28992"]))
    assert count(geometry=at(*place), distance=60_000) == objects
    source = json.loads(path.read_text())["CityObjects"]
    assert Primitive.objects.count() == sum(
        len(each.get("geometry", ())) for each in source.values()
    )
    pairs = {(code, child) for code, each in source.items() for child in each.get("children", ())}
    assert (
        set(Relation.objects.filter(dataset=dataset, type="r103").values_list("source", "target"))
        == pairs
    )


def test_cityjsonseq_with_a_template_and_a_broken_object(load, ask, tmp_path):
    roof = {"type": "MultiSurface", "lod": "2", "boundaries": [[[0, 1, 2]]]}
    corners = [[0, 0, 1], [5, 0, 1], [0, 5, 1]]
    header = {
        "type": "CityJSON", "version": "2.0", "CityObjects": {}, "vertices": [],
        "transform": {"scale": [0.01] * 3, "translate": [500_000, 3_380_000, 0]},
        "metadata": {"referenceSystem": "https://www.opengis.net/def/crs/EPSG/0/4547"},
        "geometry-templates": {"templates": [roof], "vertices-templates": corners},
    }  # fmt: skip
    instance = {"type": "GeometryInstance", "template": 0, "boundaries": [0],
                "transformationMatrix": np.diag([2, 2, 2, 1]).ravel().tolist()}  # fmt: skip
    lines = [header] + [
        {"type": "CityJSONFeature", "id": code, "vertices": [[100, 200, 300]],
         "CityObjects": {code: {"type": "CityFurniture", "geometry": [geometry]}}}
        for code, geometry in (("lamp", instance), ("broken", roof))
    ]  # fmt: skip
    (tmp_path / "a.city.jsonl").write_text("\n".join(map(json.dumps, lines)))
    dataset = load(tmp_path / "a.city.jsonl")
    [item] = ask(entityGeometry=True, crs="4547")["data"]["entityInfo"]
    expected = (500_001, 3_380_002, 500_011, 3_380_012)
    assert shape(item["entityGeometry"]).bounds == pytest.approx(expected, abs=1e-3)
    assert [row["Identity code"] for row in report_of(dataset)] == ["broken"]


def test_a_missing_crs_is_asked_for(load):
    with pytest.raises(CommandError, match="has no coordinate system"):
        load(sample("entities/cityjson/rotterdam_subset.city.json"))
    with pytest.raises(CommandError, match="do not fit"):
        load(sample("entities/suzhou_buildings_gk"), "--crs", "EPSG:4490")


def test_filegdb_layers_that_share_codes(load, ask, tmp_path):
    for layer, geometry in (("面", POINT.buffer(0.01)), ("点", POINT)):
        codes = np.array(["E1"], dtype=object)
        pyogrio.raw.write(
            tmp_path / "城市.gdb", shapely.to_wkb([geometry]), [codes], ["空间身份编码"],
            layer=layer, driver="OpenFileGDB", geometry_type=geometry.geom_type, crs="EPSG:4490",
        )  # fmt: skip
    load(tmp_path / "城市.gdb")
    assert ask("GetPolymorphicData", entityID="E1")["data"][0]["polymorphicCount"] == {
        "A": 1,
        "P": 1,
    }


def test_curves_measures_and_tins_from_gdal(load, ask, tmp_path):
    rows = ["CIRCULARSTRING (114 30,114.1 30.1,114.2 30)", "LINESTRING M (114 30 1,115 30 2)"]
    corners = ["114 30 0", "114.001 30 0", "114 30.001 0", "114 30 9"]
    faces = (f"(({a},{b},{c},{a}))" for a, b, c in itertools.combinations(corners, 3))
    rows.append(f"TIN Z ({','.join(faces)})")
    (tmp_path / "a.csv").write_text("n,WKT\n" + "".join(f'1,"{row}"\n' for row in rows))
    convert = [program("ogr2ogr"), "-a_srs", "EPSG:4490", "-oo", "KEEP_GEOM_COLUMNS=NO"]
    subprocess.run([*convert, tmp_path / "a.gpkg", tmp_path / "a.csv"], check=True)
    assert load(tmp_path / "a.gpkg").details["forms"] == "LV"
    arc, line, _tin = (
        shape(e["entityGeometry"]) for e in ask(entityGeometry=True)["data"]["entityInfo"]
    )
    assert arc.length == pytest.approx(0.1 * np.pi, rel=0.01)
    assert list(line.coords) == [(114, 30), (115, 30)]


SHEETS = {
    "clean": (
        "utf-8",
        "entityID,名称,经度,纬度,高度,产生时间,区号\nE1,钟楼,114.3,30.5,1200.5,2020-03-01,027\n",
    ),
    "excel": (
        "gbk",
        "地名表;;\r\n;;\r\n身份编码;名称;经度(°);纬度(°);高度;产生时间;区号\r\n"
        "E1; 钟楼 ;114,3;30,5;1.200,5;2020年3月1日;027\r\n;;;;;;\r\n",
    ),
    "unicode": (
        "utf-16",
        "entityid\t名称\tLon\tLat\t高度\t产生时间\t区号\n"
        "E1\t钟楼\t114°18′\t30°30′0″N\t1,200.5\t2020/3/1 0:00\t027",
    ),
    "wkt": (
        "utf-8-sig",
        "entityID,名称,WKT,高度,产生时间,区号\nE1,钟楼,POINT (114.3 30.5),1200.5,20200301,027",
    ),
}


@pytest.mark.parametrize("name", SHEETS)
def test_csv_as_people_save_it(load, found, tmp_path, name):
    encoding, text = SHEETS[name]
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    load(tmp_path / "a.csv")
    expected = {
        "entityName": "钟楼",
        "高度": 1200.5,
        "bornTime": "2020-03-01 00:00:00",
        "区号": "027",
    }
    assert expected.items() <= found(geometry=at(114.3, 30.5), distance=0.01)["E1"].items()


@pytest.mark.parametrize(
    "dates",
    [
        ("10/6/1985", "21/10/1986"),
        ("06/10/1985", "10/21/1986"),
        ("10 Jun 1985", "October 21, 1986"),
        ("31208", "31706"),
    ],
)
def test_other_spellings_of_dates(load, found, tmp_path, dates):
    rows = "".join(f'E{n},114.3,30.5,{n + 7},"{day}"\n' for n, day in enumerate(dates))
    (tmp_path / "a.csv").write_text(f"entityID,经度,纬度,高度,产生时间\n,(度),(度),m,\n{rows}")
    load(tmp_path / "a.csv")
    assert [(each["bornTime"][:10], each["高度"]) for each in found().values()] == [
        ("1985-06-10", 7),
        ("1986-10-21", 8),
    ]


def test_an_ambiguous_date_and_a_stray_byte_are_reported(load, found, tmp_path):
    text = "entityID,名称,经度,纬度,产生时间\nE1,黄鹤楼公园南门停车场入口?,114.3,30.5,1/2/2020\n"
    (tmp_path / "a.csv").write_bytes(text.encode().replace(b"?", b"\xeb"))
    warnings = " ".join(load(tmp_path / "a.csv").facts.warnings)
    assert "first on line 2" in warnings and "'1/2/2020' is not a time" in warnings
    assert found()["E1"]["entityName"].startswith("黄鹤楼") and not found()["E1"].get("bornTime")


def test_a_workbook_with_surveyors_axes_classes_and_relations(load, found, tmp_path):
    east, north = Transformer.from_crs(4490, 4547, always_xy=True).transform(114.3, 30.5)
    book = openpyxl.Workbook()
    for title, rows in {
        "实体": [["控制点成果表"], ["实体编码", "分类代码", "X", "Y", "测量日期"],
               [1001, 230101, north, east, datetime(2021, 5, 6)],
               [1002, 230101, north + 9, east]],
        "分类": [["分类代码", "分类名称"], [230101, "普通房屋"], [230000, "建筑物"]],
        "关系": [["实体编码", "关联实体编码", "关系类型"],
               [1001, 1002, "邻近"], [1001, 1002, "好友"]],
        "挂接": [["实体编码", "属性名", "属性值"], [1001, "管理单位", "测绘院"], [7, "a", "b"]],
    }.items():  # fmt: skip
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    dataset = load(tmp_path / "a.xlsx", "--crs", "EPSG:4547")
    expected = {
        "className": "普通房屋",
        "测量日期": "2021-05-06",
        "relProperties": [{"管理单位": "测绘院"}],
    }
    assert expected.items() <= found(geometry=at(114.3, 30.5), distance=1)["1001"].items()
    assert EntityClass.objects.get(code="230000").name == "建筑物"
    assert list(Relation.objects.values_list("source", "type", "target")) == [
        ("1001", "r109", "1002")
    ]
    assert [(row["Source"], row["Row"]) for row in report_of(dataset)] == [
        ("a.xlsx: 挂接", "3"),
        ("a.xlsx: 关系", "3"),
    ]


@pytest.mark.databases
def test_bad_rows_are_repaired_or_reported(load, found, tmp_path):
    bowtie = shapely.Polygon([(114, 30), (115, 31), (115, 30), (114, 31)])
    rows = [
        feature(bowtie, entityID="bowtie", mixed=1),
        feature(None),
        feature(shapely.Point(114, 95), entityID="=stray"),
        {"type": "Feature", "geometry": {"type": "Blob"}, "properties": {"entityID": "blob"}},
        feature(POINT, entityID="undated", bornTime="soon", mixed="a\0b"),
        feature(POINT, entityID="x" * 201),
    ]
    dataset = load(write_features(tmp_path / "a.geojson", rows))
    assert set(found()) == {"bowtie", "undated"} and set(found(filter="mixed = 'ab'")) == {
        "undated"
    }
    assert shapely.from_wkb(bytes(Entity.objects.get(code="bowtie").geometry)).area == 0.5
    outcomes = {
        int(row["Row"]): (row["Outcome"], row["Identity code"][:8]) for row in report_of(dataset)
    }
    assert outcomes == {
        1: ("Imported", "bowtie"), 2: ("Not imported", ""), 3: ("Not imported", "'=stray"),
        4: ("Not imported", "blob"), 5: ("Imported", "undated"), 6: ("Not imported", "x" * 8),
    }  # fmt: skip


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.geojson", '{"type": "FeatureCollection",\n"features": [{"type"', r"JSON.*line 2"),
        ("a.geojson", '{"type": "FeatureCollection", "features": []}', "no entities"),
        ("a.city.json", '{"type": "CityJSON", "vertices": [[1]]}', "cannot be read"),
        ("a.shp", "<OGRVRTDataSource/>", "not what its suffix says"),
        ("a.gpkg", "SQLite format 3 and no more", "cannot be read"),
        ("a.xlsx", "text", "cannot be read"),
        ("a.xls", "\1\2\0\0", "not what its suffix says"),
        ("a.csv", "east,north\n114,30\n", "--field x=COLUMN.*east, north"),
    ],
)
def test_unusable_files_name_the_cause(load, tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(CommandError, match=cause):
        load(tmp_path / name)


def test_the_mapping_can_be_changed(load, found, tmp_path):
    (tmp_path / "a.csv").write_text("east,north,name,code\n114,30,not this,C1\n")
    with pytest.raises(CommandError, match="no column 'nom'"):
        load(tmp_path / "a.csv", "--field", "entityName=nom")
    choices = ("x=east", "y=north", "entityID=code", "entityName=-")
    load(tmp_path / "a.csv", *(word for choice in choices for word in ("--field", choice)))
    assert found(geometry=at(114, 30))["C1"]["entityName"] == ""


def test_generated_codes_are_stable_and_distinct(load, found, tmp_path):
    rows = [feature(POINT, n=1), feature(POINT, n=2), feature(POINT.buffer(1), n=3)]
    load(write_features(tmp_path / "a.geojson", rows))
    first = {code: each["n"] for code, each in found().items()}
    load(write_features(tmp_path / "b.geojson", [rows[2], *rows[:2]]), "--replace")
    assert len(first) == 3 and first == {code: each["n"] for code, each in found().items()}


@pytest.mark.databases
def test_merging_by_identity_code(town, load, found, ask, tmp_path):
    hill = shapely.box(114.32, 30.56, 114.34, 30.58)
    rows = [
        feature(hill, entityID=HILL, entityName="太行山"),
        feature(None, entityID=HOUSE, entityName="新名字"),
        feature(None, entityID="R4", updateStatus="消亡"),
        feature(POINT, entityID="NEW"),
    ]
    change = write_features(tmp_path / "change.geojson", rows)
    with pytest.raises(CommandError, match="no entities to merge with"):
        load(change, "--option", "mode=merge", name="other")
    merged = load(change, "--replace", "--option", "mode=merge", name="town")
    cleanup.remove(town)
    assert dict(merged.facts.summary)["Merged"] == "Added 1; Updated 1; Deleted 1"
    living = found()
    assert len(living) == 8 and "R4" not in living
    assert (living[HILL]["updateStatus"], living[HILL]["className"]) == ("add", "山脉")
    assert (living[HOUSE]["updateStatus"], living[HOUSE]["height"]) == ("update", 30.5)
    assert set(found(globalSearch="新名字", bbox="114.3,30.55,114.301,30.551")) == {HOUSE}
    assert found(entityID="R4")["R4"]["endTime"] and set(found(filter="updateStatus='delete'")) == {
        "R4"
    }
    assert ask("GetRelationData", entityID="R3", depth=1)["sum"] == 1
    assert ask("GetPolymorphicData", entityID=HOUSE)["data"][0]["polymorphicCount"] == {
        "A1": 1,
        "P1": 1,
    }
    synced = load(change, "--replace", "--option", "mode=sync", name="town")
    assert (
        set(found())
        == set(features.in_box(synced, Bounds(114, 30, 115, 31)).codes)
        == {HILL, HOUSE, "NEW"}
    )


@pytest.mark.databases
def test_indexes_are_rebuilt_and_removed(town, found):
    db.drop_indexes(town.pk)
    indexes.rebuild()
    assert set(found(globalSearch="太行")) == set(found(geometry=at(114.33, 30.57))) == {HILL}
    town.data_kind.discard(town)
    assert not any(model.objects.exists() for model in (Entity, Primitive, Relation, EntityClass))


@pytest.mark.databases
def test_the_read_api(town):
    batch = features.in_box(town, Bounds(114.29, 30.54, 114.305, 30.56), class_ids=["230100"])
    assert batch.codes == [HOUSE, HOUSE, "H2"]
    assert [each.geom_type for each in batch.geometries] == ["Polygon", "Point", "Polygon"]
    everywhere = Bounds(114, 30, 115, 31)
    assert features.count_in_box(town, everywhere, name="清河") == 4
    assert sorted(features.in_box(town, everywhere, min_prominence=5).class_codes)[:2] == [
        "110100",
        "120100",
    ]
    assert sorted(t for each in features.stream(town) for t in each.types) == [
        *"AAA",
        "A1",
        *"LLLL",
        "P1",
    ]

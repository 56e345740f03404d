"""The fields of Shapefiles, GeoPackages and FileGDBs, as other programs leave them."""

import json
import math
import sqlite3
import struct
from contextlib import closing
from datetime import date, datetime

import pyarrow as pa
import pytest
import shapely
from django.core.management import CommandError

from catalog.models import Job
from entities.importing.shapefiles import Shapefile
from entities.importing.tables import Chunk
from tests.entities import made
from tests.entities.made import points, report, warned
from tests.entities.town import feature, write_features


def column(entities, name):
    return [each.get(name) for each in entities()]


def text_fields(*names, width=16):
    return [(name, "C", width, 0) for name in names]


@pytest.mark.parametrize("cpg", ["UTF-8", "", "936"])
@pytest.mark.parametrize("cut", [1, 3])
def test_values_cut_inside_a_character_leave_the_file_utf8(load, entities, tmp_path, cpg, cut):
    names = ["黄鹤楼"] * (4 - cut) + [f"武汉长江{word}桥纪念碑" for word in "大二三"[:cut]]
    rows = [[name.encode(), "景点".encode()] for name in names]
    fields = text_fields("名称".encode(), "类别".encode())
    dataset = load(made.shapefile(tmp_path / "a.shp", fields, rows, cpg=cpg))
    assert column(entities, "名称") == [name[:5] for name in names]
    assert column(entities, "类别") == ["景点"] * 4
    assert report(dataset).count("half a character") == cut
    assert warned(dataset, ".cpg says", "--encoding") == (cpg == "936")


@pytest.mark.parametrize(("encoding", "name"), [("utf-8", "实体名"), ("gbk", "实体名称")])
def test_names_cut_inside_a_character(load, entities, tmp_path, encoding, name):
    names = ("实体名称", "A建筑结构类型", "权属单位名称甲", "权属单位名称乙")
    fields = text_fields(*(each.encode(encoding) for each in names), width=5)
    rows = [["甲".encode(encoding), "框架结构".encode(encoding), b"a", b"b"]]
    load(made.shapefile(tmp_path / "a.shp", fields, rows))
    [entity] = entities()
    structure, cut = ("A建筑结", "框") if encoding == "utf-8" else ("A建筑结构", "框架")
    assert (entity["entityName"], entity[name], entity[structure]) == ("甲", "甲", cut)
    assert [value for key, value in entity.items() if key.startswith("权属单")] == ["a", "b"]


@pytest.mark.parametrize("most", ["utf-8", "gbk"])
def test_a_table_that_was_edited_in_two_encodings(load, entities, tmp_path, most):
    other, names = {"utf-8": "gbk", "gbk": "utf-8"}[most], ["黄鹤楼", "晴川阁", "古琴台", "归元寺"]
    rows = [[name.encode(other if name == "古琴台" else most)] for name in names]
    dataset = load(made.shapefile(tmp_path / "a.shp", text_fields(b"NAME"), rows))
    assert column(entities, "NAME") == names and "unlike the other text" in report(dataset)


def test_big5_is_read_where_the_table_says_so_and_else_suspected(load, entities, tmp_path):
    rows = [[name.encode("big5")] for name in ("臺北車站", "中山路", "大安公園")]
    path = made.shapefile(tmp_path / "a.shp", text_fields(b"NAME"), rows, language=0x4F)
    load(path)
    assert column(entities, "NAME") == ["臺北車站", "中山路", "大安公園"]
    made.shapefile(path, text_fields(b"NAME"), rows)
    assert warned(load(path, name="unstated"), "--encoding", "Big5")


@pytest.mark.parametrize("suffix", [".gpkg", ".csv", ".geojson"])
def test_other_formats_with_cut_values(load, entities, tmp_path, suffix):
    path, names = tmp_path / f"a{suffix}", ["黄鹤楼", "晴川阁景区", "古琴台公园"]
    if suffix == ".csv":
        made.csv(path, "name,lon,lat\n" + "".join(f"{n},114.3,30.5\n" for n in names), "utf-8")
    else:
        made.layer(path, {"name": names}, points(3))
    data = path.read_bytes()
    for last in "区园":
        data = data.replace(last.encode(), last.encode()[:2] + b" ")
    path.write_bytes(data)
    dataset = load(path)
    assert [n.rstrip("\ufffd ") for n in column(entities, "entityName")] == [
        "黄鹤楼",
        "晴川阁景",
        "古琴台公",
    ]
    assert dataset.facts.warnings


@pytest.mark.parametrize(
    ("field", "start", "end"),
    [
        (("N", 19, 0), 18, b""),
        (("F", 20, 0), 19, b""),
        (("N", 24, 4), 18, b".0000"),
        (("N", 24, 0), 22, b""),
    ],
)
def test_integers_wider_than_a_double(load, entities, tmp_path, field, start, end):
    codes = ["420106211".ljust(start - 3, "0") + last for last in ("123", "124")]
    rows = [[code.encode() + end] * 2 for code in codes]
    load(made.shapefile(tmp_path / "a.shp", [(b"entityID", *field), (b"BSM", *field)], rows))
    assert column(entities, "entityID") == codes == list(map(str, column(entities, "BSM")))


@pytest.mark.parametrize("source", ["gpkg", "xlsx", "csv"])
def test_codes_that_have_lost_their_digits_join_no_entities(load, entities, tmp_path, source):
    path = tmp_path / f"a.{source}"
    if source == "gpkg":
        made.layer(path, {"entityID": [420106211000000123.0, 420106211000000124.0]}, points(2))
    elif source == "xlsx":
        rows = [[420106211000000000, 114.3, 30.5], [420106211000000000, 114.4, 30.5]]
        made.workbook(path, [["实体编码", "经度", "纬度"], *rows])
    else:
        made.csv(path, "实体编码,经度,纬度\n4.20106E+11,114.3,30.5\n4.20106E+11,114.4,30.5\n")
    dataset = load(path)
    assert len(entities()) == 2 and warned(dataset, "lost their last digits", "--field entityID")


def test_a_word_for_none_is_no_code_and_a_shared_code_is_told(load, entities, tmp_path):
    columns = {"实体编码": ["无", "无", "0", "0"], "名称": list("甲乙丙丁")}
    dataset = load(made.layer(tmp_path / "a.gpkg", columns, points(4)))
    assert column(entities, "entityName") == ["甲", "乙", "丙"]
    assert warned(dataset, "1 rows share their code", "--field entityID=-")
    assert (
        "4 read, 3 written; joined to the entity of an earlier row: 1"
        in Job.objects.latest("pk").log
    )


def test_numbers_dates_and_flags_of_a_dbf(load, entities, tmp_path):
    fields = [(b"N", "N", 6, 0), (b"F", "F", 19, 11), (b"D", "D", 8, 0), (b"L", "L", 1, 0)]
    rows = [
        [b"12", b"1.25000000000e+002", b"19850611", b"T"],
        [b"******", b"1,5", b"00000000", b"?"],
        [b"n/a", b"1.#QNAN", b"20230230", b"n"],
    ]
    dataset = load(made.shapefile(tmp_path / "a.shp", fields, rows))
    assert [[each[name] for name in "NFDL"] for each in entities()] == [
        [12, 125, "1985-06-11", True],
        [None, 1.5, None, None],
        [None, None, None, False],
    ]
    assert dict(dataset.details["fields"]) == {
        "N": "int32",
        "F": "double",
        "D": "date",
        "L": "boolean",
    }
    assert report(dataset).count("does not fit") == 3


@pytest.mark.parametrize(("shapes", "names"), [(4, ["a", "b", "", ""]), (1, ["a"])])
def test_a_dbf_of_another_length(load, entities, tmp_path, shapes, names):
    path = made.shapefile(
        tmp_path / "a.shp", text_fields(b"NAME"), [[b"a"], [b"b"]], points(shapes)
    )
    dataset = load(path)
    assert column(entities, "entityName") == names
    assert warned(dataset, f"has {shapes} shapes", "2 records") and not warned(dataset, "add up")


def test_deleted_records_and_a_shp_that_ends_early(load, entities, tmp_path):
    rows = [[name.encode()] for name in "abcde"]
    path = made.shapefile(tmp_path / "a.shp", text_fields(b"NAME"), rows, deleted=[1])
    path.write_bytes(path.read_bytes()[:-40])
    dataset = load(path)
    assert [(each["NAME"], each["shape"].x) for each in entities()] == [
        ("a", 114.3),
        ("c", pytest.approx(114.302)),
    ]
    assert "marked as deleted" in report(dataset) and "ends before this shape" in report(dataset)


def test_rows_that_a_reader_loses_are_noticed(load, tmp_path, monkeypatch):
    whole = Shapefile.chunks

    def first_only(table, size):
        chunk = next(whole(table, size))
        yield Chunk([1], {"NAME": ["a"]}, chunk.types, chunk.shapes[:1])

    monkeypatch.setattr(Shapefile, "chunks", first_only)
    dataset = load(made.shapefile(tmp_path / "a.shp", text_fields(b"NAME"), [[b"a"], [b"b"]]))
    assert warned(dataset, "2 read, 1 written")


def with_domains(path):
    columns = {"CLASID": pa.array([11, 21, 15, 99], pa.int32()), "JG": ["01", "02", "01", None]}
    made.layer(path, columns, points(4), "Point")
    with closing(sqlite3.connect(path)) as package, package:
        package.executescript(
            """
            CREATE TABLE gpkg_data_columns (table_name, column_name, name, title, description,
                mime_type, constraint_name);
            CREATE TABLE gpkg_data_column_constraints (constraint_name, constraint_type, value TEXT,
                min, min_is_inclusive, max, max_is_inclusive, description);
            INSERT INTO gpkg_data_columns (table_name, column_name, constraint_name)
                VALUES ('a', 'CLASID', 'land'), ('a', 'JG', 'kind');
            INSERT INTO gpkg_data_column_constraints
                (constraint_name, constraint_type, value, description)
                VALUES ('land', 'enum', '11', '耕地'), ('land', 'enum', '21', '林地'),
                       ('kind', 'enum', '01', '砖混'), ('kind', 'enum', '02', '框架');
            """
        )
    return path


@pytest.mark.parametrize("suffix", [".gpkg", ".gdb"])
def test_coded_domains_keep_their_codes(load, entities, tmp_path, suffix):
    path = with_domains(tmp_path / "a.gpkg")
    dataset = load(path if suffix == ".gpkg" else made.converted(path, tmp_path / "b.gdb"))
    assert [(each["classID"], each["className"], each["CLASID"]) for each in entities()] == [
        ("11", "耕地", 11),
        ("21", "林地", 21),
        ("15", "", 15),
        ("99", "", 99),
    ]
    assert column(entities, "JG") == ["01", "02", "01", None]
    assert column(entities, "JG_label") == ["砖混", "框架", "砖混", None]
    assert report(dataset).count("not in the field's domain") == 2


def test_subtypes_name_their_codes_and_choose_domains(load, entities, tmp_path):
    source = with_domains(tmp_path / "a.gpkg")
    path = made.converted(source, tmp_path / "b.gdb", "-lco", "LAYER_ALIAS=" + "x" * 600)
    subtypes = (
        "<SubtypeFieldName>CLASID</SubtypeFieldName><Subtypes><Subtype><SubtypeName>水田"
        "</SubtypeName><SubtypeCode>11</SubtypeCode></Subtype><Subtype><SubtypeName>园地"
        "</SubtypeName><SubtypeCode>15</SubtypeCode><FieldInfos><SubtypeFieldInfo><FieldName>JG"
        "</FieldName><DomainName>land</DomainName></SubtypeFieldInfo></FieldInfos></Subtype></Subtypes>"
    )
    items, room = path / "a00000004.gdbtable", b"<AliasName>" + b"x" * 600 + b"</AliasName>"
    items.write_bytes(items.read_bytes().replace(room, subtypes.encode().ljust(len(room))))
    load(path)
    assert column(entities, "className") == ["水田", "", "园地", ""]
    assert column(entities, "JG_label") == ["砖混", "框架", None, None]


@pytest.mark.parametrize("suffix", [".gpkg", ".gdb"])
def test_aliases_give_roles_that_no_name_takes(load, entities, found, tmp_path, suffix):
    columns = {"FWMC": ["甲"], "ZL": ["东湖路"], "地址": ["中山路"], "JC": ["小甲"]}
    aliases = {"FWMC": "实体名称", "ZL": "坐落", "JC": "简称"}
    driver = "GPKG" if suffix == ".gpkg" else "OpenFileGDB"
    path = made.layer(
        tmp_path / f"a{suffix}", columns, points(1), "Point", aliases=aliases, driver=driver
    )
    dataset = load(path, "--field", "alias=简称")
    [entity] = entities()
    assert (entity["entityName"], entity["address"], entity["alias"]) == ("甲", "中山路", "小甲")
    assert warned(dataset, "FWMC", "实体名称", "--field entityName=-")
    load(path, "--field", "entityName=-", name="plain")
    assert [each["entityName"] for each in found(layer="plain").values()] == [""]


@pytest.mark.parametrize(("key", "first"), [("BSM", 4201060001), ("id", 5), ("fid", 4201060001)])
def test_a_key_column_is_an_attribute(load, entities, tmp_path, key, first):
    columns = {key: [first, first + 6], "名称": ["甲", "乙"]}
    load(made.layer(tmp_path / "a.gpkg", columns, points(2), layer_options={"FID": key}))
    assert column(entities, key) == [first, first + 6]


def test_a_key_that_only_numbers_rows_is_read_when_asked_for(load, entities, found, tmp_path):
    path = made.layer(
        tmp_path / "a.gdb", {"名称": ["甲", "乙"]}, points(2), "Point", driver="OpenFileGDB"
    )
    load(path)
    assert "OBJECTID" not in entities()[0]
    load(path, "--field", "entityID=objectid", name="keyed")
    assert list(found(layer="keyed")) == ["1", "2"]


def test_json_numbers_with_a_word_for_none(load, entities, found, tmp_path):
    rows = [
        feature(shape, 层数=value, 备注="无")
        for shape, value in zip(points(3), (6, "无", ""), strict=True)
    ]
    path = write_features(tmp_path / "a.geojson", rows)
    dataset = load(path)
    assert (column(entities, "层数"), column(entities, "备注")) == ([6, None, None], ["无"] * 3)
    assert dict(dataset.details["fields"])["层数"] == "int64" and warned(
        dataset, "text_fields=层数"
    )
    load(path, "--option", "text_fields=层数", name="kept")
    assert sorted(each["层数"] for each in found(layer="kept").values()) == ["", "6", "无"]


def test_a_features_id_is_kept_beside_a_property_of_that_name(load, entities, tmp_path):
    path = tmp_path / "a.geojson"
    path.write_text(json.dumps(feature(points(1)[0], id=7) | {"id": "房屋.1"}))
    load(path)
    assert (entities()[0]["id"], entities()[0]["featureId"]) == (7, "房屋.1")


def test_a_double_that_is_a_year_and_month(load, entities, tmp_path):
    dataset = load(made.layer(tmp_path / "a.gpkg", {"产生时间": [2019.10, 2019.03]}, points(2)))
    assert column(entities, "bornTime") == ["2019-10-01 00:00:00", "2019-03-01 00:00:00"]
    assert warned(dataset, "January or October")


def test_messages_name_the_file_the_cause_and_the_cure(load, tmp_path):
    path = made.shapefile(tmp_path / "a.shp", text_fields(b"NAME"), [[b"a"]])
    path.with_suffix(".dbf").write_text("NAME\na\n")
    with pytest.raises(CommandError, match=r"a\.dbf cannot be read: it is not a dBASE.*Export"):
        load(path)
    (other := tmp_path / "b.gpkg").write_text("{}")
    with pytest.raises(CommandError, match=r"b\.gpkg cannot be read: .*not what its suffix says"):
        load(other)


def test_a_filegdbs_times_are_what_arcgis_shows(load, found, tmp_path):
    moments = {
        "建成": datetime(1985, 6, 11),
        "核查": datetime(2024, 3, 1, 20),
        "EDITED": datetime(2024, 3, 1, 20),
    }
    options = {"driver": "OpenFileGDB", "layer_options": {"LAYER_ALIAS": "x" * 200}}
    columns = {name: [moment] for name, moment in moments.items()}
    path = made.layer(tmp_path / "a.gdb", columns, points(1), "Point", **options)

    def times(name, *flags):
        dataset = load(path, *flags, name=name)
        [entity] = found(layer=name).values()
        return [entity[each][8:13] for each in moments], warned(dataset, "geodatabase_times=utc")

    assert times("gdal") == (["11 00", "02 04", "02 04"], False)
    tracking = b"<EditorTrackingEnabled>true</EditorTrackingEnabled>"
    tracking += b"<EditedAtFieldName>EDITED</EditedAtFieldName>"
    items, room = path / "a00000004.gdbtable", b"<AliasName>" + b"x" * 200 + b"</AliasName>"
    items.write_bytes(items.read_bytes().replace(room, tracking.ljust(len(room))))
    assert times("arcgis") == (["11 00", "01 20", "02 04"], True)
    assert times("utc", "--option", "geodatabase_times=utc") == (["11 08", "02 04", "02 04"], False)
    assert times("local", "--option", "geodatabase_times=local")[0] == ["11 00", "01 20", "01 20"]


def test_a_shapefile_from_windows_that_has_lost_its_index(load, entities, tmp_path):
    path = made.shapefile(tmp_path / "road.shp", text_fields(b"NAME"), [[b"a"], [b"b"]])
    path.with_suffix(".shx").unlink()
    path.with_suffix(".dbf").rename(tmp_path / "ROAD.DBF")
    path.with_suffix(".prj").rename(tmp_path / "Road.Prj")
    dataset = load(tmp_path)
    assert [(each["NAME"], each["shape"]) for each in entities()] == list(
        zip("ab", points(2), strict=True)
    )
    assert not dataset.facts.warnings


@pytest.mark.parametrize("none", [math.nan, -1.7976931348623157e308])
def test_a_vertex_with_no_height(load, entities, tmp_path, none):
    lines = [shapely.LineString([(114, 30, z), (114.1, 30, 5)]) for z in (777, 4)]
    path = made.shapefile(tmp_path / "a.shp", text_fields(b"NAME"), [[b"a"], [b"b"]], lines)
    path.write_bytes(path.read_bytes().replace(struct.pack("<d", 777), struct.pack("<d", none)))
    dataset = load(path)
    assert column(entities, "shape") == [shapely.force_2d(lines[0]), lines[1]]
    assert "no height" in report(dataset)


def test_a_geopackages_values_that_do_not_fit_their_fields(load, entities, tmp_path):
    options = {"layer_options": {"SPATIAL_INDEX": "NO"}}
    columns = {"门牌": [1, 2], "层数": [1, 2], "面积": [1, 2], "建成": [date(2019, 1, 1)] * 2}
    path = made.layer(tmp_path / "a.gpkg", columns, points(2), **options)
    with closing(sqlite3.connect(path)) as package, package:
        package.execute("UPDATE a SET 门牌='12A', 层数='无', 面积=1.5, 建成=43831 WHERE fid = 2")
    dataset = load(path)
    assert [entities()[1][name] for name in columns] == ["12A", None, 1.5, "2020-01-01"]
    assert [kind for _name, kind in dataset.details["fields"]] == [
        "text",
        "int64",
        "double",
        "date",
    ]
    assert warned(dataset, "Notes on imported rows: 4")


@pytest.mark.parametrize("suffix", [".shp", ".csv"])
@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        (["砖", "木", "砼"], "gbk"),
        (["水", "山", "路"], "gbk"),
        (["学校"], "gbk"),
        (["Φ300", "30°", "m²"], "utf-8"),
        (["Zürich", "Москва", "да"], "utf-8"),
    ],
)
def test_short_words_that_are_valid_in_both_encodings(
    load, entities, tmp_path, suffix, words, encoding
):
    if suffix == ".shp":
        rows = [[word.encode(encoding)] for word in words]
        load(made.shapefile(tmp_path / "a.shp", text_fields(b"JG"), rows, language=0x57))
    else:
        lines = "".join(f"{word},114.3,30.5\n" for word in words)
        load(made.csv(tmp_path / "a.csv", f"JG,lon,lat\n{lines}", encoding))
    assert column(entities, "JG") == words


def test_a_dbf_that_ends_early(load, entities, tmp_path):
    path = made.shapefile(tmp_path / "a.shp", text_fields(b"NAME"), [[b"a"], [b"b"]])
    (table := path.with_suffix(".dbf")).write_bytes(table.read_bytes()[:-5])
    assert warned(load(path), "a.dbf ends after 1 records")
    assert column(entities, "NAME") == ["a", None]

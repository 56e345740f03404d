"""What GDAL finds in a download, and what importing the download gives."""

import json
import sqlite3
import subprocess
import zipfile
from contextlib import closing
from datetime import UTC, date, datetime

import pyarrow as pa
import pyogrio
import pytest
import shapely

from catalog import storage
from catalog.kinds import Selection
from catalog.progress import Progress
from downloads.models import DownloadTask
from entities import store
from entities.models import Primitive, Relation
from realscene_core.params import Params
from tests.entities import made
from tests.entities.made import warned
from tests.entities.test_arcs_and_faces import BOXES
from tests.entities.test_round_trip import downloaded, stored
from tests.entities.town import feature, write_features
from tests.support.downloads import SERVICE, task_of
from tests.support.needs import program, sample

FORMATS = ["gpkg", "shp", "geojson", "cityjson"]
HERE = shapely.Point(114.3, 30.5)


@pytest.fixture
def mixed(load, tmp_path):
    columns = {
        "entityID": ["-1", "+2", "=3"],
        "classID": ["230101"] * 3,
        "建成": [date(1985, 6, 11), None, date(2001, 2, 3)],
        "核查": pa.array([datetime(2024, 3, 1, 8, 30, tzinfo=UTC), None, None]),
        "产生时间": [date(1985, 6, 11)] * 3,
        "BSM": [420106211000000123, 2**53 + 1, 3],
        "LONG": [2**63 - 1, 1, None],
        "tiny": [1.5e-20, 0.1 + 0.2, None],
    }
    shapes = [shapely.Point(114.3, 30.5, 21.5), shapely.Point(114.31, 30.5), None]
    path = made.layer(tmp_path / "a.gpkg", columns, shapes, aliases={"BSM": "标识码"})
    links = made.csv(
        tmp_path / "links.csv", "sourceID,targetID,relationType\n+2,=3,r101\n-1,+2,r101"
    )
    return load(path, "--relations", links)


def by_gdal(path, layer):
    command = [program("ogrinfo"), "-nomd", path, layer]
    return subprocess.run(command, capture_output=True, check=True, text=True).stdout


def test_a_geopackage_has_dates_exact_integers_and_flat_points(mixed, tmp_path):
    path = downloaded(mixed, "gpkg", tmp_path / "out") / "entities.gpkg"
    listing = by_gdal(path, "points")
    for line in (
        "建成 (Date) = 1985/06/11",
        "核查 (DateTime) = 2024/03/01 08:30:00+00",
        "bornTime (Date) = 1985/06/11",
        "BSM (Integer64) = 420106211000000123",
        "LONG (Integer64) = 9223372036854775807",
        "POINT Z (114.3 30.5 21.5)",
        "POINT (114.31 30.5)",
    ):
        assert line in listing
    assert "建成 (Date) = 2001/02/03" in by_gdal(path, "entities")
    with closing(sqlite3.connect(path)) as package:
        assert package.execute("SELECT z FROM gpkg_geometry_columns").fetchall() == [(2,)]
        assert set(package.execute("SELECT column_name, name FROM gpkg_data_columns")) == {
            ("BSM", "标识码")
        }


def test_so_have_shapefiles(mixed, tmp_path):
    folder = downloaded(mixed, "shp", tmp_path / "out")
    high, flat = (by_gdal(folder, name) for name in ("points", "points_2d"))
    for line in (
        "建成 (Date) = 1985/06/11",
        "bornTime (Date) = 1985/06/11",
        "核查 (String) = 2024-03-01 16:30:00",
        "BSM (Integer64) = 420106211000000123",
        "LONG (String) = 9223372036854775807",
        "POINT Z (114.3 30.5 21.5)",
    ):
        assert line in high
    assert "POINT (114.31 30.5)" in flat and "BSM (Integer64) = 9007199254740993" in flat
    tiny = [
        pyogrio.read_arrow(folder, layer=name)[1]["tiny"][0].as_py()
        for name in ("points", "points_2d")
    ]
    assert tiny == [1.5e-20, 0.1 + 0.2]
    assert "'=3" in (folder / "entities.csv").read_text()


@pytest.mark.parametrize("file_format", FORMATS)
def test_the_package_of_a_task_can_be_published(
    mixed, load, client, run_jobs, tmp_path, file_format
):
    task = task_of(shapely.box(114, 30, 115, 31), {"dataType": "001", "format": file_format})
    body = {"request": "AddData", "downloadTasks": [task]}
    assert (
        client.post(f"/realscene/services/{SERVICE}", body, "application/json").status_code == 200
    )
    run_jobs()
    package = tmp_path / "package.zip"
    package.write_bytes(storage.resolve(DownloadTask.objects.get().package).read_bytes())
    assert "manifest.json" in zipfile.ZipFile(package).namelist()
    again = load(package, name="again")
    assert stored(again)[::2] == stored(mixed)[::2]
    assert set(Relation.objects.filter(dataset=again).values_list("source", "target")) == {
        ("+2", "=3"),
        ("-1", "+2"),
    }
    assert not warned(again, "fields.csv") and not warned(again, "realscene.json")


def test_entities_without_geometry_lie_in_no_smaller_area(mixed, tmp_path):
    def info(name, **members):
        selection = Selection(HERE.buffer(0.001), Params(members))
        return mixed.data_kind.extract(mixed, selection, tmp_path / name, Progress()).info

    assert (info("a")["entityCount"], info("b")["leftOutWithoutGeometry"]) == (1, 1)
    assert info("c", entityID="=3")["entityCount"] == 1
    assert "leftOutWithoutGeometry" not in info("d", filter="BSM > 5")


@pytest.mark.parametrize("file_format", FORMATS)
def test_classes_keep_their_own_fields_types_and_tree(load, tmp_path, file_format):
    folder = tmp_path / "source"
    folder.mkdir()
    rows = {"a": {"值": 2**60 + 1, "时": "2020-01-02", "别名": "x"}, "b": {"值": 0.5, "时": "早"}}
    for name, values in rows.items():
        write_features(
            folder / f"{name}.geojson", [feature(HERE, entityID=name, classID=name, **values)]
        )
    made.csv(folder / "classes.csv", "classID,className,parentID\na,甲,top\ntop,总,\n")
    dataset = load(folder, "--field", "alias=-")
    again = load(downloaded(dataset, file_format, tmp_path / "out"), name="again")
    assert stored(again)[::2] == stored(dataset)[::2]
    assert stored(again)[0]["a"][-1] == rows["a"]


@pytest.mark.parametrize("file_format", FORMATS)
def test_primitives_keep_their_own_values_and_files(load, tmp_path, file_format):
    (folder := tmp_path / "source").mkdir()
    (folder / "scan.bin").write_bytes(b"scan")
    rows = [
        feature(HERE.buffer(0.001, 1), entityID="a", 名称="楼", 层数=6, primitiveType="A1"),
        feature(HERE, entityID="a", 名称="门", 层数=1, 采集时间="2020-01-02", rawData="scan.bin"),
        feature(HERE, entityID="b", tilesUrl="https://example.org/tileset.json"),
    ]
    write_features(folder / "a.geojson", rows)
    dataset = load(folder, "--data-type", "entity")
    selection = Selection(None, Params({"format": file_format}))
    result = dataset.data_kind.extract(dataset, selection, tmp_path / "out", Progress())
    for name, path in result.stored.items():
        (tmp_path / "out" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "out" / name).write_bytes(path.read_bytes())
    again = load(tmp_path / "out", name="again")

    def parts(each):
        found = store.primitives(entity.id for entity in store.entities(store.in_dataset(each.pk)))
        every = (part for group in found.values() for part in group)
        return sorted(
            repr((p.type, p.captured_at, p.tiles_url, bool(p.raw_file), p.attributes))
            for p in every
        )

    assert stored(again)[::2] == stored(dataset)[::2] and parts(again) == parts(dataset)


@pytest.mark.parametrize("file_format", FORMATS[:2] + FORMATS[3:])
def test_volumes_and_their_wholes_come_again(load, tmp_path, file_format):
    city = load(sample("entities/cityjson/denhaag_subset.city.json"), "--crs", "EPSG:7415")
    selection = Selection(None, Params({"format": file_format, "crs": "EPSG:28992"}))
    city.data_kind.extract(city, selection, tmp_path / "out", Progress())
    again = load(tmp_path / "out", name="again")
    assert stored(again)[::2] == stored(city)[::2]
    boxes = [
        {e.code: e.west for e in store.entities(store.in_dataset(each.pk))}
        for each in (city, again)
    ]
    assert boxes[1] == pytest.approx(boxes[0], abs=1e-7)


def test_the_height_datum_comes_again(load, tmp_path):
    path = made.multipatch(tmp_path / "a.shp", BOXES["triangles"])
    dataset = load(path, "--option", "height_datum=1985")
    again = load(downloaded(dataset, "gpkg", tmp_path / "out"), name="again")
    assert warned(again, "height_datum=1985")
    assert Primitive.objects.filter(type="V").count() == 2


def test_shapefiles_of_the_first_release_get_their_names_and_values(load, entities, tmp_path):
    fields = [(b"entityID", "C", 4, 0), ("建筑物".encode(), "C", 254, 0)]
    made.shapefile(tmp_path / "points.shp", fields, [[b"-1", ("长" * 84).encode()]], cpg="UTF-8")
    made.csv(tmp_path / "fields.csv", "field,fullName\r\n建筑物,建筑物说明\r\n", "utf-8-sig")
    long_values = f"entityID,field,value\r\n'-1,建筑物说明,{'长' * 100}\r\n"
    made.csv(tmp_path / "long-values.csv", long_values, "utf-8-sig")
    dataset = load(tmp_path)
    assert entities()[0]["建筑物说明"] == "长" * 100 and not dataset.facts.warnings


def test_a_package_that_was_edited_since(mixed, load, tmp_path):
    path = downloaded(mixed, "geojson", tmp_path / "out") / "entities.geojson"
    document = json.loads(path.read_text())
    document["features"][0]["properties"] |= {"BSM": "待补", "新增": 1.5}
    path.write_text(json.dumps(document))
    again = load(path, name="again")
    fields, values = dict(again.details["fields"]), stored(again)[0]["-1"][-1]
    assert (values["BSM"], fields["BSM"], fields["新增"], fields["建成"]) == (
        "待补",
        "text",
        "double",
        "date",
    )


@pytest.mark.parametrize("file_format", FORMATS)
def test_names_that_formats_use_and_mixed_heights(load, tmp_path, file_format):
    mixed = shapely.GeometryCollection(
        [shapely.force_3d(HERE, 5), shapely.LineString([(114, 30), (114.1, 30)])]
    )
    values = {"fid": 7, "geom": "a", "GEOM": "b", "least": -(2**63)}
    path = write_features(tmp_path / "a.geojson", [feature(mixed, entityID="a", **values)])
    again = load(downloaded(load(path), file_format, tmp_path / "out"), name="again")
    properties, shapes, _classes = stored(again)
    assert properties["a"][-1] == values
    assert {each.geom_type: each.has_z for each in shapes["a"]} == {
        "Point": True,
        "LineString": False,
    }


def test_each_table_has_its_own_types_and_no_other_tables_aliases(load, tmp_path):
    path = tmp_path / "a.gpkg"
    made.layer(path, {"T": [date(2020, 1, 2)]}, [HERE], aliases={"T": "日期"}, layer="a")
    made.layer(path, {"T": ["砖"]}, [HERE.buffer(0.01)], aliases={"T": "类型"}, layer="b")
    package = downloaded(load(path), "gpkg", tmp_path / "out") / "entities.gpkg"
    assert "T (Date) = 2020/01/02" in by_gdal(package, "points")
    assert "日期" not in by_gdal(package, "areas") and "类型" not in by_gdal(package, "points")


@pytest.mark.databases
def test_a_page_does_not_cap_the_count_of_those_left_out(load, tmp_path):
    shapes = [HERE, shapely.Point(115, 31), None, None, None]
    dataset = load(made.layer(tmp_path / "a.gpkg", {"entityID": list("abcde")}, shapes))
    selection = Selection(HERE.buffer(0.001), Params({"expectCount": 1}))
    info = dataset.data_kind.extract(dataset, selection, tmp_path / "out", Progress()).info
    assert (info["entityCount"], info["leftOutWithoutGeometry"]) == (1, 3)

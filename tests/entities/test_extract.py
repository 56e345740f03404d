"""Downloads of entities, read back by GDAL, the CityJSON schema, and our own import."""

import csv
import json

import jsonschema
import pyogrio
import pytest
import shapely

from catalog.kinds import Selection
from catalog.progress import Progress
from entities.models import Relation
from realscene_core.errors import BadRequest, NotAcceptable
from realscene_core.params import Params
from tests.entities.town import HILL, HOUSE, feature, write_features
from tests.support.needs import sample


@pytest.fixture
def extract(tmp_path):
    def run(dataset, area=None, **members):
        selection = Selection(area, Params(members))
        assert dataset.data_kind.check_selection(dataset, selection)
        return dataset.data_kind.extract(dataset, selection, tmp_path / "out", Progress())

    return run


def rows_of(path, layer=None):
    return pyogrio.read_arrow(path, layer=layer)[1].to_pylist()


@pytest.mark.databases
def test_a_geopackage_holds_what_get_entity_finds(town, extract, found):
    members = {"filter": "name NOT LIKE '50%'", "classID": "230000,110100"}
    result = extract(town, shapely.box(114.3, 30.5, 114.4, 30.6), **members)
    [package] = result.files
    expected = set(found(bbox="114.3,30.5,114.4,30.6", **members))
    assert {row["entityID"] for row in rows_of(package, "areas")} == expected == {HOUSE, "H2", HILL}
    assert result.info["entityCount"] == 3
    [door] = rows_of(package, "points")
    assert (door["primitiveType"], door["serial"]) == ("P1", 9007199254740993)
    assert [(row["sourceID"], row["targetID"]) for row in rows_of(package, "relations")] == [
        ("R1", HILL)
    ]


@pytest.mark.parametrize("file_format", ["gpkg", "geojson", "shp"])
def test_a_download_can_be_published_again(town, extract, load, found, file_format):
    copy = load(extract(town, format=file_format).files[0].parent, name="copy")
    ours, theirs = found(layer="town"), found(layer="copy")
    for name in ("entityName", "className", "bornTime", "height", "relProperties"):
        assert {code: each.get(name) for code, each in ours.items()} == {
            code: each.get(name) for code, each in theirs.items()
        }
    assert Relation.objects.filter(dataset=copy).count() == 5


def test_shapefile_names_and_long_values(load, extract, tmp_path):
    values = {"建筑物高度一": 1, "建筑物高度二": 2, "说明": "长" * 100}
    dataset = load(
        write_features(tmp_path / "a.geojson", [feature(shapely.Point(114, 30), **values)])
    )
    files = {path.name: path for path in extract(dataset, format="Shapefile", crs="4547").files}
    [row] = rows_of(files["points.shp"])
    assert (row["建筑物"], row["建筑_1"], files["points.cpg"].read_text()) == (1, 2, "UTF-8")
    assert shapely.from_wkb(row["wkb_geometry"]).x == pytest.approx(500_000)
    with files["long-values.csv"].open(encoding="utf-8-sig") as stream:
        assert [line["value"] for line in csv.DictReader(stream)] == [values["说明"]]


def test_shapefile_columns_are_as_wide_as_their_values(load, extract, tmp_path):
    rows = [{"说明": "长" * 40, "serial": 2**63 - 1}, {"说明": "短", "serial": -(2**62)}]
    features = [feature(shapely.Point(114, 30), **row) for row in rows]
    dataset = load(write_features(tmp_path / "a.geojson", features))
    files = {path.name: path for path in extract(dataset, format="Shapefile").files}
    table = files["points.dbf"].read_bytes()
    assert table[table.index("说明".encode()) + 16] == 120
    assert [row["说明"] for row in rows_of(files["points.shp"])] == ["长" * 40, "短"]
    assert all(str(row["serial"]).encode() in table for row in rows)


def test_volumes(load, extract, ask):
    dataset = load(sample("entities/cityjson/denhaag_subset.city.json"), "--crs", "EPSG:7415")
    path = extract(dataset, format="cityjson", crs="EPSG:28992").files[0]
    document = json.loads(path.read_text())
    schema = next(sample("schemas/cityjson").glob("cityjson.*json"))
    jsonschema.validate(document, json.loads(schema.read_text()))
    parts = [each for each in document["CityObjects"].values() if each["type"] == "BuildingPart"]
    assert len(parts) == 8 and all(each["parents"] for each in parts)
    path.unlink()
    extract(dataset, format="shp", crs="EPSG:28992", primitiveType="V")
    again = load(path.with_name("volumes.shp"), name="multipatch")
    assert again.details["forms"] == "V" and again.extent == pytest.approx(dataset.extent, abs=1e-7)


def test_selections_are_checked_and_narrow(town, extract):
    def check(area=None, **members):
        return town.data_kind.check_selection(town, Selection(area, Params(members)))

    assert not check(classID="999999") and not check(shapely.Point(0, 0))
    with pytest.raises(BadRequest, match="colour"):
        check(filter="colour = 1")
    with pytest.raises(NotAcceptable):
        check(format="dwg")
    assert extract(town, entityName="nowhere").files == []
    path = extract(town, format="geojson", primitiveType=["P"], outFields="height").files[0]
    [door] = json.loads(path.read_text())["features"]
    assert door["properties"]["height"] == 30.5 and "address" not in door["properties"]

import io
import json
import zipfile

import jsonschema
import pyogrio
import pytest
import shapely

from catalog.models import AuditEntry, Layer
from tests.entities.town import HOUSE, feature, write_features
from tests.support.needs import sample

pytestmark = pytest.mark.databases
REQUEST = "GetPolymorphicData"


def primitives(ask, code=HOUSE, **body):
    [item] = ask(REQUEST, entityID=code, **body)["data"]
    return [each["primitive"][0] for each in item["polymorphicInfo"]]


def test_counts(town, ask):
    data = ask(REQUEST, entityID=f"R1,{HOUSE},nobody")["data"]
    assert [(each["entityID"], each["polymorphicCount"]) for each in data] == [
        ("R1", {"L": 1}), (HOUSE, {"A1": 1, "P1": 1}),
    ]  # fmt: skip
    ask(REQUEST, 404, entityID="nobody")
    ask(REQUEST, 400, entityID=HOUSE, polymorphicType="Q")


def test_annex_request(town, ask):
    body = {"version": "1.0.0", "polymorphicType": "P1", "crs": "CGCS2000"}
    span = {"startTime": "2023/12/1 0:00:00", "endTime": "2024/12/30 0:00:00"}
    assert primitives(ask, **body, **span, token="646dad71-cd34-7658-2b04-11f874de8f75") == []
    [door] = primitives(ask, **body)
    assert (door["entityID"], door["crs"], door["dateTime"]) == (
        HOUSE,
        "CGCS2000",
        "2022-01-01 00:00:00",
    )
    assert door["primitiveGeometry"]["geometry"] == {
        "type": "Point",
        "coordinates": [114.3005, 30.5495],
    }
    assert [p["polymorphicType"] for p in primitives(ask, polymorphicType=["P", "A"], **span)] == [
        "A1"
    ]


def test_types_and_crs(town, ask):
    assert len(primitives(ask, polymorphicType="m")) == 2
    assert primitives(ask, "R1", polymorphicType="M") == []
    [door] = primitives(ask, polymorphicType="P", crs="EPSG:3857")
    assert door["primitiveGeometry"]["geometry"]["coordinates"][0] == pytest.approx(
        114.3005 * 111319.4908
    )


def test_a_volume_is_valid_cityjson_with_its_source_coordinates(load, ask):
    source = json.loads(sample("entities/cityjson/denhaag_subset.city.json").read_text())
    load(sample("entities/cityjson/denhaag_subset.city.json"), "--crs", "EPSG:7415")
    code, part = next(pair for pair in source["CityObjects"].items() if pair[1].get("geometry"))
    [volume] = primitives(ask, code, polymorphicType="V", crs="EPSG:28992")
    document = volume["primitiveGeometry"]
    schema = next(sample("schemas/cityjson").glob("cityjson.*json"))
    jsonschema.validate(document, json.loads(schema.read_text()))

    def first_corner(city, item):
        vertex = city["vertices"][item["geometry"][0]["boundaries"][0][0][0][0]]
        return [
            v * s + t
            for v, s, t in zip(
                vertex, city["transform"]["scale"], city["transform"]["translate"], strict=True
            )
        ]

    ours = first_corner(document, document["CityObjects"][code])
    assert ours == pytest.approx(first_corner(source, part), abs=0.005)


def test_a_footprint_gains_a_link_to_its_3d_tiles(publish, ask, client, tmp_path):
    house = feature(shapely.box(114, 30, 114.001, 30.001), entityID="B", height=9)
    layers = publish(write_features(tmp_path / "b.geojson", [house]), "--types", "wges,wsts")
    [volume] = primitives(ask, "B", polymorphicType="V")
    assert "root" in json.loads(client.get(volume["primitiveGeometry"]).getvalue())
    layers["WSTS"].public = False
    layers["WSTS"].save()
    assert primitives(ask, "B", polymorphicType="V") == []


def test_download(town, ask, tmp_path):
    response = ask(REQUEST, entityID=HOUSE, headers={"download": "true"})
    assert response["Content-Type"] == "application/x-download"
    (tmp_path / "got.gpkg").write_bytes(response.getvalue())
    assert {name for name, _type in pyogrio.list_layers(tmp_path / "got.gpkg")} == {
        "areas",
        "points",
    }
    response = ask(REQUEST, entityID=HOUSE, polymorphicType="A", download=True, format="shp")
    zipfile.ZipFile(io.BytesIO(response.getvalue())).extractall(tmp_path / "got")
    [row] = pyogrio.read_arrow(tmp_path / "got/areas.shp")[1].to_pylist()
    assert (row["entityName"], row["height"]) == ("长安街5号楼", 30.5)
    assert AuditEntry.objects.filter(action="entities.download").count() == 2
    layer = Layer.objects.get()
    layer.downloadable = False
    layer.save()
    for header in ("download", "rawData"):
        ask(REQUEST, 403, entityID=HOUSE, headers={header: "true"})


def test_raw_data(load, ask, tmp_path):
    names = {"A": "scans/扫描.las", "B": None, "C": "../outside.txt"}
    features = [feature(shapely.Point(114, 30), entityID=k, rawData=v) for k, v in names.items()]
    folder = write_features(tmp_path / "data/points.geojson", features).parent
    (folder / "scans").mkdir()
    (folder / names["A"]).write_bytes(b"LASF bytes")
    (folder / names["C"]).write_text("not selected")
    dataset = load(folder, "--data-type", "entity")
    (folder / names["A"]).unlink()
    response = ask(REQUEST, entityID="A", headers={"rawData": "true"})
    assert (response["Content-Type"], response.getvalue()) == (
        "application/octet-stream",
        b"LASF bytes",
    )
    for code in "BC":
        wkb = ask(REQUEST, entityID=code, rawData=True).getvalue()
        assert shapely.from_wkb(wkb) == shapely.Point(114, 30)
    assert "outside.txt" in dataset.facts.warnings[0]

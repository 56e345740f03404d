"""What a delivery itself could give away of a confidential system."""

import json

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from pyproj import CRS, Transformer

from catalog.models import Layer
from tests.georeference import marker
from tests.georeference.marker import EAST, NATIONAL, NORTH, SHIFT, XIAN80, drawn_at, truly
from tests.georeference.test_control_points import PAIRS, named, table
from tests.georeference.test_saved_systems import CITY, save  # noqa: F401
from tests.georeference.test_shifts import KINDS, WORLD, dataset_of
from tests.support.downloads import task_of
from tests.support.rasters import write_raster

IN_CITY = Transformer.from_crs(NATIONAL, CITY, always_xy=True).transform(EAST, NORTH)


def test_all_gives_a_saved_system_to_files_that_state_its_datum(save, command, get, tmp_path):  # noqa: F811
    assert save("成都80", definition=XIAN80, datum_shift=SHIFT) == ""
    for kind, write in KINDS.items():
        write(tmp_path / kind, XIAN80)
    marker.imagery(tmp_path / "imagery/b.tif", "EPSG:2359", 35e6 + EAST, NORTH + 5000)
    marker.entities(tmp_path / "new/b.gpkg", NATIONAL)
    marker.entities(tmp_path / "far/c.gpkg", "EPSG:2383")
    command("publish", tmp_path, "--all", "--crs=成都80", "--public")
    found = {
        layer.dataset.source.files[0].relative_to(tmp_path).parts[0]: layer.dataset.facts
        for layer in Layer.objects.all()
    }
    assert "--crs 成都80 is not used" in " ".join(found["far"].warnings)
    assert {folder: facts.operations[0]["method"] for folder, facts in found.items()} == {
        **dict.fromkeys(KINDS, "seven"),
        **{"new": "same", "far": "none"},
    }
    assert drawn_at(get, "imagery") == pytest.approx(truly(crs=NATIONAL), abs=0.5)


def test_files_that_state_a_closed_projection(save, command, publish, downloads, tmp_path):  # noqa: F811
    assert save(definition=CITY) == ""
    source = marker.imagery(tmp_path / "dom/a.tif", CRS(CITY).to_wkt("WKT1_ESRI"), *IN_CITY)
    with rasterio.open(source, "r+") as raster:
        raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=CITY, CORNER=IN_CITY, DATE="2024-05-01")
    command("publish", source, "--all", "--crs=成都2000", "--public")
    package = downloads.only_file(task_of(WORLD, {"dataType": "002"}))
    with rasterio.open(package) as raster:
        assert raster.crs == NATIONAL
        assert raster.tags() == {"AREA_OR_POINT": "Area", "DATE": "2024-05-01"}
    assert b"217531" not in package.read_bytes()
    assert "give --crs 成都2000" in dataset_of(publish(source)).facts.warnings[0]


def test_known_control_points_and_grids_are_no_datasets(save, command, settings, tmp_path):  # noqa: F811
    with table(tmp_path / "点.csv", [], named(PAIRS)).open("rb") as file:
        assert save("成都80", definition=XIAN80, control_file=file) == ""
    headings = ["点名", "X", "Y", "B", "L"]
    rows = np.column_stack([PAIRS[:, 1], PAIRS[:, 0] + 35e6, *truly(*PAIRS[:, :2].T)[::-1]])
    table(tmp_path / "点.csv", headings, named(rows[:5]), ";", "gbk")
    table(tmp_path / "井.csv", ["名称", "经度", "纬度"], [["甲", 104.1, 30.6]])
    cells = np.full((1, 8, 8), -40, "float32")
    settings.GEOID = str(write_raster(tmp_path / "grid.tif", cells, "EPSG:4490", 103, 32, 0.25))
    plan = json.loads(command("inspect", tmp_path, "--json"))
    assert [each["files"] for each in plan["datasets"]] == [["井.csv"]]
    assert {each["file"] for each in plan["unused"] if "control points" in each["reason"]} == {
        "点.csv",
        "grid.tif",
    }


def write_parcels(path):
    columns = {"名称": np.array(["甲"], object), "面积": [400.0], "BSM": [4201060411000]}
    columns |= {"X": [NORTH], "Y": [35e6 + EAST]}
    shapes = shapely.to_wkb([shapely.Polygon(marker.corners())])
    values = list(map(np.array, columns.values()))
    pyogrio.raw.write(path, shapes, values, list(columns), crs=XIAN80, geometry_type="Polygon")


def write_wells(path):
    table(path, ["名称", "面积", "BSM", "X", "Y"], [["甲", 400, 4201060411000, NORTH, EAST]])


@pytest.mark.parametrize(("name", "write"), [("a.gpkg", write_parcels), ("a.csv", write_wells)])
@pytest.mark.parametrize("shift", [SHIFT, ""])
def test_unshifted_coordinates_are_no_attributes(publish, get, tmp_path, name, write, shift):
    write(tmp_path / name)
    layers = publish(tmp_path / name, f"--crs={XIAN80}", f"--option=datum_shift={shift}")
    reply = get(service="WGES", request="GetEntity", entityProperties="true").json()
    found = reply["data"]["entityInfo"][0]["entityProperties"].keys()
    assert {"面积", "BSM"} <= found and found & {"X", "Y"} == (set() if shift else {"X", "Y"})
    assert ("X, Y are not published" in " ".join(dataset_of(layers).facts.warnings)) == bool(shift)

"""Table 15 filters scene data by table 10's fields."""

import laspy
import pytest
import rasterio
import shapely

from catalog.models import DirectoryNode
from tests.downloads.conftest import AREA, DOM, noise
from tests.support.clouds import write_cloud
from tests.support.downloads import task_of
from tests.support.rasters import write_raster

pytestmark = pytest.mark.databases
WUHAN = shapely.box(114, 30, 115, 31)


@pytest.fixture
def entries(layers, publish, get, tmp_path):
    """The directory's entries for two layers of one place, of which "old" is not valid."""
    other = write_raster(tmp_path / "b.tif", noise(), "EPSG:32650", 230_000, 3_390_000)
    publish(other, "--types", "wmts", "--service", "archive", "--abstract", "旧", name="old")
    node = DirectoryNode.objects.get(layer__name="old")
    node.active, node.created_at = False, "2020-02-02T00:00Z"
    node.save()
    listed = get("CatalogService", request="GetData").json()["data"]
    return {entry["layer"]: entry for entry in listed if entry["type"] == "datalayer"}


def packed(downloads, **members):
    return {item["layer"] for item in downloads.unpacked(task_of(WUHAN, DOM | members))}


def test_each_field_of_an_entry_selects_it(downloads, entries):
    assert packed(downloads) == packed(downloads, srs="EPSG:4490") == entries.keys()
    for name in ("serviceAddress", "status", "boundingBox", "createDate", "desc"):
        assert packed(downloads, **{name: entries["old"][name]}) == {"old"}, name
    assert packed(downloads, status=1) == packed(downloads, srs="EPSG:4547") == {"武汉影像"}
    assert packed(downloads, **entries["武汉影像"]) == {"武汉影像"}


@pytest.mark.parametrize(
    "address",
    [
        "default?SERVICE=wms&request=GetCapabilities&layer=武汉影像&version=1.0.0&token=x",
        "RealSceneService/layers/%E6%AD%A6%E6%B1%89%E5%BD%B1%E5%83%8F/tiles/{z}/{x}/{y}.png",
        "default",
    ],
)
def test_any_address_of_a_layer_names_it(downloads, entries, address):
    address = f"http://testserver/realscene/services/{address}"
    assert packed(downloads, serviceAddress=address) == {"武汉影像"}


@pytest.mark.parametrize(
    ("members", "status"),
    [
        ({"serviceAddress": "http://other.example/realscene/services/default?layer=武汉影像"}, 404),
        ({"serviceAddress": "http://testserver/realscene/services/default?layer=old"}, 404),
        ({"serviceAddress": "http://["}, 404),
        ({"srs": "EPSG:4548"}, 404),
        ({"srs": "nowhere"}, 400),
        ({"status": "perhaps"}, 400),
        ({"boundingBox": [115, 30, 114, 31]}, 400),
        ({"boundingBox": list(range(12))}, 400),
        ({"boundingBox": [100, 20, 101, 21]}, 400),
    ],
)
def test_a_field_that_nothing_has_is_named(downloads, entries, members, status):
    reply = downloads.post(task_of(AREA, DOM | members))
    assert reply.status_code == status and next(iter(members)) in reply.json()["message"]


@pytest.mark.parametrize("area", [WUHAN, None])
def test_a_box_cuts_in_its_own_system(downloads, layers, area):
    box = [520_020, 3_384_900, 520_060, 3_384_980]
    path = downloads.only_file(task_of(area, DOM | {"boundingBox": box, "srs": "EPSG:4547"}))
    with rasterio.open(path) as raster:
        assert list(raster.bounds) == box and (raster.read() == noise()[:, 10:50, 10:30]).all()


def test_a_layers_own_box_holds_all_its_points(downloads, publish, get, tmp_path):
    publish(write_cloud(tmp_path / "cloud.laz", 500))
    entry = next(e for e in get("CatalogService", request="GetData").json()["data"] if "srs" in e)
    assert len(laspy.read(downloads.only_file(task_of(None, entry)))) == 500

import json
import re
import zipfile
from datetime import timedelta

import pytest
import shapely
from django.utils import timezone
from hypothesis import HealthCheck, given
from hypothesis import settings as examples
from hypothesis import strategies as st

from catalog.models import DirectoryNode, Job
from downloads.models import DownloadTask
from tests.downloads.conftest import AREA, DOM, TRIANGLE, body_of, noise
from tests.support.downloads import SERVICE, task_of
from tests.support.rasters import write_raster

pytestmark = pytest.mark.databases
TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d")
FAR_AWAY = shapely.box(100, 20, 101, 21)


def test_capabilities_list_the_five_operations(get):
    data = get(SERVICE, request="GetCapabilities").json()["data"]
    assert data["serviceIdentification"]["serviceIdentifier"] == SERVICE
    assert {"serviceDesc", "providerUnit"} <= data["serviceIdentification"].keys()
    names = ["GetCapabilities", "AddData", "GetData", "GetDataFile", "QueryData"]
    assert [each["operationName"] for each in data["operationsMetadata"]] == names
    for each in data["operationsMetadata"]:
        assert each["operationUrl"].endswith(f"/{SERVICE}?request={each['operationName']}")
        assert each["operationDesc"]


def test_table_15s_example_goes_from_002_to_007(downloads, layers):
    ring = [(114.2081, 30.3443), (114.2081, 30.6207), (114.5135, 30.6207), (114.5135, 30.3443)]
    stacked = [[[[*point, height] for point in [*ring, ring[0]]]] for height in (0, 10)]
    geometry = {"type": "MultiPolygon", "coordinates": stacked}
    feature = {"type": "Feature", "geometry": geometry, "properties": {"name": "XXX City"}}
    area = {"type": "FeatureCollection", "features": [feature]}
    stated = {"downloadTaskDesc": "数据下载", "downloadTaskcreateDate": "2023/12/1 0:00"}
    task_id = downloads.add(task_of(area, DOM, rangeType="geojson", **stated))

    queued = downloads.status(task_id)
    assert (queued["downloadTaskStatus"], queued["downloadTaskUrl"]) == ("002", None)
    downloads.run_jobs()
    task = downloads.status(task_id)
    assert (
        task.items()
        >= {
            "downloadTaskId": task_id,
            "downloadTaskStatus": "007",
            "downloadTaskName": "某市数据下载",
            "downloadTaskDesc": "数据下载",
            "downloadTaskCreateDate": "2023-12-01 00:00:00",
            "rangeType": "GeoJSON",
            "downloadTaskRange": area,
            "downloadTaskDetails": DOM,
            "DownloadedChunks": [],
            "DownloadedDataSize": 0,
            "progress": 100,
        }.items()
    )
    assert TIME.fullmatch(task["downloadTaskEndTime"])
    assert task["totalDataSize"] == -(-len(body_of(downloads.file(task))) // 1024)
    assert downloads.query() == [downloads.status(task_id)]


def test_the_package_has_utf8_names_and_stores_what_is_compressed(downloads, layers):
    task = downloads.build()
    with zipfile.ZipFile(DownloadTask.objects.get().path) as archive:
        image, manifest = archive.infolist()
        (item,) = json.loads(archive.read(manifest))["data"]["dataInfo"]
    assert (image.filename, image.flag_bits & 0x800) == ("武汉影像/正射 影像.tif", 0x800)
    assert (image.compress_type, manifest.compress_type) == (0, zipfile.ZIP_DEFLATED)
    assert shapely.geometry.shape(item["dataRange"]["geometry"]).equals(
        shapely.geometry.shape(AREA)
    )
    assert (item["dataType"], item["layer"], item["whole"]) == ("002", "武汉影像", False)
    assert "%E6%9F%90%E5%B8%82" in downloads.file(task)["Content-Disposition"]


def test_a_details_geometry_overrides_the_range(downloads, layers):
    items = downloads.unpacked(task_of(FAR_AWAY, DOM, {**DOM, "geometry": json.dumps(AREA)}))
    assert [len(item["files"]) for item in items] == [0, 1]
    assert downloads.query()[0]["note"] == "Detail 1 (DOM) has no data in its area."


def test_a_range_may_be_cityjson_or_in_another_system(downloads, layers):
    vertices = [[*point, 0] for point in TRIANGLE.exterior.coords[:3]]
    city = {
        "type": "CityJSON",
        "metadata": {"referenceSystem": "https://www.opengis.net/def/crs/EPSG/0/4547"},
        "vertices": vertices,
        "CityObjects": {"a": {"geometry": [{"type": "MultiSurface", "boundaries": [[[0, 1, 2]]]}]}},
    }
    tasks = [task_of(city, DOM, rangeType="CityJSON"), task_of(TRIANGLE, DOM, crs="EPSG:4547")]
    first, second = (downloads.unpacked(task)[0]["files"] for task in tasks)
    assert first == second


def test_a_large_range_is_repeated_as_its_outline(downloads, layers):
    circle = shapely.geometry.shape(AREA).centroid.buffer(0.0005, quad_segs=5000)
    repeated = shapely.geometry.shape(downloads.build(task_of(circle, DOM))["downloadTaskRange"])
    assert len(repeated.exterior.coords) < 2000
    assert repeated.area == pytest.approx(circle.area, rel=0.01)


@pytest.mark.parametrize("area", [FAR_AWAY, shapely.geometry.shape(AREA).buffer(0.01).boundary])
def test_an_area_with_no_data_says_so(downloads, layers, area):
    task = downloads.build(task_of(area, DOM))
    assert (task["downloadTaskStatus"], task["downloadTaskUrl"]) == ("006", None)
    assert "no data in this area" in task["reason"]


def test_directory_fields_choose_layers(downloads, layers, publish, tmp_path):
    other = publish(write_raster(tmp_path / "b.tif", noise()), name="other")["WMTS"]
    node = DirectoryNode.objects.get(layer=other)
    node.name = "2023 年全国 2 米一张图"
    node.save()

    def chosen(**fields):
        return [item["layer"] for item in downloads.unpacked(task_of(AREA, DOM | fields))]

    assert chosen(id=node.id) == chosen(name=node.name) == chosen(layer="other") == ["other"]
    assert sorted(chosen()) == sorted(chosen(id=node.parent_id)) == ["other", "武汉影像"]
    missing = downloads.post(task_of(AREA, DOM | {"layer": "other,gone"}))
    assert missing.status_code == 404 and "'gone'" in missing.json()["message"]


BAD_TASKS = [
    ({"downloadTaskName": ""}, 400, "downloadTaskName"),
    ({"downloadTaskName": "名" * 201}, 400, "200 characters"),
    ({"downloadTaskRange": None}, 400, "downloadTaskRange"),
    ({"downloadTaskRange": {"type": "Polygon", "coordinates": [[1]]}}, 400, "malformed"),
    ({"rangeType": "WKT"}, 400, "GeoJSON, CityJSON"),
    ({"rangeType": "CityJSON"}, 400, "downloadTaskRange is GeoJSON"),
    ({"downloadTaskDetails": [DOM | {"format": "shp"}]}, 400, "GeoTIFF"),
    ({"downloadTaskCreateDate": "soon"}, 400, "downloadTaskCreateDate"),
    ({"downloadTaskDetails": []}, 400, "downloadTaskDetails"),
    ({"downloadTaskDetails": ["002"]}, 400, "array of objects"),
    ({"downloadTaskDetails": [{}]}, 400, "dataType"),
    ({"downloadTaskDetails": [DOM, {"dataType": "099"}]}, 400, "downloadTaskDetails[1]"),
    ({"downloadTaskDetails": [DOM | {"x": ["\0"]}]}, 400, "NUL"),
    ({"downloadTaskDetails": [{"dataType": "007"}]}, 404, "007"),
]


def test_one_bad_task_creates_none(downloads, layers):
    good = task_of(AREA, DOM)
    for changes, status, cause in BAD_TASKS:
        reply = downloads.post(good, good | changes)
        assert (reply.status_code, reply.json()["data"]["downloadTaskStatus"]) == (status, "003")
        assert reply.json()["message"].startswith("downloadTasks[1]: ")
        assert cause in reply.json()["message"]
    assert not DownloadTask.objects.exists() and not Job.objects.filter(type="download").exists()
    data = downloads.post(good, good).json()["data"]
    assert len(set(data["downloadTaskIds"])) == 2
    assert data["downloadTaskId"] == data["downloadTaskIds"][0]


@pytest.mark.parametrize("task_id", ["019283734665", "3dbbcb45-44eb-4c4d-9ba1-c00492eb4eb8"])
def test_an_unknown_task_is_001(get, task_id):
    reply = get(SERVICE, request="GetData", downloadTaskId=task_id)
    assert reply.status_code == 404
    assert reply.json()["data"]["downloadTask"]["downloadTaskStatus"] == "001"


def test_query_filters_and_pages(downloads, layers):
    old = task_of(AREA, DOM, downloadTaskName="甲 100%", downloadTaskCreateDate="2023-12-01")
    ready = downloads.build(old)
    failed = downloads.build(task_of(FAR_AWAY, DOM, downloadTaskName="乙"))
    downloads.add(task_of(AREA, DOM, DOM, downloadTaskName="丙"))

    def names(**params):
        return "".join(task["downloadTaskName"][0] for task in downloads.query(**params))

    assert names() == names(dataType="2") == "丙乙甲"
    assert names(dataType="004") == names(downloadTaskStatus="004") == ""
    assert names(downloadTaskStatus="7") == names(downloadTaskName="%") == "甲"
    assert names(downloadTaskStatus="002,006") == names(createStartTime="2023/12/2") == "丙乙"
    assert names(createEndTime="2023-12-01 00:00:00") == "甲"
    span = {
        "finishStartTime": ready["downloadTaskEndTime"],
        "finishEndTime": failed["downloadTaskEndTime"],
    }
    assert names(**span) == "乙甲"
    assert names(finishStartTime=(timezone.now() + timedelta(hours=1)).isoformat()) == ""
    page = downloads.get(SERVICE, request="QueryData", startRecord=2, expectCount=2).json()
    assert len(page["data"]) == 1
    assert page.items() >= {"totalObject": 3, "totalPages": 2, "currentPage": 2}.items()
    for name in ("downloadTaskStatus", "dataType", "createEndTime", "expectCount"):
        assert downloads.get(SERVICE, request="QueryData", **{name: "x"}).status_code == 400


VALUES = st.recursive(
    st.sampled_from(
        [None, True, 0, 1e308, 2**70, "002", "\0", "\ud800", "0001-01-01", "{", AREA, DOM]
    )
    | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("type"), inner),
    max_leaves=4,
)
NAMES = st.sampled_from(
    [
        *(
            "downloadTaskName",
            "downloadTaskDesc",
            "downloadTaskCreateDate",
            "downloadTaskSecretKey",
        ),
        *("rangeType", "downloadTaskRange", "downloadTaskDetails", "downloadTaskStatus"),
        *("dataType", "geometry", "crs", "id", "name", "layer", "serviceType", "format"),
        *("downloadTaskId", "downloadTaskUrl", "finishEndTime", "startRecord"),
    ]
)


@examples(
    max_examples=60,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(members=st.dictionaries(NAMES, VALUES, min_size=1, max_size=2))
def test_no_input_gives_a_500(downloads, layers, settings, members):
    settings.DOWNLOAD_OPEN_TASKS = settings.DOWNLOAD_ANONYMOUS_RATE = 0
    assert downloads.post(task_of(AREA, DOM) | members).status_code < 500
    assert downloads.post(task_of(AREA, DOM | members)).status_code < 500
    for request in ("GetData", "GetDataFile", "QueryData"):
        url = f"/realscene/services/{SERVICE}?request={request}&expectCount=1"
        assert downloads.client.post(url, members, "application/json").status_code < 500

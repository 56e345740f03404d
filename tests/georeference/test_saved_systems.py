"""A system that an administrator has saved by name."""

import json
import shutil

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from django.core.management.base import CommandError
from django.utils import translation
from pyproj import Transformer

from catalog import groups
from catalog.models import AuditEntry, CoordinateSystem, Job, Layer
from tests.georeference import marker
from tests.georeference.marker import EAST, NATIONAL, NORTH, SECRETS, SHIFT, XIAN80, drawn_at, truly
from tests.georeference.test_control_points import PAIRS, named, table
from tests.georeference.test_shifts import LOCAL, WORLD, from_local
from tests.support.downloads import task_of

ADMIN = "/admin/catalog/coordinatesystem"
PLANE = {"definition": NATIONAL, "plane_shift": "390000,3360000,5400,25"}
CITY = "+proj=tmerc +lon_0=104.0625 +x_0=217531 +y_0=-3142857 +ellps=GRS80"


@pytest.fixture
def save(superuser):
    def run(name="成都2000", **values):
        known = CoordinateSystem.objects.filter(name=name).first()
        address = f"{ADMIN}/{known.pk}/change/" if known else f"{ADMIN}/add/"
        reply = superuser.post(address, {"name": name, **values})
        return reply.context["errors"].as_text() if reply.status_code == 200 else ""

    return run


@pytest.mark.databases
def test_callers_use_it_only_once_it_is_opened(save, publish, get, downloads, tmp_path):
    assert save(**PLANE) == ""
    publish(marker.entities(tmp_path / "a.gpkg", None, *LOCAL), "--crs", "成都２０００")
    publish(marker.imagery(tmp_path / "a.tif", NATIONAL, *from_local(*LOCAL)), name="dom")
    publish(marker.dem(tmp_path / "dem.tif", None, *LOCAL), "--crs=成都2000", name="dem")
    wanted = np.column_stack(from_local(*marker.corners(*LOCAL).T))
    assert marker.farthest(marker.entity_ring(get, crs=NATIONAL)[:, :2], wanted) < 0.001
    point = {
        "request": "GetValues",
        "layer": "dem",
        "x": LOCAL[0],
        "y": LOCAL[1],
        "type": "elevation",
    }
    detail = {"dataType": "001", "crs": "成都2000"}
    refusals = [
        get(service="WGES", request="GetEntity", crs="成都2000"),
        get(service="WTTS", crs="成都2000", **point),
        get(
            service="WMS",
            request="GetMap",
            layers="dom",
            crs="成都2000",
            bbox="0,0,1,1",
            width=9,
            height=9,
        ),
        downloads.post(task_of(WORLD, detail)),
    ]
    for reply in refusals:
        assert reply.status_code == 400 and "has not opened" in reply.content.decode()

    assert save(**PLANE, is_open="on") == ""
    ring = marker.entity_ring(get, crs="成都2000")[:, :2]
    assert marker.farthest(ring, marker.corners(*LOCAL)) < 1e-6
    assert get(service="WTTS", crs="成都2000", **point).json()["data"]["value"] == 530
    assert drawn_at(get, "dom", "成都2000", LOCAL) == pytest.approx(LOCAL, abs=0.5)
    for name in ("GeoPackage", "Shapefile", "GeoJSON"):
        (item,) = downloads.unpacked(task_of(WORLD, detail | {"format": name}))
        paths = [downloads.folder / entry["path"] for entry in item["files"]]
        main = next(path for path in paths if path.suffix in (".gpkg", ".shp", ".geojson"))
        ring = shapely.get_coordinates(shapely.from_wkb(pyogrio.raw.read(main)[2]))
        assert marker.farthest(ring, marker.corners(*LOCAL)) < 1e-6
        content = b"".join(path.read_bytes() for path in paths)
        assert "成都2000".encode() in content and b"3360000" not in content
        shutil.copytree(main.parent, tmp_path / name)
    for name in ("GeoPackage", "Shapefile", "GeoJSON"):
        publish(tmp_path / name, "--types=wges", name=name)
        again = marker.entity_ring(get, crs=NATIONAL, layer=name)[:, :2]
        assert marker.farthest(again, wanted) < 0.001


def test_a_city_s_own_projection_is_confidential_too(
    save, publish, client, get, downloads, tmp_path
):
    assert save(definition=CITY) == ""
    local = Transformer.from_crs(NATIONAL, CITY, always_xy=True).transform(EAST, NORTH)
    publish(marker.imagery(tmp_path / "a.tif", None, *local), "--crs=成都2000")
    assert drawn_at(get, around=(EAST, NORTH)) == pytest.approx((EAST, NORTH), abs=0.5)
    with rasterio.open(downloads.only_file(task_of(WORLD, {"dataType": "002"}))) as raster:
        assert raster.crs == NATIONAL
        found = raster.transform @ tuple(marker.centre_of(raster.read(1)))
    assert found == pytest.approx((EAST, NORTH), abs=0.5)
    page = client.get("/layers/test/").content.decode()
    assert "成都2000" in page and "217531" not in page + json.dumps(
        Layer.objects.first().dataset.found
    )


def test_it_may_be_fitted_to_control_points(save, superuser, publish, get, tmp_path):
    with table(tmp_path / "点.csv", [], named(PAIRS)).open("rb") as file:
        assert save("成都80", definition=XIAN80, control_file=file, is_open="on") == ""
    page = superuser.get(f"{ADMIN}/{CoordinateSystem.objects.get().pk}/change/").content.decode()
    assert "far outside" not in page
    assert "fitted to 8 control points" in page and "<td>GPS8</td>" in page
    publish(marker.entities(tmp_path / "a.gpkg", None, 35e6 + EAST), "--crs=成都80")
    wanted = np.column_stack(truly(*marker.corners().T, NATIONAL))
    assert marker.farthest(marker.entity_ring(get, crs=NATIONAL)[:, :2], wanted) < 0.002
    assert marker.farthest(marker.entity_ring(get, crs="成都80")[:, :2], marker.corners()) < 1e-5


def test_published_data_moves_only_when_it_is_corrected(save, publish, command, get, tmp_path):
    save(definition=XIAN80, datum_shift="-100,50,30")
    publish(marker.imagery(tmp_path / "a.tif", None), "--crs=成都2000")
    before = drawn_at(get)
    with pytest.raises(CommandError, match="Nothing would change"):
        command("correct", "test")
    save(definition=XIAN80, datum_shift=SHIFT, accuracy="0.05")
    assert drawn_at(get) == before
    command("correct", "test")
    assert drawn_at(get) == pytest.approx(truly(crs=NATIONAL), abs=0.5)
    with translation.override("en"):
        told = Layer.objects.first().dataset.facts.operation_sentences[0]
    assert "seven parameters. The system is saved as 成都2000. Accuracy: 0.05 m." in told
    CoordinateSystem.objects.all().delete()
    assert drawn_at(get) == pytest.approx(truly(crs=NATIONAL), abs=0.5)
    logs = str([*AuditEntry.objects.values(), *Job.objects.values("log", "result")])
    assert not [each for each in SECRETS if each in logs]


def test_those_who_may_only_look_see_no_parameter(save, staff, english, publish, command, tmp_path):
    save(definition=XIAN80, datum_shift=SHIFT)
    path = marker.imagery(tmp_path / "a.tif")
    publish(path, "--option=datum_shift=-123.4567,1,2")
    command("correct", "test", f"--option=datum_shift={SHIFT}")
    layer = publish(path, "--replace")["WMS"]
    shifted = publish(path, f"--option=datum_shift={SHIFT}", name="other")["WMS"].dataset
    english.force_login(staff(group=groups.PUBLISHERS))
    pages = [english.get(f"{ADMIN}/{CoordinateSystem.objects.get().pk}/change/")]
    assert (
        "成都2000" in pages[0].content.decode() and english.get(f"{ADMIN}/add/").status_code == 403
    )
    english.force_login(staff("view_dataset", "view_layer", "view_job"))
    addresses = [
        f"/admin/catalog/dataset/{shifted.pk}/change/",
        f"/admin/catalog/layer/{layer.pk}/change/",
    ]
    addresses += [f"/admin/catalog/job/{job.pk}/change/" for job in Job.objects.all()]
    addresses += ["/api/datasets/", "/api/jobs/"]
    pages += map(english.get, addresses)
    assert [page.status_code for page in pages] == [200] * len(pages)
    for page in pages:
        assert not [each for each in SECRETS if each in page.content.decode()], page.request


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"name": "EPSG:4547", "definition": NATIONAL}, "taken"),
        ({"name": "cgcs2000", "definition": NATIONAL}, "taken"),
        ({"definition": "nowhere at all"}, "not a known coordinate system"),
        ({"definition": NATIONAL, "datum_shift": SHIFT}, "takes no shift"),
        ({"definition": "EPSG:4490", "plane_shift": "1,2,3,4"}, "leads into a projection"),
        ({"definition": XIAN80, "datum_shift": "1,2"}, "three or seven"),
    ],
)
def test_a_faulty_one_is_not_saved(save, values, cause):
    assert cause in save(**values) and not CoordinateSystem.objects.exists()


def test_names_of_the_settings_keep_working(settings, publish, get, downloads, tmp_path):
    settings.CRS_NAMES = {"成都80": marker.with_towgs84(), "国家": NATIONAL}
    publish(marker.entities(tmp_path / "a.gpkg", None), "--crs=成都80")
    wanted = np.column_stack(truly(*marker.corners().T, NATIONAL))
    assert marker.farthest(marker.entity_ring(get, crs="国家")[:, :2], wanted) < 0.001
    assert marker.farthest(marker.entity_ring(get, crs="成都80")[:, :2], marker.corners()) < 1e-5
    told = get(
        service="WGES",
        request="GetPolymorphicData",
        entityID="M",
        polymorphicType="A",
        crs="成都80",
    )
    content = downloads.only_file(task_of(WORLD, {"dataType": "001", "crs": "成都80"})).read_bytes()
    assert not [each for each in SECRETS if each.encode() in content + told.content]

import pytest
import requests
import shapely

from catalog.models import Dataset, Job, Layer
from realscene_site import demo as town
from tests.support.rasters import pixels, solid, write_raster


def ask(demo, **query):
    response = requests.get(f"{demo.services}/demo", query)
    assert response.ok, response.text
    return response


def shape_of(demo, name):
    query = {"entityName": name, "entityGeometry": "true"}
    found = ask(demo, service="WGES", request="GetEntity", **query).json()["data"]["entityInfo"]
    (entity,) = (each for each in found if each["entityProperties"]["entityName"] == name)
    return shapely.geometry.shape(entity["entityGeometry"])


def test_the_demo_is_public_with_every_service_type(demo):
    listed = requests.get(f"{demo.services}/CatalogService?request=GetData").json()["data"]
    layers = [each for each in listed if each.get("layer", "").startswith("wh")]
    types = {
        name: {each["serviceType"] for each in layers if each["layer"] == name}
        for name in ("whDom", "whDem", "whEntities", "whMesh", "whPoints")
    }
    assert types == {
        "whDom": {"WMTS", "WMS"},
        "whDem": {"WMTS", "WMS", "WTTS"},
        "whEntities": {"WGES", "WVTS", "WMTS", "WMS", "WSTS"},
        "whMesh": {"WSTS"},
        "whPoints": {"WSTS"},
    }
    near_wuhan = shapely.Point(114.30, 30.55).buffer(0.025)
    assert all(near_wuhan.contains(shapely.box(*each["boundingBox"])) for each in layers)


def test_entities_terrain_and_imagery_agree(demo):
    def height(point):
        query = {"layer": "whDem", "x": point.x, "y": point.y, "type": "elevation"}
        return ask(demo, request="GetValues", **query).json()["data"]["value"]

    def colour(point, time):
        box = ",".join(map(str, point.buffer(5e-5).bounds))
        query = {"layers": "whDom", "crs": "CRS:84", "bbox": box, "width": 8, "height": 8}
        found = ask(demo, service="WMS", request="GetMap", format="image/png", time=time, **query)
        return pixels(found.content)[..., :3].mean((0, 1))

    lake, hill = shape_of(demo, "月湖").centroid, shape_of(demo, "望江山").centroid
    assert (height(lake), height(hill)) == pytest.approx((18, 62), abs=0.5)
    spring, summer = colour(lake, "2024-03-24"), colour(lake, "2022-07-27")
    assert spring.argmax() == 2
    assert summer.argmin() == 2


@pytest.fixture
def new_site(db, settings, tmp_path):
    settings.DATA_DIR = tmp_path


def test_it_is_queued_once_even_after_its_removal(new_site):
    town.queue_once()
    town.queue_once()
    assert Job.objects.count() == 1
    Job.objects.all().delete()
    town.queue_once()
    assert not Job.objects.exists()


def test_a_site_with_data_gets_no_demo(new_site, publish, tmp_path):
    publish(write_raster(tmp_path / "own.tif", solid((1, 2, 3))))
    town.queue_once()
    assert town.open_job() is None


def test_a_run_that_was_cut_short_goes_on_without_leftovers(new_site, run_jobs, monkeypatch):
    terrain = next(part for part in town.PARTS if part.name == "whDem")
    monkeypatch.setattr(town, "PARTS", (terrain, terrain))
    draft = Dataset.objects.create(name=terrain.title)
    begun = Job.objects.create(type="inspect", dataset=draft, status=Job.Status.RUNNING)
    town.jobs.submit(town.JOB, "demo", {})
    run_jobs()
    begun.refresh_from_db()
    assert begun.status == Job.Status.CANCELLED
    assert Job.objects.get(type=town.JOB).status == Job.Status.DONE
    assert Dataset.objects.get().layers.count() == Layer.objects.count() == 3

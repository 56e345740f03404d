import json
from datetime import timedelta

import morecantile
import pytest
import shapely
from django.contrib.auth.models import Group, User
from django.core.management.base import CommandError
from django.urls import reverse
from django.utils import timezone
from hypothesis import HealthCheck, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from catalog import jobs as queue
from catalog.groups import PUBLISHERS
from catalog.models import AuditEntry, Job
from realscene_core.errors import RealsceneError
from tests.support.maps import BLUE, NORTH, RED, WEST, colour, drawn, moved, quadrants, tile_at
from tests.support.rasters import solid, write_raster
from tiles.models import TileRun
from tiles.raster.imagery import ImagerySource
from tiles.seeding import jobs
from tiles.seeding.plan import Plan

MERCATOR = morecantile.tms.get("WebMercatorQuad")
ENGLISH = {"Accept-Language": "en"}


@pytest.fixture
def layer(publish, tmp_path, settings):
    settings.CACHE_DIR = tmp_path / "cache"
    return publish(write_raster(tmp_path / "a.tif", quadrants(100), size=6))["WMTS"]


@pytest.fixture
def cached(settings):
    def tiles():
        paths = settings.CACHE_DIR.glob("[0-9]*/*/*/*/*/*")
        return {(int(path.parts[-2]), int(path.stem), int(path.parts[-3])) for path in paths}

    return tiles


@pytest.fixture
def seed(command):
    return lambda *flags: command("seed", "test", "--processes", 1, *flags)


def expected(bounds, *zooms):
    return set(map(tuple, MERCATOR.tiles(*bounds, zooms)))


def test_seeded_tiles_are_served_without_drawing(layer, seed, cached, get, monkeypatch):
    count = len(expected(layer.extent, 14, 15, 16, 17))
    assert f"{count} tiles" in seed("--zoom", "14-17", "--estimate")
    assert not cached()
    assert f"made: {count}." in seed("--zoom", "14-17")
    assert cached() == expected(layer.extent, 14, 15, 16, 17)
    monkeypatch.setattr(ImagerySource, "draw", None)
    path, pixel = tile_at(*moved(WEST + 100, NORTH - 100), 17)
    assert colour(drawn(get(f"default/layers/test/tiles/{path}.png")), *pixel) == RED
    assert f"made: 0. Ready before: {count}." in seed("--zoom", "14-17")


def test_an_area_narrows_the_plan(layer, seed, cached, tmp_path):
    west, south, east, north = layer.extent
    seed("--zoom", "17", "--bbox", f"100,{south},{west + 0.001},60")
    assert cached() == expected((west, south, west + 0.001, north), 17)
    triangle = shapely.Polygon([(west, south), (east, south), (west, north)])
    (tmp_path / "area.json").write_text(shapely.to_geojson(triangle), "utf-8-sig")
    plan = Plan(layer, {"zoom": "20", "area": shapely.to_geojson(triangle)})
    planned = [tile for number in range(plan.block_count) for tile in plan.block(number)]
    touched = {
        tile
        for tile in expected(layer.extent, 20)
        if triangle.intersects(shapely.box(*MERCATOR.bounds(*tile)))
    }
    assert sorted((tile.col, tile.row, 20) for tile in planned) == sorted(touched)
    assert f": {len(touched)} tiles" in seed(
        "--zoom", "20", "--area", tmp_path / "area.json", "--estimate"
    )
    finest = Plan(layer, {"zoom": "24", "area": shapely.to_geojson(triangle)})
    assert finest.tile_count == pytest.approx(Plan(layer, {"zoom": "24"}).tile_count / 2, rel=0.02)


def test_grid_format_style_and_time_are_seeded_as_asked(publish, seed, get, tmp_path, monkeypatch):
    write_raster(tmp_path / "in/20200101.tif", solid(RED, 50))
    write_raster(tmp_path / "in/20210101.tif", solid(BLUE, 50))
    publish(tmp_path / "in")
    seed("--zoom=10", "--grid=c", "--format=jpg", "--style=linear", "--param=time=2020")
    monkeypatch.setattr(ImagerySource, "draw", None)
    assert get("default/wmts/test/linear/c/10/169/836.jpg", t1="2020-06-01").status_code == 200


def test_gaps_between_scenes_take_no_room(publish, seed, cached, tmp_path, settings):
    settings.CACHE_DIR = tmp_path / "cache"
    write_raster(tmp_path / "in/a.tif", solid(RED, 10))
    write_raster(tmp_path / "in/b.tif", solid(RED, 10), west=WEST + 9000, north=NORTH - 9000)
    publish(tmp_path / "in")
    assert "Without data: 0" not in seed("--zoom", "15")
    assert 2 <= len(cached()) <= 4


def test_clearing(layer, seed, cached, get):
    seed("--zoom", "0-3")
    etag = get("default/layers/test/tiles/0/0/0.png")["ETag"]
    seed("--clear")
    assert not cached()
    assert get("default/layers/test/tiles/0/0/0.png")["ETag"] != etag


def test_mistakes_are_named_before_any_work(layer, seed, cached, settings, capsys, tmp_path):
    for flags, reason in [
        (["--zoom", "9-3"], "zoom"),
        (["--zoom", "0-40"], "zoom"),
        (["--bbox", "1,2,3"], "west,south,east,north"),
        (["--bbox", "1,2,3,4"], "outside the layer"),
        (["--area", tmp_path / "none"], "No such file"),
        (["--grid", "none"], "tileMatrixSet"),
        (["--format", "gif"], "gif"),
        (["--format", "mvt"], "no WVTS layer"),
        (["--style", "none"], "style"),
        (["--param", "colour=red"], "colour"),
        (["--processes", "0"], "--processes"),
        (["--clear", "--zoom", "3"], "--clear"),
    ]:
        with pytest.raises(CommandError, match=reason):
            seed(*flags)
    assert not cached()
    settings.CACHE_BYTES = 1000
    seed("--estimate")
    assert "more than the cache holds" in capsys.readouterr().err
    settings.CACHE_BYTES = 0
    with pytest.raises(CommandError, match="cache is off"):
        seed()


def test_a_cache_that_cannot_be_written_fails_the_seeding(layer, seed, settings):
    settings.CACHE_DIR.write_text("a file in the folder's place")
    with pytest.raises(CommandError, match="cannot be written"):
        seed("--zoom", "3")


@hypothesis_settings(
    derandomize=True,
    max_examples=80,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.text("0129-, .", max_size=5),
    st.text(max_size=9)
    | st.lists(st.floats(), max_size=5).map(lambda edges: ",".join(map(str, edges)))
    | st.sampled_from(["Point", "LineString", "Polygon"]).map(
        lambda kind: json.dumps({"type": kind, "coordinates": [114.21, 30.583]})
    ),
)
def test_any_order_is_planned_or_refused(layer, zoom, area):
    try:
        assert Plan(layer, {"zoom": zoom, "area": area}).tile_count > 0
    except RealsceneError as error:
        assert error.status == 400


@pytest.mark.databases
def test_the_admin_estimates_splits_cancels_and_resumes(
    layer, admin_client, cached, run_jobs, monkeypatch
):
    monkeypatch.setattr(jobs, "_BLOCKS_IN_PART", 2)
    url, form = reverse("admin:tiles_seed", args=[layer.pk]), {"zoom": "10-17", "workers": 2}
    wanted = expected(layer.extent, *range(10, 18))
    assert 'name="start"' not in admin_client.get(url).text
    assert "errorlist" in admin_client.post(url, form | {"area": "here", "start": 1}).text
    assert f"{len(wanted)} tiles" in admin_client.post(url, form, headers=ENGLISH).text
    page = admin_client.post(url, form | {"start": 1}).url
    run = TileRun.objects.get()
    assert (run.part_count, run.jobs.count()) == (4, 2)
    queue.run(run.jobs.last().pk)
    state = admin_client.get(reverse("admin:tiles_tilerun_progress", args=[run.pk])).json()
    assert (state["status"], state["percent"], run.jobs.count()) == ("running", 25, 3)
    admin_client.post(page, {"cancel": 1})
    run_jobs()
    jobs.tidy()
    assert (TileRun.objects.get().status, len(cached())) == ("cancelled", 2)
    assert 'name="resume"' in admin_client.get(page).text
    admin_client.post(page, {"resume": 1})
    run_jobs()
    assert cached() == wanted
    assert f"made: {len(wanted)}." in admin_client.get(page, headers=ENGLISH).text
    assert "badge done" in admin_client.get(reverse("admin:tiles_tilerun_changelist")).text
    stamp = layer.stamp
    admin_client.post(url, {"clear": 1})
    assert TileRun.objects.get().layer.stamp != stamp
    assert {"tiles.seed", "tiles.clear"} <= set(AuditEntry.objects.values_list("action", flat=True))


@pytest.mark.databases
def test_a_run_goes_on_after_a_lost_worker_and_is_removed_when_old(layer, run_jobs, monkeypatch):
    monkeypatch.setattr(jobs, "_BLOCKS_IN_PART", 1)
    run = jobs.start(layer, "seed", {"zoom": "0-1"}, workers=1)
    run.jobs.update(status=Job.Status.DONE, finished_at=timezone.now())
    jobs.tidy()
    run_jobs()
    assert run.status == "done"
    export = jobs.start(layer, "export", {"zoom": "12"})
    run_jobs()
    jobs.tidy()
    assert export.file.exists()
    long_ago = timezone.now() - timedelta(days=8)
    Job.objects.update(finished_at=long_ago)
    TileRun.objects.update(created_at=long_ago)
    jobs.tidy()
    assert not TileRun.objects.exists()
    assert not export.file.exists()


def test_only_publishers_seed_and_fetch_exports(layer, client, run_jobs):
    run = jobs.start(layer, "export", {"zoom": "12"})
    run_jobs()
    user = User.objects.create_user("staff", is_staff=True)
    client.force_login(user)
    pages = [
        reverse("admin:tiles_seed", args=[layer.pk]),
        reverse("admin:tiles_export", args=[layer.pk]),
        reverse("admin:tiles_sceneset_change", args=[layer.dataset_id]),
        *(reverse(f"admin:tiles_tilerun_{name}", args=[run.pk]) for name in ("change", "file")),
    ]
    assert {client.get(page).status_code for page in pages} == {403}
    user.groups.add(Group.objects.get(name=PUBLISHERS))
    assert {client.get(page).status_code for page in pages} == {200}
    assert pages[0] in client.get(reverse("admin:catalog_layer_change", args=[layer.pk])).text

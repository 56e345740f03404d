"""A package is served only while the data that it was cut from is served to that caller."""

import importlib
import re

import pytest
import rasterio
import shapely
from django.apps import apps

from catalog.models import Job
from downloads import cleanup, delivery, tasks
from downloads.models import DownloadTask
from entities import editing
from entities.models import Entity
from tests.downloads.conftest import AREA, DOM, body_of, noise
from tests.downloads.test_access import change
from tests.entities import town
from tests.support.downloads import task_of, unpack
from tests.support.rasters import solid, write_raster
from tests.support.terrain import write_dem
from tests.tiles.scene import made

pytestmark = pytest.mark.databases
NAME, SECRET = "武汉影像", (7, 7, 7)


@pytest.fixture
def replace(publish, tmp_path):
    path = write_raster(tmp_path / "secret.tif", solid(SECRET, 100))
    return lambda *flags: publish(path, "--replace", *flags, name=NAME, public=False)


def is_out_of_date(downloads, task, **params):
    now = downloads.status(task["downloadTaskId"], **params)
    refused = downloads.file(task, **params).status_code in (401, 403, 404)
    listed = downloads.query(downloadTaskStatus="010", **params)
    signs = {refused, now["fileUrl"] is None, "out of date" in (now["reason"] or ""), now in listed}
    assert len(signs) == 1, now
    return signs.pop()


def is_secret(downloads, task, **params):
    (item,) = unpack(body_of(downloads.file(task, **params)), downloads.folder)
    with rasterio.open(downloads.folder / item["files"][0]["path"]) as raster:
        return raster.read().max() == SECRET[0]


def test_replacing_data_withdraws_its_packages(downloads, layers, replace, make_token):
    task = downloads.build()
    assert not is_out_of_date(downloads, task)
    path = DownloadTask.objects.get().path
    replace()
    assert is_out_of_date(downloads, task)
    assert downloads.file(task, token=make_token()).status_code == 404
    cleanup.sweep()
    assert not path.exists()
    assert tasks.retry(DownloadTask.objects.get(), None)
    downloads.run_jobs()
    assert is_secret(downloads, downloads.status(task["downloadTaskId"]))


@pytest.mark.parametrize("types", ["", "wges"])
def test_a_service_type_that_the_new_data_does_not_fit_is_withdrawn(
    downloads, publish, tmp_path, types
):
    publish(town.write(tmp_path / "town"), "--types", "wges,wsts")
    everything = task_of(shapely.box(114, 30, 115, 31), {"dataType": "001"})
    task = downloads.build(everything)
    (path := tmp_path / "a.csv").write_text("entityID,lon,lat\nNEW,114.3,30.5\n")
    layers = publish(path, "--replace", "--types", types)
    assert layers["WGES"].published and not layers["WSTS"].published
    assert "test (WSTS) is withdrawn" in Job.objects.latest("pk").log
    assert is_out_of_date(downloads, task)
    (item,) = unpack(body_of(downloads.file(downloads.build(everything))), downloads.folder)
    assert item["entityCount"] == 1


def test_what_is_not_replaced_stays_and_is_named(layers, replace, publish, tmp_path):
    publish(made.write(tmp_path / "scene", made.town()), name=NAME)
    for flags, staying in ((["--types", "wms"], {"WMTS", "WSTS"}), ([], {"WSTS"})):
        assert all(layer.published for layer in replace(*flags).values())
        warned = re.findall(r"\((\w+)\) still serves", Job.objects.latest("pk").log)
        assert set(warned) == staying


def test_a_package_outlasts_a_withdrawal_that_is_undone(downloads, layers):
    task = downloads.build()
    for name in ("published", "downloadable", "public"):
        change(layers, **{name: False})
        cleanup.sweep()
        assert is_out_of_date(downloads, task)
        change(layers, **{name: True})
        assert not is_out_of_date(downloads, task) and not is_secret(downloads, task)


def test_old_data_that_stays_in_a_private_layer_is_for_those_who_see_that(
    downloads, layers, replace, make_token
):
    task, token = downloads.build(), make_token()
    change({"WMS": layers["WMS"]}, public=False)
    replace("--types", "wmts")
    assert is_out_of_date(downloads, task)
    assert downloads.status(task["downloadTaskId"], token=token)["downloadTaskStatus"] == "007"
    assert not is_secret(downloads, task, token=token)


def test_a_queued_task_takes_only_data_that_its_caller_may_see(
    downloads, layers, replace, make_token
):
    token = make_token()
    anonymous, entitled = downloads.add(), downloads.add(token=token)
    change({"WMS": layers["WMS"]}, public=False)
    replace("--types", "wms")
    downloads.run_jobs()
    assert not is_secret(downloads, downloads.status(anonymous))
    assert is_secret(downloads, downloads.status(entitled, token=token), token=token)


def test_a_queued_task_takes_no_data_of_another_type(downloads, layers, publish, tmp_path):
    task_id = downloads.add()
    publish(write_dem(tmp_path / "dem.tif"), "--replace", name=NAME)
    downloads.run_jobs()
    assert "no longer offered" in downloads.status(task_id)["reason"]


def test_deleting_an_entity_withdraws_the_packages_of_its_layer(downloads, publish, tmp_path):
    publish(town.write(tmp_path / "town"), "--types", "wges")
    task = downloads.build(task_of(shapely.box(114, 30, 115, 31), {"dataType": "001"}))
    assert not is_out_of_date(downloads, task)
    editing.delete(Entity.objects.filter(code=town.HOUSE))
    assert is_out_of_date(downloads, task)


def test_a_transfer_ends_when_its_data_is_withdrawn(downloads, publish, tmp_path, monkeypatch):
    layers = publish(write_raster(tmp_path / "a.tif", noise(800)))
    task = downloads.build(task_of(shapely.box(114, 30, 115, 31), DOM))
    monkeypatch.setattr(delivery, "RECORD_SECONDS", 0)
    chunks = iter(downloads.file(task).streaming_content)
    assert next(chunks).startswith(b"PK")
    change(layers, public=False)
    with pytest.raises(ConnectionAbortedError):
        next(chunks)


def test_packages_of_format_1_are_traced_to_their_data(downloads, layers, replace):
    migration = importlib.import_module("downloads.migrations.0003_trace_earlier_packages")
    before = downloads.build()
    replace()
    after = downloads.build(task_of(AREA, DOM))
    apps.get_model("downloads", "Origin").objects.all().delete()
    migration.trace(apps, None)
    assert [is_out_of_date(downloads, task) for task in (before, after)] == [True, False]


def test_a_rollback_ends_the_new_packages_and_revives_no_old(downloads, layers, replace, command):
    old = downloads.build()
    replace()
    new = downloads.build()
    cleanup.sweep()
    command("rollback", NAME)
    assert is_out_of_date(downloads, old) and is_out_of_date(downloads, new)
    assert not is_secret(downloads, downloads.build())

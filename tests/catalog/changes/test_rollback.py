import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
import shapely
from django.core.management import CommandError
from django.db import connection

from catalog import editing, kinds, publishing
from catalog.changes import fingerprints, rollback
from catalog.models import AuditEntry, Change, Dataset, Job, Layer
from catalog.progress import Progress
from catalog.publishing import Publication
from realscene_core.errors import Conflict
from tests.catalog.changes.conftest import in_place
from tests.entities import town
from tests.support.clouds import write_cloud
from tests.support.live import LiveSite, wait_for
from tests.support.rasters import solid, write_raster
from tests.support.terrain import write_dem
from tests.support.wuhan import BLUE, RED, colour_of, tile_path
from tests.tiles.scene import made

pytestmark = pytest.mark.databases
GREEN = (0, 200, 0)


@pytest.fixture
def green(imports):
    return in_place(imports / "green.tif", GREEN)


@pytest.fixture
def replaced(publish, red, blue):
    """The old dataset of the layer test."""
    old = publish(red)["WMTS"].dataset
    publish(blue, "--replace")
    return old


def served():
    return {each.service_type: each.dataset.name for each in Layer.objects.filter(published=True)}


def test_a_rollback_shows_at_once_and_is_itself_reversible(replaced, command, get, shown):
    before = get(tile_path())
    assert "(red.tif) again" in command("rollback", "test")
    assert colour_of(get(tile_path(), {"If-None-Match": before["ETag"]})) == RED
    assert served() == {"WMTS": "red.tif", "WMS": "red.tif"}
    command("rollback", "test")
    assert shown() == BLUE
    lines = command("rollback", "test", "--list").splitlines()
    assert [line.split("  ")[3:5] for line in lines] == [
        ["Rollback", "red.tif → blue.tif"],
        ["Rollback", "blue.tif → red.tif"],
        ["Replacement", "red.tif → blue.tif"],
    ]
    assert ["Kept until" in line for line in lines] == [True, False, False]
    assert AuditEntry.objects.filter(action="layer.rollback").count() == 2


def test_old_data_is_kept_for_seven_days(replaced, command, days_pass, shown):
    days_pass(6.9)
    command("rollback", "test")
    days_pass(6.9)
    assert shown() == RED and Dataset.objects.count() == 2
    days_pass(0.2)
    assert list(Dataset.objects.all()) == [replaced] and shown() == RED
    with pytest.raises(CommandError, match="no longer kept"):
        command("rollback", "test")
    assert "blue.tif" in command("rollback", "test", "--list")


def test_each_of_several_replacements_can_be_undone(replaced, publish, green, command, shown):
    first = Change.objects.get().pk
    publish(green, "--replace")
    command("rollback", "test", "--change", first)
    assert shown() == RED
    command("rollback", "test")
    assert shown() == GREEN
    command("rollback", "test", "--change", first + 1)
    assert shown() == BLUE


def test_discarding_frees_the_disk_at_once(replaced, publish, green, command, shown, red):
    publish(green, "--replace")
    command("rollback", "test", "--discard", "--change", Change.objects.first().pk)
    assert {each.name for each in Dataset.objects.all()} == {"red.tif", "green.tif"}
    with pytest.raises(CommandError, match="no longer kept"):
        command("rollback", "test")
    command("rollback", "test", "--discard")
    assert not replaced.folder.exists() and red.exists() and shown() == GREEN
    with pytest.raises(CommandError, match="No previous data"):
        command("rollback", "test", "--discard")


@pytest.mark.parametrize(
    ("arguments", "told"),
    [(["test"], "never been"), (["other"], "no layer"), (["test", "--change", "99"], "no change")],
)
def test_nothing_to_roll_back(publish, red, command, arguments, told):
    publish(red)
    with pytest.raises(CommandError, match=told):
        command("rollback", *arguments)


def test_styles_come_back_and_access_stays(publish, red, tmp_path, command, shown):
    publish(red, "--style", "bands=3,2,1")
    publish(write_dem(tmp_path / "dem.tif"), "--replace")
    Layer.objects.filter(service_type="WMS").update(public=False, title="since")
    command("rollback", "test")
    assert shown() == BLUE
    assert Layer.objects.get(public=False).title == "since"


@pytest.mark.parametrize("added", ["wms", "wtts"])
def test_a_type_that_was_added_is_withdrawn(publish, red, tmp_path, command, added):
    publish(red, "--types", "wmts")
    publish(write_dem(tmp_path / "dem.tif"), "--replace", "--types", f"wmts,{added}")
    command("rollback", "test")
    assert served() == {"WMTS": "red.tif"}
    command("rollback", "test")
    assert served() == {"WMTS": "dem.tif", added.upper(): "dem.tif"}


def test_a_type_that_was_withdrawn_comes_back_no_more_open(publish, red, tmp_path, command):
    publish(write_dem(tmp_path / "dem.tif"))
    publish(red, "--replace")
    Layer.objects.filter(published=True).update(public=False)
    command("rollback", "test")
    assert served() == dict.fromkeys(("WMTS", "WMS", "WTTS"), "dem.tif")
    assert not Layer.objects.filter(public=True).exists()
    command("rollback", "test")
    assert served() == dict.fromkeys(("WMTS", "WMS"), "red.tif")


def test_other_data_under_the_name_is_left_alone(replaced, publish, tmp_path, command):
    publish(made.write(tmp_path / "scene", made.town()))
    command("rollback", "test")
    assert served() == {"WMTS": "red.tif", "WMS": "red.tif", "WSTS": "scene"}


def test_history_follows_a_new_name_and_ends_with_the_layers(
    replaced, command, shown, days_pass, publish, green
):
    Layer.objects.filter(service_type="WMTS").update(name="新名")
    command("rollback", "新名")
    assert served() == {"WMTS": "red.tif", "WMS": "blue.tif"} and shown("新名") == RED
    command("rollback", "test")
    for layer in Layer.objects.all():
        editing.delete_layer(layer, None)
    publish(green)
    with pytest.raises(CommandError, match="never been"):
        command("rollback", "test")
    days_pass(1)
    assert {each.name for each in Dataset.objects.all()} == {"red.tif", "green.tif"}
    assert not Change.objects.exists()


def test_one_dataset_under_two_names(publish, red, blue, command, shown, days_pass):
    dataset = publish(red)["WMTS"].dataset
    publishing.start(dataset, Publication("twin", public=True), echo=Progress())
    publish(blue, "--replace")
    publish(blue, "--replace", name="twin")
    command("rollback", "twin", "--discard")
    days_pass(1)
    command("rollback", "test")
    assert (shown(), shown("twin")) == (RED, BLUE)


def test_a_dataset_that_is_deleted_is_not_kept(publish, red, blue, command, days_pass):
    dataset = publish(red)["WMTS"].dataset
    publishing.start(dataset, Publication("twin"), echo=Progress())
    publish(blue, "--replace")
    Layer.objects.filter(name="twin").delete()
    editing.delete_dataset(dataset, None)
    with pytest.raises(CommandError, match="no longer kept"):
        command("rollback", "test")
    days_pass(1)
    assert not dataset.folder.exists()


def test_a_rebuild_is_rolled_back(publish, tmp_path, command, get, days_pass):
    def state():
        root = get("RealSceneService/layers/test/3dtiles/tileset.json").json()["root"]
        dataset = Dataset.objects.get()
        return root["transform"], dataset.extent, dataset.options

    (tmp_path / "roof.obj").write_text("v 0 0 0\nv 9 0 0\nv 0 9 5\nf 1 2 3\n")
    dataset = publish(tmp_path / "roof.obj", "--option", "origin=114.3,30.55,24")["WSTS"].dataset
    first = state()
    moved = Publication("test", replace=True, options={"origin": "116.4,39.9,0"})
    job = publishing.start(dataset, moved, echo=Progress())
    second = state()
    assert "extent" in job.result["comparison"]["mismatches"] and second[1].west > 116
    days_pass(1)
    command("rollback", "test")
    assert state() == first
    command("rollback", "test")
    assert state() == second and not Dataset.objects.get().is_edited
    command("rollback", "test", "--discard")
    assert state() == second and len(list(dataset.folder.glob("products/*"))) == 1


@pytest.mark.parametrize("is_hashed", [True, False])
def test_a_file_that_is_read_in_place_must_be_the_same(
    publish, red, command, shown, tmp_path, monkeypatch, is_hashed
):
    monkeypatch.setattr(fingerprints, "_HASHED_BYTES", 10**9 * is_hashed)
    original = shutil.copy2(red, tmp_path / "original.tif")
    publish(red)
    in_place(red, BLUE)
    assert red.stat().st_size == original.stat().st_size
    new = publish(red, "--replace")["WMTS"].dataset
    with pytest.raises(CommandError, match=r"red\.tif has been overwritten"):
        command("rollback", "test")
    assert new.layers.count() == 2
    shutil.copy2(original, red)
    command("rollback", "test")
    assert shown() == RED


@pytest.mark.parametrize("kind", ["scene", "points", "appended", "linked"])
def test_what_each_kind_reads_in_place_is_watched(publish, imports, blue, green, command, kind):
    if kind == "scene":
        publish(made.write(imports / "scene", made.town()))
        file = next(imports.rglob("*.b3dm"))
    elif kind == "points":
        publish(file := write_cloud(imports / "cloud.las", 50))
    elif kind == "appended":
        publish(file := green)
        publish(blue, "--replace", "--option", "append=true")
    else:
        publish(file := green.rename(imports / os.fsdecode("绿.tif".encode("gbk"))))
    other = made.write(imports / "other", made.town()) if kind in ("scene", "points") else blue
    publish(other, "--replace")
    file.write_bytes(file.read_bytes()[::-1])
    with pytest.raises(CommandError, match="overwritten"):
        command("rollback", "test")


def test_a_missing_file_matters_only_if_it_is_read_in_place(
    replaced, red, imports, publish, command, shown
):
    red.unlink()
    with pytest.raises(CommandError, match=r"red\.tif is gone"):
        command("rollback", "test")
    converted = write_raster(imports / "green.img", solid(GREEN), driver="HFA")
    publish(converted, "--replace")
    publish(write_raster(converted, solid(RED), driver="HFA"), "--replace")
    command("rollback", "test")
    assert shown() == GREEN


def test_data_of_an_earlier_release_is_watched_from_its_replacement(publish, red, blue, command):
    for name, path in (("test", red), ("other", blue)):
        (publish(path, name=name)["WMTS"].dataset.source_folder / "fingerprints.json").unlink()
    publish(in_place(red, GREEN), "--replace")
    publish(red, "--replace", name="other")
    with pytest.raises(CommandError, match="overwritten"):
        command("rollback", "test")
    assert "(blue.tif) again" in command("rollback", "other")


@pytest.mark.parametrize("mode", ["replace", "sync"])
def test_kept_entities_are_nowhere_until_they_come_back(
    publish, tmp_path, command, found, superuser, get, days_pass, mode
):
    old = publish(town.write(tmp_path / "town"), "--types", "wges,wvts")["WGES"].dataset
    before = found()
    new = [town.feature(shapely.Point(114.3, 30.55), entityID="NEW")]
    publish(
        town.write_features(tmp_path / "a.geojson", new), "--replace", "--option", f"mode={mode}"
    )
    days_pass(1)
    assert set(found()) == set(found(bbox="114,30,115,31")) == {"NEW"}
    assert not found(globalSearch="长安街")
    if mode == "replace":
        for page in ("entity/", "entity/?q=长安街", f"entity/?data={old.pk}", "entityclass/"):
            text = superuser.get(f"/admin/entities/{page}", follow=True).text
            assert town.HOUSE not in text and "普通房屋" not in text
        assert superuser.get(f"/admin/catalog/dataset/{old.pk}/types/").status_code == 404
    command("rollback", "test")
    assert found() == before and set(found(globalSearch="长安街")) == {town.HOUSE}


def test_a_job_does_not_publish_data_that_was_rolled_back_meanwhile(
    publish, tmp_path, command, monkeypatch
):
    publish(write_cloud(tmp_path / "a.las", 50))
    dataset = publish(write_cloud(tmp_path / "b.las", 50), "--replace")["WSTS"].dataset
    offering = kinds.offering(dataset.kind, "WSTS")
    build = offering.build
    monkeypatch.setattr(offering, "build", lambda *a: command("rollback", "test") and build(*a))
    job = publishing.start(dataset, Publication("test", replace=True), echo=Progress())
    assert job.status == Job.Status.FAILED and served()["WSTS"] == "a.las"


def test_one_of_two_rollbacks_at_once_wins(transactional_db, replaced):
    if connection.vendor == "sqlite" and connection.is_in_memory_db():
        pytest.skip("threads cannot share a database in memory")
    change = Change.objects.get().pk

    def attempt(_number):
        try:
            return bool(rollback.roll_back("test", change))
        except Conflict:
            return False
        finally:
            connection.close()

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(attempt, range(4))) == 1
    assert set(served().values()) == {"red.tif"} and Change.objects.count() == 2


def test_the_admin_and_the_api_check_rights(replaced, english, staff, api_as, shown, run_jobs):
    layer, chosen = Layer.objects.first(), {"change": Change.objects.get().pk}
    page, path = f"/admin/catalog/layer/{layer.pk}", f"layers/{layer.pk}"
    viewer, changer = staff("view_layer"), staff("change_layer")
    for user, refused in ((viewer, ("rollback", "discard", "correct")), (changer, ("discard",))):
        english.force_login(user)
        text = english.get(f"{page}/change/").text
        assert "Kept until" in text and "red.tif" in english.get(f"{page}/history/").text
        for name in refused:
            assert f"{page}/{name}/" not in text
            assert english.post(f"{page}/{name}/", chosen).status_code == 403
            api_as(user)("post", f"{path}/{name}/", status=403)
    for told in ("(red.tif) again", "no longer kept"):
        assert told in english.post(f"{page}/rollback/", chosen, follow=True).text
        assert shown() == RED

    api = api_as(staff("change_layer", "delete_dataset"))
    assert api("post", f"{path}/rollback/")["new"]["name"] == "blue.tif" and shown() == BLUE
    latest, earlier, _first = api("get", f"{path}/history/")["results"]
    assert latest["kept_until"] and (earlier["actor"], earlier["action"]) == (
        str(changer),
        "rollback",
    )
    api("post", f"{path}/discard/", status=202)
    api("post", f"{path}/rollback/", status=409)
    run_jobs()
    assert not replaced.folder.exists()


def test_kept_data_outlasts_a_backup_and_comes_back_in_a_running_server(site, tmp_path):
    imports = tmp_path / "data/import"
    site.run("publish", in_place(imports / "red.tif", RED), "--name", "test", "--public")
    site.run("publish", write_raster(imports / "b.tif", solid(BLUE)), "--name", "test", "--replace")
    site.run("backup", tmp_path / "backup.zip")
    (tmp_path / "new").mkdir()
    with LiveSite(tmp_path / "new") as restored:
        restored.run("restore", tmp_path / "backup.zip")
        twin = tmp_path / "new/data/import/red.tif"
        assert twin.stat().st_mtime_ns == (imports / "red.tif").stat().st_mtime_ns
        restored.serve("--no-jobs")
        url = f"{restored.services}/{tile_path()}"
        assert colour_of(requests.get(url)) == BLUE
        restored.run("rollback", "test")
        wait_for(lambda: colour_of(requests.get(url)) == RED, 3)

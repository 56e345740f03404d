import numpy as np
import pyogrio.raw
import pytest
import shapely
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError
from pyproj import Transformer

from catalog import kinds, publishing
from catalog.models import AuditEntry, Dataset, Layer
from catalog.progress import Progress
from catalog.publishing import Publication
from entities import editing
from entities.models import Entity, Relation
from tests.catalog.test_admin import submit
from tests.support.rasters import pixels, solid, write_raster
from tests.support.terrain import write_dem
from tests.support.wuhan import BLUE, RED, tile_path

pytestmark = pytest.mark.databases
TABLE = "entityID,SIGHT,LAKE,lon,lat\nA,黄鹤楼,东湖,114.30,30.54\nB,晴川阁,南湖,114.28,30.55\n"
RELATIONS = "sourceID,targetID,relationType\nA,B,r101\n"


@pytest.fixture
def table(imports):
    (imports / "景点.csv").write_text(TABLE)
    return imports / "景点.csv"


def served(name="test"):
    return Layer.objects.filter(name=name).first().dataset


def page(action="correct"):
    return f"/admin/catalog/layer/{Layer.objects.first().pk}/{action}/"


def test_a_wrong_crs_is_corrected_and_all_else_stays(publish, command, tmp_path, shown):
    path = write_raster(tmp_path / "a.tif", solid(RED), crs="EPSG:4548")
    publish(
        path,
        "--types",
        "wmts",
        "--style",
        "bands=3,2,1",
        "--title",
        "kept",
        "--option",
        "time=2020",
    )
    assert command("correct", "test", "--crs", "EPSG:4547") == "test (WMTS) is corrected.\n"
    layer = Layer.objects.get()
    west, north = Transformer.from_crs(4547, 4490, always_xy=True).transform(520_000, 3_385_000)
    assert (layer.extent.west, layer.extent.north) == pytest.approx((west, north), abs=1e-4)
    assert (shown(), layer.title, layer.dataset.options["time"]) == (BLUE, "kept", "2020")
    assert "crs: — → EPSG:4547" in command("rollback", "test", "--list")
    assert AuditEntry.objects.first().action == "layer.correct"
    command("correct", "test", "--crs", "")
    assert served().extent.west > 117
    command("rollback", "test")
    assert shown() == BLUE


def test_an_upload_is_corrected_again_and_again(
    superuser, wizard, get, tmp_path, command, days_pass
):
    with write_raster(tmp_path / "black.tif", solid((0, 0, 0))).open("rb") as file:
        wizard(superuser, {"files": file}, name="test", public="on")
    (tmp_path / "black.tif").unlink()
    for nodata, alpha in (("0", 0), ("", 255), ("0", 0)):
        command("correct", "test", "--option", f"nodata={nodata}")
        days_pass(8)
        assert pixels(get(tile_path()).content)[128, 128, 3] == alpha
    assert Dataset.objects.count() == 1


def test_a_dem_becomes_a_dsm_through_the_api(publish, api, run_jobs, tmp_path):
    layer = publish(write_dem(tmp_path / "dem.tif"))["WTTS"]
    path = f"layers/{layer.pk}/correct/"
    assert api("post", path, {"data_type": "002"}, 400)["parameter"] == "data_type"
    assert api("post", path, {"options": {"colour": 1}}, 400)["parameter"] == "colour"
    assert "Nothing would change" in api("post", path, status=400)["detail"]
    job = api("post", path, {"data_type": "005"}, 202)
    assert served() == layer.dataset
    run_jobs()
    assert len(api("get", f"jobs/{job['id']}/")["result"]["layers"]) == 3
    assert [each["data_type"] for each in api("get", "datasets/")["results"]] == ["005"]
    assert "DSM" in served().data_type_label


def test_a_shapefiles_encoding_is_corrected_unless_its_table_has_changed(
    publish, command, found, imports
):
    point = np.array([shapely.to_wkb(shapely.Point(114.3, 30.5))], object)
    columns = [np.array([value], object) for value in ("A", "黄鹤楼")]
    layout = {"geometry_type": "Point", "crs": "EPSG:4490", "encoding": "GBK"}
    pyogrio.raw.write(imports / "a.shp", point, columns, ["entityID", "name"], **layout)
    publish(imports / "a.shp", "--types", "wges", "--encoding", "latin-1")
    assert found()["A"]["entityName"] != "黄鹤楼"
    command("correct", "test", "--encoding", "GBK")
    assert found()["A"]["entityName"] == "黄鹤楼"
    (imports / "a.dbf").write_bytes((imports / "a.dbf").read_bytes().replace(b"A ", b"B "))
    with pytest.raises(CommandError, match=r"a.dbf has been overwritten.*--replace"):
        command("correct", "test", "--class-id", "1")


def test_roles_are_corrected_in_the_admin_and_an_uploaded_table_is_carried_over(
    superuser, publish, table, run_jobs, found, days_pass
):
    publish(table, "--types", "wges", "--field", "entityName=SIGHT")
    assert page() in superuser.get(page("change")).text
    assert page() in superuser.get(f"/admin/catalog/dataset/{served().pk}/change/").text
    assert "option_mode" not in superuser.get(page()).text
    submit(superuser, page(), option_relations=SimpleUploadedFile("关系.csv", RELATIONS.encode()))
    run_jobs()
    for column, name in (("LAKE", "东湖"), ("SIGHT", "黄鹤楼")):
        job = submit(superuser, page(), option_field_entityName=column).url
        run_jobs()
        days_pass(8)
        assert found()["A"]["entityName"] == name and Relation.objects.get().target == "B"
    assert "Old and new data" in superuser.get(job).text


def test_a_user_of_the_site_names_no_file_outside_the_import_folders(publish, table, api, tmp_path):
    (tmp_path / "private.csv").write_text(RELATIONS)
    body = {"options": {"relations": str(tmp_path / "private.csv")}}
    layer = publish(table, "--types", "wges")["WGES"]
    assert api("post", f"layers/{layer.pk}/correct/", body, 400)["parameter"] == "relations"


def test_edits_are_lost_only_once_that_is_confirmed(superuser, publish, table, command, found):
    publish(table, "--types", "wges")
    editing.delete(Entity.objects.filter(code="B"))
    with pytest.raises(CommandError, match=r"edited.*--confirm"):
        command("correct", "test", "--class-id", "1")
    refused = submit(superuser, page(), option_class_id="1")
    assert refused.status_code == 200 and "will not have those edits" in refused.text
    command("correct", "test", "--class-id", "1", "--confirm")
    assert set(found()) == {"A", "B"}
    command("rollback", "test")
    assert set(found()) == {"A"}


def test_data_that_was_added_to_other_data_is_refused(publish, red, blue, command, superuser):
    publish(red)
    with pytest.raises(CommandError, match="no such setting"):
        command("correct", "test", "--option", "append=true")
    publish(blue, "--replace", "--option", "append=true")
    with pytest.raises(CommandError, match="Roll the layer back"):
        command("correct", "test", "--option", "nodata=0")
    assert "Roll the layer back" in superuser.get(page()).text
    command("rollback", "test")
    assert served().details["scene_count"] == 1


def test_a_source_that_is_gone_is_named(publish, tmp_path, command):
    publish(path := write_raster(tmp_path / "a.tif", solid(RED)))
    path.unlink()
    with pytest.raises(CommandError, match=r"a\.tif is gone"):
        command("correct", "test", "--option", "nodata=0")


def test_a_file_that_came_into_the_folder_since_is_not_read(publish, red, imports, command, shown):
    publish(imports)
    write_raster(imports / "z.tif", solid(BLUE))
    command("correct", "test", "--option", "nodata=255")
    assert shown() == RED and served().details["scene_count"] == 1


def test_a_correction_that_fails_changes_and_leaves_nothing(
    publish, red, command, shown, days_pass
):
    dataset = publish(red)["WMTS"].dataset
    with pytest.raises(CommandError, match="does not fit"):
        command("correct", "test", "--option", "nodata=300")
    days_pass(0.1)
    assert shown() == RED and list(Dataset.objects.all()) == [dataset]


def test_a_correction_does_not_undo_a_replacement_made_meanwhile(
    publish, red, blue, command, shown, monkeypatch
):
    kind = kinds.data_kind(publish(red)["WMTS"].dataset.kind)

    def overtaken(*arguments):
        monkeypatch.undo()
        publish(blue, "--replace")
        return kind.prepare(*arguments)

    monkeypatch.setattr(kind, "prepare", overtaken)
    with pytest.raises(CommandError, match="changed while"):
        command("correct", "test", "--option", "nodata=0")
    assert shown() == BLUE


def test_another_name_of_the_dataset_is_pointed_out(publish, red, command, capsys):
    dataset = publish(red)["WMTS"].dataset
    publishing.start(dataset, Publication("twin"), echo=Progress())
    command("correct", "test", "--option", "nodata=0")
    assert "twin has the same dataset" in capsys.readouterr().err and served("twin") == dataset


def test_a_name_with_two_datasets_needs_the_type(publish, red, table, command):
    publish(red)
    publish(table, "--types", "wges")
    with pytest.raises(CommandError, match="--type"):
        command("correct", "test", "--crs", "EPSG:4326")
    assert "(WGES)" in command("correct", "test", "--crs", "EPSG:4326", "--type", "wges")
    assert Layer.objects.filter(published=True).count() == 3

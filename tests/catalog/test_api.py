import base64
from urllib.parse import quote

import pytest

from catalog import groups
from catalog.models import Dataset, DirectoryNode, Layer
from tests.support.wuhan import BLUE, RED, colour_of, tile_path

pytestmark = pytest.mark.databases


def test_a_script_uploads_in_pieces_and_publishes(api_as, staff, run_jobs, get, red):
    api = api_as(staff(group=groups.PUBLISHERS))
    content, dataset = red.read_bytes(), f"datasets/{api('post', 'datasets/')['id']}"
    file = f"{dataset}/files/{quote('影像/红 色+1.tif')}"
    api("put", f"{file}?offset=0&length={len(content)}", content[:1000])
    assert "not been uploaded" in api("post", f"{dataset}/inspect/", status=400)["detail"]
    assert "1000 bytes" in api("put", f"{file}?offset=2000", content[2000:], 409)["detail"]
    assert api("get", file) == {"received": 1000, "complete": False}
    assert api("put", f"{file}?offset=1000", content[1000:])["complete"]

    api("post", f"{dataset}/inspect/")
    api("post", f"{dataset}/publish/", {"name": "test"}, 400)
    run_jobs()
    inspected = api("get", f"{dataset}/")
    assert (inspected["name"], inspected["facts"]["crs"]) == ("影像", "EPSG:4547")
    assert "WMTS" in inspected["service_types"] and "crs" in inspected["settings"]["options"]

    job = api(
        "post", f"{dataset}/publish/", {"name": "test", "public": True, "service_types": ["wmts"]}
    )
    run_jobs()
    (layer,) = api("get", f"jobs/{job['id']}/")["result"]["layers"]
    assert "layers/test/tiles" in api("get", f"layers/{layer}/")["links"]["xyz"]
    assert colour_of(get(tile_path())) == RED
    api("put", file, b"late", 409)


@pytest.mark.parametrize("name", ["../escape.tif", "a/../../b", "a//b", "x" * 300, "a\tb"])
def test_an_upload_cannot_leave_its_folder(api, name):
    dataset = Dataset.objects.get(pk=api("post", "datasets/")["id"])
    api("put", f"datasets/{dataset.pk}/files/{quote(name, safe='')}", b"data", 400)
    assert not dataset.source_folder.exists()


def test_an_upload_past_the_limit_is_refused_before_it_is_read(api, settings):
    settings.MAX_UPLOAD_BYTES = 1 << 20
    dataset = api("post", "datasets/")["id"]
    assert (
        "1 MB"
        in api("put", f"datasets/{dataset}/files/a.tif?length={2 << 20}", b"x", 413)["detail"]
    )


def test_data_comes_only_from_import_folders(api, run_jobs, red, imports, tmp_path):
    assert [each["name"] for each in api("get", f"import-folders/?path={imports}")] == ["red.tif"]
    api("get", f"import-folders/?path={tmp_path}", status=400)
    assert api("post", "datasets/", {"paths": [str(tmp_path)]}, 400)["parameter"] == "paths"
    job = api("post", "datasets/", {"paths": ["red.tif"]})["job"]
    run_jobs()
    assert api("get", f"jobs/{job}/")["status"] == "done"


def test_a_further_file_comes_only_from_uploads_and_import_folders(
    api, run_jobs, imports, tmp_path
):
    (imports / "places.csv").write_text("entityID,name,lon,lat\nA,甲,114.3,30.5\nB,乙,114.4,30.6\n")
    (tmp_path / "private.csv").write_text("a,b\n")
    body = {"paths": ["places.csv"], "options": {"relations": str(tmp_path / "private.csv")}}
    job = api("post", "datasets/", body)["job"]
    run_jobs()
    assert "neither uploaded nor in an import folder" in api("get", f"jobs/{job}/")["message"]


def test_layers_are_filtered_edited_and_deleted(api, publish, get, red):
    layer = publish(red)["WMTS"]
    path = f"layers/{layer.pk}/"
    assert [
        each["id"] for each in api("get", "layers/?service_type=WMTS&search=tes")["results"]
    ] == [layer.pk]
    assert api("patch", path, {"style": {"glitter": 1}}, 400)["parameter"] == "glitter"
    assert "name" in api("patch", path, {"name": "a/b"}, 400)
    api("patch", path, {"style": {"bands": "3,2,1"}})
    assert colour_of(get(tile_path())) == BLUE
    api("patch", path, {"published": False})
    assert get(tile_path()).status_code == 404
    api("delete", f"services/{layer.service_id}/", status=409)
    api("delete", f"datasets/{layer.dataset_id}/", status=409)
    api("delete", path)
    assert not Layer.objects.filter(pk=layer.pk).exists()


def test_the_directory_is_edited_but_never_made_a_loop(api, get):
    outer = api("post", "directory/", {"name": "市级"})["id"]
    inner = api("post", "directory/", {"name": "区级", "parent": outer})["id"]
    assert "parent" in api("patch", f"directory/{outer}/", {"parent": inner}, 400)
    listed = get("CatalogService", request="GetData", directoryId=outer).json()["data"]
    assert [node["name"] for node in listed] == ["区级"]
    api("delete", f"directory/{outer}/", status=409)
    assert DirectoryNode.objects.filter(pk=inner).exists()


def test_a_job_is_cancelled_and_run_again(api, run_jobs, red):
    job = f"jobs/{api('post', 'datasets/', {'paths': [str(red)]})['job']}"
    assert api("post", f"{job}/cancel/")["status"] == "cancelled"
    assert api("post", f"{job}/retry/")["status"] == "queued"
    run_jobs()
    api("post", f"{job}/cancel/", status=409)


def test_tokens_are_made_and_revoked(api, publish, get, red):
    layer = publish(red, public=False)["WMTS"]
    made = api("post", "tokens/", {"user": "admin", "layers": [layer.pk]})
    assert (made["all_layers"], colour_of(get(tile_path(), token=made["token"]))) == (False, RED)
    assert "can_manage" in api("patch", f"tokens/{made['id']}/", {"can_manage": True}, 400)
    assert api("patch", f"tokens/{made['id']}/", {"revoked": True})["token"] is None
    assert get(tile_path(), token=made["token"]).status_code == 401
    assert api("get", "audit/?action=token.revoke")["count"] == 1


def test_the_api_has_the_admins_permissions(
    api_as, staff, admin_user, django_user_model, publish, red
):
    layer = publish(red)["WMTS"]
    viewer = api_as(staff("view_layer", "add_token"))
    assert viewer("get", "layers/")["count"] == 2
    viewer("patch", f"layers/{layer.pk}/", {"public": False}, 403)
    viewer("post", f"datasets/{layer.dataset_id}/publish/", {"name": "more"}, 403)
    viewer("post", "tokens/", {"user": "admin", "can_manage": True}, 403)
    for path in ("datasets/", "jobs/", "tokens/", "directory/", "import-folders/", "audit/"):
        viewer("get", path, status=403)
    adder = api_as(staff("add_layer"))
    adder("post", f"datasets/{layer.dataset_id}/publish/", {"name": "test", "replace": True}, 403)
    api_as(django_user_model.objects.create_user("outsider"))("get", "layers/", status=403)


def test_a_token_for_reading_cannot_manage(english, admin_user, make_token):
    def status(credentials):
        return english.get("/api/layers/", headers={"Authorization": credentials}).status_code

    assert (status(""), status("Bearer wrong")) == (401, 401)
    assert status(f"Bearer {make_token(user='admin')}") == 403
    assert (
        status(f"Bearer {make_token('--manage', '--expires', '2020-01-01', user='admin')}") == 401
    )
    assert status("Basic " + base64.b64encode(b"admin:password").decode()) == 200


def test_the_documentation_needs_nothing_from_outside(client, db):
    assert "//" not in "".join(
        part.split('"')[0] for part in client.get("/api/docs/").text.split('src="')[1:]
    )
    assert "/api/datasets/{id}/publish/" in client.get("/api/schema/?format=json").json()["paths"]

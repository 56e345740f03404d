import codecs
import json
import shutil
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
from django.contrib.auth.models import Group, Permission, User
from django.core.files.uploadedfile import SimpleUploadedFile
from django.template.loader import render_to_string
from lxml import html

from catalog.groups import DATA_MANAGERS
from catalog.models import Job
from downloads.models import DownloadTask
from tests.downloads.conftest import AREA, DOM, TRIANGLE, body_of
from tests.support.clips import assert_cut_from
from tests.support.downloads import task_of, unpack

LIST = "/admin/downloads/downloadtask/"
HOSTILE = '<script>alert("名")</script>'


@pytest.fixture
def manager(client, db):
    user = User.objects.create(username="manager", is_staff=True)
    user.groups.add(Group.objects.get(name=DATA_MANAGERS))
    client.force_login(user)
    client.defaults["HTTP_ACCEPT_LANGUAGE"] = "en"
    return client


def test_the_group_holds_only_download_rights(manager):
    rights = Group.objects.get(name=DATA_MANAGERS).permissions
    assert set(rights.values_list("content_type__app_label", flat=True)) == {"downloads"}
    assert manager.get(LIST).status_code == 200
    assert manager.get("/admin/auth/user/").status_code == 403


def test_a_manager_packs_a_private_layer_and_fetches_it(manager, downloads, publish, ortho):
    publish(ortho, name="内部", public=False)
    assert b'value="002:' in manager.get(f"{LIST}add/").content
    box = "，".join(map(str, TRIANGLE.bounds))
    made = manager.post(
        f"{LIST}add/", {"name": "图幅", "layers": "002:内部", "area": box, "crs": "4547"}
    )
    assert b"data-open" in manager.get(made.url).content
    downloads.run_jobs()
    page = html.fromstring(manager.get(made.url).text)
    assert len(page.xpath("//svg/path[@class='area']")) == len(page.find_class("extent")) == 1
    assert "114.2" in page.xpath("string(//figure)")
    assert "内部" in page.xpath("string(//pre)")
    (link,) = page.xpath("//a[contains(@href, '/file/')]/@href")
    content = DownloadTask.objects.get(owner__username="manager").path.read_bytes()
    assert body_of(manager.get(link)) == content
    assert body_of(manager.get(link, headers={"Range": "bytes=5-"})) == content[5:]


def test_the_form_reads_area_files_and_explains_mistakes(manager, downloads, layers):
    def submit(**values):
        return manager.post(f"{LIST}add/", {"name": "n", "layers": "002:武汉影像", **values})

    def upload(content):
        return SimpleUploadedFile("范围.geojson", content)

    feature = json.dumps(
        {"type": "Feature", "properties": {"名": "区"}, "geometry": AREA}, ensure_ascii=False
    )
    for content in (feature.encode("gbk"), codecs.BOM_UTF8 + feature.encode()):
        assert submit(area_file=upload(content)).status_code == 302
    assert submit().status_code == 302
    downloads.run_jobs()
    assert [task.status for task in DownloadTask.objects.all()] == ["007"] * 3
    for values, cause in [
        ({"area": "1,2,3"}, "four numbers"),
        ({"area": "3,2,1,nan"}, "less than east"),
        ({"area": "520000,3384000,520100,3384100"}, "do not fit"),
        ({"area": "{"}, "not valid JSON"),
        ({"area_file": upload(b"PK")}, "not valid JSON"),
        ({"area_file": upload(b"{}")}, "no area"),
        ({"area_file": upload(b"null")}, "no area"),
        ({"area": "1,2,3,4", "area_file": upload(feature.encode())}, "not both"),
    ]:
        assert cause in submit(**values).text


def test_an_area_file_brings_its_own_coordinate_system(manager, downloads, layers, ortho, tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("范围.shp", "范围.geojson"):
        shapes, named = np.array([TRIANGLE.wkb], dtype=object), [np.array(["区"], dtype=object)]
        path = tmp_path / "in" / name
        pyogrio.raw.write(path, shapes, named, ["名称"], geometry_type="Polygon", crs="EPSG:4547")
    zipped = Path(shutil.make_archive(tmp_path / "area", "zip", tmp_path / "in"))

    def submit(path):
        with path.open("rb") as file:
            values = {"name": "n", "layers": "002:武汉影像", "area_file": file}
            return manager.post(f"{LIST}add/", values)

    for path in (zipped, tmp_path / "in/范围.geojson"):
        assert submit(path).status_code == 302
        downloads.run_jobs()
        (item,) = unpack(DownloadTask.objects.first().path.read_bytes(), tmp_path)
        assert_cut_from(tmp_path / item["files"][0]["path"], ortho, TRIANGLE)
    assert "together in one ZIP" in submit(tmp_path / "in/范围.shp").text
    (tmp_path / "in/范围.shx").unlink()
    assert (
        "lacks its .shx"
        in submit(Path(shutil.make_archive(tmp_path / "b", "zip", tmp_path / "in"))).text
    )


def test_the_list_filters_and_users_text_stays_text(manager, downloads, layers):
    members = {"downloadTaskName": HOSTILE, "downloadTaskDesc": HOSTILE}
    ready = downloads.build(task_of(AREA, DOM | {HOSTILE: HOSTILE}, **members))["downloadTaskId"]
    queued = downloads.add()

    def listed(**query):
        return [str(task.pk) for task in manager.get(LIST, query).context["cl"].result_list]

    assert listed(status="007") == listed(q="alert") == listed(q=ready) == [ready]
    assert listed(data_type="002") == listed(o="2") == [queued, ready]
    assert listed(data_type="004") == []
    assert "Ready (1)" in manager.get(LIST, {"_facets": "1"}).text
    pages = [manager.get(url).text for url in (LIST, f"{LIST}{ready}/change/")]
    for page in [*pages, render_to_string("admin/downloads/recent.html")]:
        assert "&lt;script&gt;" in page and "<script>alert" not in page


def test_cancel_retry_and_delete(manager, downloads, layers, django_capture_on_commit_callbacks):
    task_id = downloads.add()
    manager.post(f"{LIST}{task_id}/cancel/")
    assert downloads.status(task_id)["downloadTaskStatus"] == "009"
    manager.post(LIST, {"action": "retry_tasks", "_selected_action": task_id})
    downloads.run_jobs()
    package = DownloadTask.objects.get(status="007").path
    assert "Only a failed" in manager.post(f"{LIST}{task_id}/retry/", follow=True).text
    chosen = [task_id, downloads.add()]
    with django_capture_on_commit_callbacks(execute=True):
        manager.post(LIST, {"action": "delete_selected", "_selected_action": chosen, "post": "yes"})
    assert not DownloadTask.objects.exists() and not package.exists()
    assert not Job.objects.filter(status__in=Job.OPEN).exists()


def test_viewing_gives_no_other_right_and_a_key_is_still_needed(manager, downloads, layers):
    task_id = downloads.build(downloadTaskSecretKey="钥匙")["downloadTaskId"]
    assert manager.get(f"{LIST}{task_id}/file/").status_code == 302
    assert (
        manager.post(f"{LIST}{task_id}/file/", {"key": "钥匙"})["Content-Type"] == "application/zip"
    )
    user = User.objects.get(username="manager")
    user.groups.clear()
    for page in ("change", "file"):
        assert manager.get(f"{LIST}{task_id}/{page}/").status_code == 403
    user.user_permissions.add(Permission.objects.get(codename="view_downloadtask"))
    assert manager.get(f"{LIST}{task_id}/change/").status_code == 200
    for page in (f"{task_id}/retry", f"{task_id}/cancel", f"{task_id}/delete", "add"):
        assert manager.post(f"{LIST}{page}/").status_code == 403

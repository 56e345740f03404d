import pytest
from django.contrib.auth.models import User
from django.core import serializers

from catalog.models import AuditEntry, Job
from downloads.models import Detail, DownloadTask
from tests.downloads.conftest import AREA, DOM, body_of, noise
from tests.support.downloads import SERVICE, task_of
from tests.support.rasters import write_raster

pytestmark = pytest.mark.databases
KEY = "646dad71-cd34-7658-2b04-11f874de8f75"


def change(layers, **values):
    for layer in layers.values():
        for name, value in values.items():
            setattr(layer, name, value)
        layer.save()


def test_a_private_layer_needs_a_token_that_covers_it(
    downloads, layers, publish, make_token, tmp_path
):
    publish(write_raster(tmp_path / "b.tif", noise()), name="secret", public=False)
    narrow, wide = make_token("--layer", "武汉影像"), make_token()
    named = task_of(AREA, DOM | {"layer": "secret"})
    tokens = ("", "wrong", narrow, wide)
    assert [downloads.post(named, token=t).status_code for t in tokens] == [401, 401, 403, 200]
    # Without a name, what the caller may not see is left out.
    assert [item["layer"] for item in downloads.unpacked(task_of(AREA, DOM))] == ["武汉影像"]
    task = downloads.build(named, token=wide)
    assert [downloads.file(task, token=t).status_code for t in tokens] == [401, 401, 403, 200]


@pytest.mark.parametrize(
    ("values", "making", "fetching"),
    [
        ({"downloadable": False}, 403, 403),
        ({"public": False}, 401, 401),
        ({"published": False}, 404, 403),
    ],
)
def test_rights_are_checked_again_at_download(downloads, layers, values, making, fetching):
    task = downloads.build()
    etag = downloads.file(task)["ETag"]
    change(layers, **values)
    assert downloads.post(task_of(AREA, DOM)).status_code == making
    assert downloads.file(task).status_code == fetching
    assert downloads.file(task, {"If-None-Match": etag}).status_code == fetching


def test_a_layer_withdrawn_before_the_job_is_not_packed(downloads, layers):
    task_id = downloads.add()
    change(layers, downloadable=False)
    downloads.run_jobs()
    assert "no longer offered" in downloads.status(task_id)["reason"]


def test_a_task_is_seen_by_its_owner_and_by_staff(downloads, layers, make_token, get, command):
    User.objects.create(username="boss", is_staff=True)
    own, other, staff = (make_token(user=name) for name in ("own", "other", "boss"))
    task = downloads.build(token=own)
    shared = downloads.add()
    for token, status in [("", 401), (other, 403), (own, 200), (staff, 200)]:
        asked = get(SERVICE, request="GetData", downloadTaskId=task["downloadTaskId"], token=token)
        assert asked.status_code == downloads.file(task, token=token).status_code == status
    assert [each["downloadTaskId"] for each in downloads.query()] == [shared]
    assert [len(downloads.query(token=token)) for token in (other, own, staff)] == [0, 1, 2]
    assert task["fileUrl"].endswith(f"token={own}")
    command("token", "revoke", own)
    assert downloads.file(task, token=own).status_code == 401
    User.objects.get(username="own").delete()
    assert len(downloads.query()) == 1


def test_a_secret_key_guards_status_file_and_link(downloads, layers, get):
    task_id = downloads.add(task_of(AREA, DOM | {"token": KEY}, downloadTaskSecretKey=KEY))
    downloads.run_jobs()
    task = downloads.status(task_id, downloadTaskSecretKey=KEY)
    for key in ("", "guess"):
        asked = get(SERVICE, request="GetData", downloadTaskId=task_id, downloadTaskSecretKey=key)
        assert (
            asked.status_code == downloads.file(task, downloadTaskSecretKey=key).status_code == 403
        )
        assert task["downloadTaskUrl"] not in str(downloads.query(downloadTaskSecretKey=key))
    assert (
        downloads.query(downloadTaskSecretKey=KEY)[0]["downloadTaskUrl"] == task["downloadTaskUrl"]
    )
    assert body_of(downloads.file(task, {"downloadTaskSecretKey": KEY})).startswith(b"PK")
    for model in (DownloadTask, Detail, Job, AuditEntry):
        assert KEY not in serializers.serialize("json", model.objects.all())


def test_open_tasks_and_the_anonymous_rate_are_limited(downloads, layers, make_token, settings):
    settings.DOWNLOAD_OPEN_TASKS, settings.DOWNLOAD_ANONYMOUS_RATE = 2, 3
    task, token = task_of(AREA, DOM), make_token()
    downloads.add()
    refused = downloads.post(task, task)
    assert refused.status_code == 429 and refused["Retry-After"]
    assert "2 tasks may be open" in refused.json()["message"]
    assert downloads.post(task, task, token=token).status_code == 200
    downloads.run_jobs()
    assert downloads.post(task, task).status_code == 200
    downloads.run_jobs()
    assert "3 tasks a minute" in downloads.post(task).json()["message"]
    assert downloads.post(task, task, token=token).status_code == 200


def test_sizes_are_limited(downloads, layers, settings):
    size = downloads.build()["fileSize"]
    settings.DOWNLOAD_QUOTA_BYTES = size + 100
    assert "One owner's packages" in downloads.build()["reason"]
    settings.DOWNLOAD_QUOTA_BYTES = size
    assert downloads.post(task_of(AREA, DOM)).status_code == 429
    settings.DOWNLOAD_QUOTA_BYTES, settings.DOWNLOAD_MAX_BYTES = 0, size // 2
    assert "smaller area" in downloads.build()["reason"]

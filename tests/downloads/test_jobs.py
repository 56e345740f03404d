import errno
import os
import random
import shutil
import zipfile
from datetime import timedelta

import pytest
from django.utils import timezone

from catalog import jobs
from catalog.models import Job
from downloads import cleanup, packaging, tasks
from downloads.models import DownloadTask

pytestmark = pytest.mark.databases


@pytest.fixture
def kept(settings, downloads):
    """The files under the downloads folder."""
    return lambda: [path for path in (settings.DATA_DIR / "downloads").rglob("*") if path.is_file()]


def before(monkeypatch, step, action):
    """Do something just before a step of packaging, the first time that it is reached."""
    original = getattr(packaging, step)

    def run(*arguments):
        monkeypatch.setattr(packaging, step, original)
        action()
        return original(*arguments)

    monkeypatch.setattr(packaging, step, run)


def no_space():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_task_passes_through_004_and_005(downloads, layers, monkeypatch):
    seen = []
    for step in ("add_file", "sha256_of"):
        before(monkeypatch, step, lambda: seen.append(DownloadTask.objects.get().status))
    assert downloads.build()["downloadTaskStatus"] == "007"
    assert seen == ["004", "005"]


@pytest.mark.parametrize(("step", "status"), [("add_bytes", "006"), ("sha256_of", "008")])
def test_a_failure_has_its_reason_and_can_be_retried(
    downloads, layers, monkeypatch, kept, step, status
):
    before(monkeypatch, step, no_space)
    task = downloads.build()
    assert (task["downloadTaskStatus"], task["reason"]) == (status, "The disk is full.")
    assert kept() == []
    assert tasks.retry(DownloadTask.objects.get(), None)
    assert not tasks.retry(DownloadTask.objects.get(), None)
    downloads.run_jobs()
    assert downloads.status(task["downloadTaskId"])["downloadTaskStatus"] == "007"


def test_a_nearly_full_disk_stops_the_extraction(downloads, layers, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=4096)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    assert downloads.build()["reason"] == "The disk is full."


def test_a_cancelled_task_leaves_nothing(downloads, layers, monkeypatch, kept):
    before(monkeypatch, "sha256_of", lambda: tasks.cancel(DownloadTask.objects.get(), None))
    task = downloads.build()
    assert (task["downloadTaskStatus"], task["downloadTaskUrl"]) == ("009", None)
    cleanup.sweep()
    assert kept() == []


def test_an_attempt_that_was_given_up_cannot_replace_the_package(
    downloads, layers, monkeypatch, kept
):
    def another_worker_takes_over():
        job = Job.objects.get(type="download")
        jobs.hand_back(job.pk)
        jobs.run(job.pk)

    before(monkeypatch, "add_bytes", another_worker_takes_over)
    assert downloads.build()["downloadTaskStatus"] == "007"
    cleanup.sweep()
    assert kept() == [DownloadTask.objects.get().path]
    assert kept()[0].stem.endswith("-2")


def test_the_sweep_spares_a_running_job(downloads, layers, monkeypatch):
    before(monkeypatch, "add_file", cleanup.sweep)
    assert downloads.build()["downloadTaskStatus"] == "007"


def test_packages_expire(downloads, layers, kept, settings):
    settings.DOWNLOAD_KEEP_HOURS = 5
    old, new = downloads.build(), downloads.build()
    rows = DownloadTask.objects.filter(pk=old["downloadTaskId"])
    assert rows.get().expires_at - rows.get().ready_at == timedelta(hours=5)
    rows.update(expires_at=timezone.now())
    assert downloads.status(old["downloadTaskId"])["downloadTaskStatus"] == "010"
    refused = downloads.file(old)
    assert refused.status_code == 404 and "expired" in refused.json()["message"]
    cleanup.sweep()
    assert kept() == [DownloadTask.objects.get(pk=new["downloadTaskId"]).path]
    rows.update(expires_at=timezone.now() - timedelta(days=61))
    cleanup.sweep()
    assert [task["downloadTaskId"] for task in downloads.query()] == [new["downloadTaskId"]]


def test_members_are_compressed_only_where_it_pays_and_large_ones_are_zip64(tmp_path, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 50_000)
    members = {"a.b3dm": random.Random(1).randbytes(99_000), "a.json": b"{}" * 9000, "empty": b""}
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, content in members.items():
            (tmp_path / name).write_bytes(content)
            packaging.add_file(archive, name, tmp_path / name, lambda count: None)
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == members
        assert [entry.compress_type for entry in archive.infolist()] == [0, 8, 0]
        assert archive.infolist()[0].extract_version == zipfile.ZIP64_VERSION

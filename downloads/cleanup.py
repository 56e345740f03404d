"""Remove expired and outdated packages, old tasks, and whatever a killed worker left."""

from datetime import timedelta
from typing import Any

from django.db import transaction
from django.db.models import Q
from django.db.models.signals import pre_delete
from django.utils import timezone

from catalog import jobs, storage
from catalog.chores import register_chore
from catalog.models import Job
from downloads.jobs import attempt_name, work_folder
from downloads.models import OPEN, STOPPED, DownloadTask, has_package, in_status, packages_folder
from realscene_core import files

RECORD_LIFE = timedelta(days=60)


def sweep() -> None:
    # Listed before the query, so that whatever is seen here is already known there.
    found = [*packages_folder().glob("*.zip"), *work_folder().glob("*")]
    live = DownloadTask.objects.filter(in_status(*OPEN) | has_package())
    used = set()
    for package, task, job, attempt in live.values_list("package", "pk", "job", "job__attempts"):
        used.add(storage.resolve(package).stem if package else attempt_name(task, job, attempt))
    for path in found:
        if path.stem not in used:
            files.remove(path)
    long_ago = timezone.now() - RECORD_LIFE
    DownloadTask.objects.filter(
        Q(expires_at__lt=long_ago)
        | Q(expires_at=None, ended_at__lt=long_ago)
        | Q(ended_at=None, created_at__lt=long_ago),
        in_status(*STOPPED),
        ~has_package(),
    ).delete()


def _release(instance: DownloadTask, **kwargs: Any) -> None:
    for job in Job.objects.filter(pk=instance.job_id or 0, status__in=Job.OPEN):
        jobs.cancel(job)
    if instance.package:
        path = instance.path
        transaction.on_commit(lambda: files.remove(path))


def register() -> None:
    pre_delete.connect(_release, DownloadTask)
    register_chore(sweep, 60)

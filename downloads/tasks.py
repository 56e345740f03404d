"""What is done to tasks, through the service and the admin alike."""

import uuid
from typing import Any

from django.db import transaction
from django.utils.translation import gettext as _

from catalog import jobs
from catalog.models import AuditEntry
from downloads import quotas
from downloads.jobs import PACKAGE
from downloads.models import OPEN, STOPPED, Detail, DownloadTask, in_status
from downloads.orders import Order


@transaction.atomic
def create(orders: list[Order]) -> list[DownloadTask]:
    """Store and queue all of one owner's orders, or none."""
    quotas.admit(orders[0].task.owner_id, len(orders))
    for task, details in orders:
        _queue(task)
        task.save(force_insert=True)
        Detail.objects.bulk_create(details)
        AuditEntry.record("download.create", task, task.owner, task=str(task.pk))
    return [order.task for order in orders]


def _queue(task: DownloadTask) -> None:
    title = _("Download %s") % task.name
    task.job = jobs.submit(PACKAGE, title, {"task": str(task.pk)}, user=task.owner)


@transaction.atomic
def retry(task: DownloadTask, actor: Any) -> bool:
    """Build a failed, cancelled or expired task anew, under a new link."""
    stopped = DownloadTask.objects.select_for_update(of=["self"]).filter(in_status(*STOPPED))
    current = stopped.filter(pk=task.pk).first()
    if current is None:
        return False
    _queue(current)
    current.origins.all().delete()
    current.link, current.built, current.sent = uuid.uuid4(), False, []
    current.package = current.sha256 = current.note = ""
    current.size, current.ready_at, current.expires_at = 0, None, None
    current.save()
    AuditEntry.record("download.retry", task, actor, task=str(task.pk))
    return True


def cancel(task: DownloadTask, actor: Any) -> bool:
    if task.status not in OPEN or task.job is None or not jobs.cancel(task.job):
        return False
    AuditEntry.record("download.cancel", task, actor, task=str(task.pk))
    return True

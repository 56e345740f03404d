"""Limits on tasks and on the room that they take. A setting of 0 lifts its limit."""

import shutil
import time
from datetime import timedelta
from pathlib import Path

from django.conf import settings
from django.db.models import Sum
from django.utils import timezone
from django.utils.translation import gettext as _

from catalog.models import CatalogState
from catalog.progress import Progress
from downloads.models import OPEN, DownloadTask, has_package, in_status
from realscene_core import files
from realscene_core.errors import DataError, RateLimited

# Left free, so that the database on the same disk can still record the failure.
RESERVED_BYTES = 8 << 20


def admit(owner_id: int | None, count: int) -> None:
    """Refuse `count` more tasks with a 429. Call it in the transaction that stores them."""
    # Requests that come together are counted one after the other.
    CatalogState.objects.select_for_update().first()
    if reason := _refusal(owner_id, count):
        raise RateLimited(reason, retry_after=60)


def _refusal(owner_id: int | None, count: int) -> str:
    own = DownloadTask.objects.filter(owner=owner_id)
    limit = settings.DOWNLOAD_OPEN_TASKS
    if limit and own.filter(in_status(*OPEN)).count() + count > limit:
        return _("At most %d tasks may be open at a time. Wait for one to end.") % limit
    rate = settings.DOWNLOAD_ANONYMOUS_RATE if owner_id is None else 0
    recent = own.filter(created_at__gt=timezone.now() - timedelta(minutes=1))
    if rate and recent.count() + count > rate:
        return _("Callers without a token may make %d tasks a minute.") % rate
    quota = settings.DOWNLOAD_QUOTA_BYTES
    return _over_quota() if quota and _kept_bytes(owner_id) >= quota else ""


def _kept_bytes(owner_id: int | None) -> int:
    ready = DownloadTask.objects.filter(has_package(), owner=owner_id)
    return ready.aggregate(total=Sum("size"))["total"] or 0


def _over_quota() -> str:
    message = _(
        "One owner's packages may take %d MB. Wait for some to expire, or have them deleted."
    )
    return message % (settings.DOWNLOAD_QUOTA_BYTES >> 20)


def check_size(owner_id: int | None, size: int) -> None:
    limit, quota = settings.DOWNLOAD_MAX_BYTES, settings.DOWNLOAD_QUOTA_BYTES
    if limit and size > limit:
        message = _(
            "The data is larger than the %d MB that one task may hold. Choose a smaller area."
        )
        raise DataError(message % (limit >> 20))
    if quota and _kept_bytes(owner_id) + size > quota:
        raise DataError(_over_quota())


def check_disk(folder: Path) -> None:
    if shutil.disk_usage(folder).free < RESERVED_BYTES:
        raise DataError(_("The disk is full."))


class SizeWatch(Progress):
    """Stops an extraction as soon as its folder outgrows a limit, not hours later."""

    def __init__(self, progress: Progress, folder: Path, owner_id: int | None) -> None:
        self.progress, self.folder, self.owner_id = progress, folder, owner_id
        self._due = 0.0

    def advance(self, share: float, message: str = "") -> None:
        self.progress.advance(share, message)
        if (start := time.monotonic()) >= self._due:
            check_disk(self.folder)
            check_size(self.owner_id, files.size_of(self.folder))
            # A folder of many files is measured less often.
            self._due = start + max(0.5, 20 * (time.monotonic() - start))

    def log(self, line: str) -> None:
        self.progress.log(line)

"""Remove data that nothing serves any more."""

from contextlib import AbstractContextManager, suppress
from datetime import timedelta

from django.conf import settings
from django.db.models import Q
from django.utils import timezone

from catalog.chores import register_chore
from catalog.models import Dataset, Job
from realscene_core import files

# Requests and downloads that began on the old data have time to finish.
RETIRED_GRACE = timedelta(minutes=10)
DRAFT_LIFE = timedelta(days=7)
JOB_LIFE = timedelta(days=90)
_LOCK = "cleanup.lock"


def retire(dataset: Dataset) -> None:
    """Have a dataset without layers removed in the background."""
    dataset.status = Dataset.Status.RETIRED
    dataset.save(update_fields=["status", "updated_at"])


def remove(dataset: Dataset) -> None:
    if dataset.kind:
        dataset.data_kind.discard(dataset)
    for folder in dataset.folders:
        files.remove(folder)
    dataset.delete()


def paused() -> AbstractContextManager[None]:
    """No process sweeps meanwhile, so that a backup finds each file that its rows name."""
    return files.locked(settings.DATA_DIR / _LOCK, shared=True)


def sweep() -> None:
    with suppress(BlockingIOError), files.locked(settings.DATA_DIR / _LOCK, wait=False):
        _sweep()


def _sweep() -> None:
    now = timezone.now()
    for dataset in Dataset.objects.filter(
        Q(status=Dataset.Status.RETIRED, updated_at__lt=now - RETIRED_GRACE)
        | Q(status=Dataset.Status.DRAFT, updated_at__lt=now - DRAFT_LIFE),
        layers=None,
    ).exclude(jobs__status__in=Job.OPEN):
        began_on_it = Job.objects.filter(
            status=Job.Status.RUNNING, started_at__lt=dataset.updated_at
        )
        if not began_on_it.exists():
            remove(dataset)
    settled = Dataset.objects.filter(
        status=Dataset.Status.READY, updated_at__lt=now - RETIRED_GRACE
    )
    for dataset in settled.exclude(jobs__status__in=Job.OPEN).only("key", "products"):
        used = {product["folder"] for product in dataset.products.values()}
        for folder in dataset.folder.glob("products/*"):
            if folder.name not in used:
                files.remove(folder)
    Job.objects.filter(finished_at__lt=now - JOB_LIFE).delete()


def register() -> None:
    register_chore(sweep, 60)

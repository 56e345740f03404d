"""Remove data that nothing serves any more."""

from collections.abc import Collection
from contextlib import AbstractContextManager, suppress
from datetime import timedelta
from pathlib import Path

from django.conf import settings
from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from catalog.changes import history
from catalog.chores import register_chore
from catalog.models import Dataset, Job, LayerState
from realscene_core import files

# Requests and downloads that began on the old data have time to finish.
RETIRED_GRACE = timedelta(minutes=10)
DRAFT_LIFE = timedelta(days=7)
JOB_LIFE = timedelta(days=90)
_LOCK = "cleanup.lock"


def retire(dataset: Dataset) -> None:
    """Have a dataset without layers removed in the background, once no rollback needs it."""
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


def sweep(hurried: Collection[int] = ()) -> None:
    """What is left of the `hurried` datasets goes without the time of grace."""
    with suppress(BlockingIOError), files.locked(settings.DATA_DIR / _LOCK, wait=bool(hurried)):
        _sweep(hurried)


def _sweep(hurried: Collection[int]) -> None:
    now = timezone.now()
    history.expire()
    kept = LayerState.objects.exclude(kept_until=None).exclude(dataset=None)
    rested = Q(updated_at__lt=now - RETIRED_GRACE) | Q(pk__in=hurried)
    idle = Dataset.objects.exclude(jobs__status__in=Job.OPEN)
    for dataset in idle.filter(
        Q(rested, status=Dataset.Status.RETIRED)
        | Q(status=Dataset.Status.DRAFT, updated_at__lt=now - DRAFT_LIFE),
        layers=None,
    ).exclude(pk__in=kept.values("dataset")):
        began_on_it = Job.objects.filter(
            status=Job.Status.RUNNING, started_at__lt=dataset.updated_at
        )
        if not began_on_it.exists():
            remove(dataset)
    for dataset in idle.filter(rested, status=Dataset.Status.READY).only("key", "products"):
        folders = list(dataset.folder.glob("products/*"))
        if len(folders) > len(dataset.products):
            _remove_old_builds(dataset.pk, folders)
    Job.objects.filter(finished_at__lt=now - JOB_LIFE).delete()


def _remove_old_builds(key: int, folders: list[Path]) -> None:
    # A rollback swaps a kept build for the one in use, so both are read under its lock.
    with transaction.atomic():
        dataset = Dataset.objects.select_for_update().get(pk=key)
        if dataset.jobs.filter(status__in=Job.OPEN).exists():
            return
        kept = LayerState.objects.filter(dataset=dataset).exclude(kept_until=None)
        builds = [state.build["product"] for state in kept if state.build]
    used = {product["folder"] for product in (*dataset.products.values(), *builds)}
    for folder in folders:
        if folder.name not in used:
            files.remove(folder)


def register() -> None:
    register_chore(sweep, 60)

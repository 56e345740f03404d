"""Seedings and exports as jobs.

A run queues only a few of its parts at a time, so that a publication never waits behind all of it.
"""

from datetime import timedelta
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import Max
from django.utils import timezone, translation
from django.utils.translation import gettext as _

from catalog import jobs
from catalog.chores import register_chore
from catalog.jobs import JobType, register_job_type
from catalog.models import AuditEntry, Job, Layer
from catalog.progress import Progress
from realscene_core import files
from realscene_core.errors import DataError
from tiles.models import TileRun
from tiles.seeding import export, seed
from tiles.seeding.plan import Order, Plan

DEFAULT_WORKERS = 4
MAX_WORKERS = 64
KEPT = timedelta(days=7)

_BLOCKS_IN_PART = 8
_MAX_PARTS = 256
_STOPPED = (Job.Status.FAILED, Job.Status.CANCELLED)


def checked_plan(layer: Layer, action: str, order: Order) -> Plan:
    if action == TileRun.Action.EXPORT:
        return export.plan_for(layer, order)
    seed.check()
    return Plan(layer, order)


@transaction.atomic
def start(
    layer: Layer, action: str, order: Order, user: Any = None, workers: int = DEFAULT_WORKERS
) -> TileRun:
    plan = checked_plan(layer, action, order)
    parts = -(-plan.block_count // _BLOCKS_IN_PART) if action == TileRun.Action.SEED else 1
    run = TileRun.objects.create(
        layer=layer,
        action=action,
        order=order,
        tile_count=plan.tile_count,
        part_count=min(parts, _MAX_PARTS),
        workers=workers,
        user=user,
    )
    AuditEntry.record(f"tiles.{action}", layer, user, tiles=plan.tile_count)
    _queue_parts(run.pk)
    return run


@transaction.atomic
def _queue_parts(run_id: int) -> None:
    run = TileRun.objects.select_for_update().filter(pk=run_id, is_cancelled=False).first()
    if run is None or run.jobs.filter(status__in=_STOPPED).exists():
        return
    issued, first = run.jobs.count(), run.jobs.last()
    free = run.workers - run.jobs.filter(status__in=Job.OPEN).count()
    with translation.override(first.language if first else translation.get_language()):
        for part in range(issued, min(issued + free, run.part_count)):
            title = f"{run} {part + 1}/{run.part_count}" if run.part_count > 1 else str(run)
            params = {"run": run.pk, "part": part}
            run.jobs.add(jobs.submit(run.action, title, params, user=run.user))


def cancel(run: TileRun) -> None:
    TileRun.objects.filter(pk=run.pk).update(is_cancelled=True)
    for job in run.jobs.filter(status__in=Job.OPEN):
        jobs.cancel(job)


def resume(run: TileRun) -> None:
    """Parts that are done stay done, and the others skip the tiles that are in the cache."""
    TileRun.objects.filter(pk=run.pk).update(is_cancelled=False)
    for job in run.jobs.filter(status__in=_STOPPED).order_by("pk"):
        jobs.retry(job)
    _queue_parts(run.pk)


def clear_cache(layer: Layer, user: Any = None) -> None:
    """Every process leaves the tiles behind at once; their files go within a minute."""
    layer.renew_cache()
    AuditEntry.record("tiles.clear", layer, user)


def _run_of(job: Job) -> tuple[TileRun, Plan]:
    run = TileRun.objects.filter(pk=job.params["run"]).first()
    if run is None:
        raise DataError(_("The layer or this task has been deleted."))
    return run, checked_plan(run.layer, run.action, run.order)


def _seed_part(job: Job, progress: Progress) -> dict[str, Any]:
    run, plan = _run_of(job)
    counts = seed.seed(plan, plan.part(job.params["part"], run.part_count), progress)
    progress.log(seed.summary(counts))
    return counts


def _export(job: Job, progress: Progress) -> dict[str, Any]:
    run, plan = _run_of(job)
    files.remove(run.file.parent)
    return {"tiles": export.export(plan, run.file, progress)}


def tidy() -> None:
    """Go on with runs whose worker stopped between two parts, and remove old runs and files."""
    idle = TileRun.objects.exclude(jobs__status__in=Job.OPEN)
    for run_id, ended in idle.annotate(ended=Max("jobs__finished_at")).values_list("pk", "ended"):
        if ended and ended > timezone.now() - KEPT:
            _queue_parts(run_id)
        else:
            TileRun.objects.filter(pk=run_id, created_at__lt=timezone.now() - KEPT).delete()
    folders = list((settings.DATA_DIR / "exports").glob("*"))
    kept = set(map(str, TileRun.objects.values_list("pk", flat=True)))
    for folder in folders:
        if folder.name not in kept:
            files.remove(folder)


def register() -> None:
    register_job_type(
        JobType(TileRun.Action.SEED, _seed_part, on_end=lambda job: _queue_parts(job.params["run"]))
    )
    register_job_type(JobType(TileRun.Action.EXPORT, _export))
    register_chore(tidy, 60)

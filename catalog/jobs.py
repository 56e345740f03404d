"""Background work: a Job row is the record, and RQ only says which row to run next."""

import errno
import logging
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any

import django_rq
from django.conf import settings
from django.db import InterfaceError, OperationalError, transaction
from django.db.models import F
from django.utils import timezone, translation
from django.utils.translation import gettext as _
from redis import Redis, RedisError
from rq import Queue

from catalog.chores import register_chore
from catalog.job_progress import Cancelled, JobProgress
from catalog.models import Dataset, Job
from catalog.progress import Progress
from realscene_core.errors import RealsceneError

logger = logging.getLogger(__name__)

BUILDS, DOWNLOADS, QUICK = "builds", "downloads", "quick"
"""The queues. QUICK is for work of seconds that someone is waiting for."""
SILENT_SECONDS = 20
MAX_INTERRUPTIONS = 3


@dataclass(frozen=True)
class JobType:
    key: str
    run: Callable[[Job, Progress], dict[str, Any] | None]
    """Must be safe to run again after being killed at any point. Returns the job's result."""
    queue: str = BUILDS
    on_end: Callable[[Job], None] | None = None
    """Called once the job is done, failed or cancelled; its status and message say which."""
    exclusive: bool = False
    """It is refused while another job works on its dataset."""


_types: dict[str, JobType] = {}


def register_job_type(job_type: JobType) -> None:
    _types[job_type.key] = job_type


def submit(
    key: str,
    title: str,
    params: dict[str, Any],
    *,
    user: Any = None,
    dataset: Dataset | None = None,
    echo: Progress | None = None,
) -> Job:
    """Record a job, and queue it after the commit. With `echo`, run it here and report there."""
    now = timezone.now()
    running = {"status": Job.Status.RUNNING, "attempts": 1, "started_at": now, "heartbeat_at": now}
    with transaction.atomic():
        _take_turn(key, dataset)
        job = Job.objects.create(
            type=key,
            title=title[:300],
            params=params,
            user=user,
            dataset=dataset,
            language=translation.get_language() or "",
            **(running if echo else {}),
        )
    if echo:
        _execute(job, echo)
    else:
        transaction.on_commit(lambda: _enqueue(job))
    return job


def _take_turn(key: str, dataset: Dataset | None) -> None:
    if dataset and _types[key].exclusive:
        dataset.lock()
        dataset.require_idle()


@cache
def queue_server() -> Redis:
    """This process's client. django-rq's own would connect anew each time, with no timeout."""
    return Redis.from_url(settings.REDIS_URL, socket_connect_timeout=2, socket_timeout=5)


def _queue(name: str) -> Queue:
    return django_rq.get_queue(name, connection=queue_server())


def _enqueue(job: Job) -> None:
    try:
        queue = _queue(_types[job.type].queue)
        # A job that a worker is just taking may be queued again. RQ must see two entries.
        entry = f"{_queue_id(job)}-{secrets.token_hex(4)}"
        queue.enqueue(run, job.pk, job_id=entry, job_timeout=-1, result_ttl=0)
    except (RedisError, OSError) as error:
        logger.info("Job %s waits for the queue: %s", job.pk, error)


def _queue_id(job: Job) -> str:
    return f"job-{job.pk}-{job.attempts}"


def run(job_id: int, echo: Progress | None = None) -> None:
    """Run a queued job. Only one caller can claim it, so it may be queued twice without harm."""
    now = timezone.now()
    claimed = Job.objects.filter(pk=job_id, status=Job.Status.QUEUED).update(
        status=Job.Status.RUNNING, attempts=F("attempts") + 1, started_at=now, heartbeat_at=now
    )
    if claimed:
        _execute(Job.objects.get(pk=job_id), echo or Progress())


def _execute(job: Job, echo: Progress) -> None:
    progress = JobProgress(job, echo)
    with translation.override(job.language or None, deactivate=False), progress:
        try:
            result = _types[job.type].run(job, progress)
            outcome = {"status": Job.Status.DONE, "progress": 1, "message": ""}
            outcome["result"] = result or {}
        except (Cancelled, KeyboardInterrupt):
            outcome = {"status": Job.Status.CANCELLED, "message": _("Cancelled.")}
        except (OperationalError, InterfaceError) as error:
            if "disk is full" not in str(error):
                # The row falls silent, and is queued again once the database is back.
                raise
            outcome = {"status": Job.Status.FAILED, "message": _("The disk is full.")}
        except Exception as error:
            outcome = {"status": Job.Status.FAILED, "message": _explain(job, error)}
        if progress.close(outcome):
            _ended(job)


def _explain(job: Job, error: Exception) -> str:
    if isinstance(error, RealsceneError):
        return error.message
    if isinstance(error, PermissionError) and error.filename:
        return _("The server's user may not use %s.") % error.filename
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return _("The disk is full.")
    logger.exception("Job %s failed", job.pk)
    return (
        _("The job failed unexpectedly (%s). The server's log has the cause.")
        % type(error).__name__
    )


def _ended(job: Job) -> None:
    job.refresh_from_db()
    if on_end := _types[job.type].on_end:
        on_end(job)


def cancel(job: Job) -> bool:
    """A running job stops at its next report of progress."""
    changes = {"status": Job.Status.CANCELLED, "message": _("Cancelled.")}
    row = Job.objects.filter(pk=job.pk)
    if row.filter(status=Job.Status.QUEUED).update(**changes, finished_at=timezone.now()):
        _ended(job)
        return True
    return bool(row.filter(status=Job.Status.RUNNING).update(**changes))


@transaction.atomic
def retry(job: Job) -> bool:
    """Queue a failed or cancelled job again, once its last run has stopped."""
    stopped = (Job.Status.FAILED, Job.Status.CANCELLED)
    row = Job.objects.filter(pk=job.pk, status__in=stopped, finished_at__isnull=False)
    if row.exists():
        _take_turn(job.type, job.dataset)
    changed = row.update(
        status=Job.Status.QUEUED, message="", progress=0, interruptions=0, finished_at=None
    )
    if changed:
        job.refresh_from_db()
        transaction.on_commit(lambda: _enqueue(job))
    return bool(changed)


def hand_back(job_id: int) -> None:
    """Queue a job again whose worker is being stopped on purpose."""
    Job.objects.filter(pk=job_id, status=Job.Status.RUNNING).update(status=Job.Status.QUEUED)


def recover() -> None:
    """Take back jobs whose worker fell silent, and queue those that the queue has lost."""
    silent = Job.objects.filter(
        status__in=(Job.Status.RUNNING, Job.Status.CANCELLED),
        finished_at=None,
        heartbeat_at__lt=timezone.now() - timedelta(seconds=SILENT_SECONDS),
    )
    for job in silent:
        with translation.override(job.language or None):
            _take_back(job, silent.filter(pk=job.pk, attempts=job.attempts))
    waiting = list(Job.objects.filter(status=Job.Status.QUEUED).only("type", "attempts")[::-1])
    try:
        queues = {_types[job.type].queue for job in waiting}
        queued = {entry.rpartition("-")[0] for name in queues for entry in _queue(name).job_ids}
    except (RedisError, OSError) as error:
        logger.warning("The queue is not available: %s", error)
        return
    for job in waiting:
        if _queue_id(job) not in queued:
            _enqueue(job)


def _take_back(job: Job, row: Any) -> None:
    if job.status == Job.Status.RUNNING and job.interruptions + 1 < MAX_INTERRUPTIONS:
        message = _("The worker stopped; the job will run again.")
        row.update(status=Job.Status.QUEUED, interruptions=F("interruptions") + 1, message=message)
        return
    if job.status == Job.Status.RUNNING:
        job.status = Job.Status.FAILED
        job.message = _("The worker stopped each time it ran this job. It may lack memory.")
    if row.update(status=job.status, message=job.message, finished_at=timezone.now()):
        _ended(job)


def register() -> None:
    register_chore(recover, 3)

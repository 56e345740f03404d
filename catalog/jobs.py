"""Background work: a Job row is the record, and RQ only says which row to run next."""

import logging
import math
import re
import secrets
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import cache, partial
from typing import Any

import django_rq
from django.conf import settings
from django.db import DatabaseError, InterfaceError, transaction
from django.db.models import F, QuerySet
from django.utils import timezone, translation
from django.utils.translation import gettext as _
from redis import Redis, RedisError
from rq import Queue

from catalog.chores import register_chore
from catalog.job_progress import Cancelled, JobProgress
from catalog.models import Dataset, Job
from catalog.progress import Progress
from realscene_core.errors import expected
from realscene_core.faults import Fault, fault_of, is_panic, is_passing
from realscene_core.isolation import HelperDied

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
_last_outage = -math.inf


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
        entry = f"{_queue_id(job.pk, job.attempts)}-{secrets.token_hex(4)}"
        queue.enqueue(run, job.pk, job_id=entry, job_timeout=-1, result_ttl=0)
    except (RedisError, OSError) as error:
        logger.info("Job %s waits for the queue: %s", job.pk, error)


def _queue_id(job_id: int, attempts: int) -> str:
    return f"job-{job_id}-{attempts}"


def run(job_id: int, echo: Progress | None = None) -> None:
    """Run a queued job. Only one caller can claim it, so it may be queued twice without harm."""
    now = timezone.now()
    claimed = Job.objects.filter(pk=job_id, status=Job.Status.QUEUED).update(
        status=Job.Status.RUNNING, attempts=F("attempts") + 1, started_at=now, heartbeat_at=now
    )
    if claimed:
        _execute(Job.objects.get(pk=job_id), echo)


def _execute(job: Job, echo: Progress | None) -> None:
    progress = JobProgress(job, echo or Progress())
    with translation.override(job.language or None, deactivate=False), progress:
        try:
            result = _types[job.type].run(job, progress)
            outcome = {"status": Job.Status.DONE, "progress": 1, "message": ""}
            outcome["result"] = result or {}
        except (Cancelled, KeyboardInterrupt):
            outcome = {"status": Job.Status.CANCELLED, "message": _("Cancelled.")}
        except BaseException as error:
            if not (isinstance(error, Exception) or is_panic(error)):
                raise
            # A command that runs its own job may have no worker to hand it to.
            if is_passing(error) and echo is None:
                logger.warning("Job %s lost the database: %s", job.pk, error)
                outcome = _interrupted(job, _("The database did not answer."))
            else:
                outcome = {"status": Job.Status.FAILED, "message": explain(error, f"Job {job.pk}")}
        _conclude(job, progress, outcome)


def _conclude(job: Job, progress: JobProgress, outcome: dict[str, Any]) -> None:
    try:
        is_ours = progress.close(outcome)
    except DatabaseError as error:
        on_end = _types[job.type].on_end
        if not (on_end and fault_of(error) in (Fault.DISK_FULL, Fault.DATABASE_FULL)):
            raise
        # Clearing up after the job makes room to say why it failed.
        job.status, job.message = outcome["status"], outcome["message"]
        on_end(job)
        is_ours = progress.close(outcome)
    if is_ours and outcome["status"] != Job.Status.QUEUED:
        _ended(job)


def explain(error: BaseException, work: str = "Inspection") -> str:
    """What the user is told. An unexpected error goes to the log, as a failure of `work`."""
    if isinstance(error, PermissionError) and error.filename:
        return _("The server's user may not use %s.") % error.filename
    if isinstance(error, HelperDied):
        return _cause_of_death(error.signal_number)
    if known := expected(error):
        return known.message
    logger.exception("%s failed", work)
    if is_panic(error):
        return _("A library failed on this data, which may be damaged. The server's log has more.")
    return (
        _("The job failed unexpectedly (%s). The server's log has the cause.")
        % type(error).__name__
    )


def _interrupted(job: Job, cause: str) -> dict[str, Any]:
    """What becomes of a running job that was stopped by something other than its data."""
    count = job.interruptions + 1
    if count < MAX_INTERRUPTIONS:
        message = _("%s The job will run again.") % cause
        return {"status": Job.Status.QUEUED, "interruptions": count, "message": message}
    message = _("%(cause)s The job was interrupted %(count)d times, and is given up.")
    return {"status": Job.Status.FAILED, "message": message % {"cause": cause, "count": count}}


def _ended(job: Job) -> None:
    job.refresh_from_db()
    if on_end := _types[job.type].on_end:
        on_end(job)


def cancel(job: Job) -> bool:
    """A running job stops at its next report of progress, or else is killed by its worker."""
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
    global _last_outage
    long_ago = timezone.now() - timedelta(seconds=SILENT_SECONDS)
    silent = _unfinished().filter(heartbeat_at__lt=long_ago)
    try:
        found = list(silent)
    except (DatabaseError, InterfaceError):
        _last_outage = time.monotonic()
        raise
    # No worker could be heard while the database was down.
    if time.monotonic() - _last_outage > SILENT_SECONDS / 2:
        for job in found:
            _take_back(job, silent, _cause_of_silence)
    waiting = list(Job.objects.filter(status=Job.Status.QUEUED).only("type", "attempts")[::-1])
    try:
        queues = {_types[job.type].queue for job in waiting}
        queued = {entry.rpartition("-")[0] for name in queues for entry in _queue(name).job_ids}
    except (RedisError, OSError) as error:
        logger.warning("The queue is not available: %s", error)
        return
    for job in waiting:
        if _queue_id(job.pk, job.attempts) not in queued:
            _enqueue(job)


def is_cancelled(job_id: int) -> bool:
    return Job.objects.filter(pk=job_id, status=Job.Status.CANCELLED, finished_at=None).exists()


def note_death(job_id: int, entry: str, signal_number: int) -> None:
    """Take a job back at once from the process that the queue's `entry` began, which has died."""
    row = _begun_by(job_id, entry)
    for job in row:
        _take_back(job, row, partial(_cause_of_death, signal_number))


def note_life(job_id: int, entry: str) -> None:
    """A job's own heartbeat stops while a library holds Python's lock, so its worker's counts."""
    _begun_by(job_id, entry).update(heartbeat_at=timezone.now())


def _begun_by(job_id: int, entry: str) -> QuerySet[Job]:
    """Empty unless the attempt that this entry began still owns the job."""
    earlier = re.fullmatch(rf"job-{job_id}-(\d+)(-\w+)?", entry)
    return _unfinished().filter(pk=job_id, attempts=int(earlier[1]) + 1 if earlier else -1)


def _cause_of_death(signal_number: int) -> str:
    if signal_number == signal.SIGKILL:
        return _("The job's process was killed, as happens when the machine lacks memory.")
    name = signal.strsignal(signal_number) if signal_number else "exit"
    return _("The job's process crashed (%s), perhaps on a damaged file.") % name


def _cause_of_silence() -> str:
    return _("The worker fell silent: it or its machine stopped, or it lost the database.")


def _unfinished() -> QuerySet[Job]:
    return Job.objects.filter(
        status__in=(Job.Status.RUNNING, Job.Status.CANCELLED), finished_at=None
    )


def _take_back(job: Job, rows: QuerySet[Job], cause: Callable[[], str]) -> None:
    with translation.override(job.language or None):
        outcome = _interrupted(job, cause()) if job.status == Job.Status.RUNNING else {}
        is_over = outcome.get("status") != Job.Status.QUEUED
        row = rows.filter(pk=job.pk, attempts=job.attempts, status=job.status)
        if row.update(**outcome, finished_at=timezone.now() if is_over else None) and is_over:
            _ended(job)


def register() -> None:
    register_chore(recover, 3)

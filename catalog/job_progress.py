"""A running job's progress, log and heartbeat, written to its row."""

import logging
import threading
import time
from typing import Any, Self

from django.db import DatabaseError, InterfaceError, connection
from django.db.models import QuerySet
from django.utils import timezone

from catalog.models import Job
from catalog.progress import Progress
from realscene_core.faults import is_passing
from realscene_core.text import storable

logger = logging.getLogger(__name__)

WRITE_SECONDS = 0.5
HEARTBEAT_SECONDS = 3
PATIENCE_SECONDS = 60
"""How long a job that has ended waits for the database, to say so."""
MAX_LOG_CHARACTERS = 200_000


class Cancelled(BaseException):
    """The job was cancelled, or given to another worker. `except Exception` lets it through."""


class JobProgress(Progress):
    def __init__(self, job: Job, echo: Progress) -> None:
        self.job, self.echo = job, echo
        self.share, self.message, self.text = 0.0, "", job.log
        self._written = 0.0
        self._owner = threading.get_ident()
        self._stopped = threading.Event()

    @property
    def _row(self) -> QuerySet[Job]:
        """Empty once another attempt owns the job."""
        return Job.objects.filter(pk=self.job.pk, attempts=self.job.attempts, finished_at=None)

    def __enter__(self) -> Self:
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopped.set()

    def _beat(self) -> None:
        """Long calls into GDAL report nothing, and must not look like a dead worker."""
        while not self._stopped.wait(HEARTBEAT_SECONDS):
            try:
                self._row.update(heartbeat_at=timezone.now(), progress=self.share)
            except (DatabaseError, InterfaceError):
                continue
            finally:
                connection.close()

    def advance(self, share: float, message: str = "") -> None:
        self.share, self.message = min(max(share, 0), 1), message or self.message
        self.echo.advance(self.share, message)
        if time.monotonic() - self._written > WRITE_SECONDS:
            self._write()

    def log(self, line: str) -> None:
        self.echo.log(line)
        self._note(line)
        self.advance(self.share)

    def _note(self, line: str) -> None:
        stamped = f"{timezone.localtime():%H:%M:%S} {storable(line)}\n"
        self.text = (self.text + stamped)[-MAX_LOG_CHARACTERS:]

    def _write(self) -> None:
        if threading.get_ident() != self._owner:
            return
        running = self._row.filter(status=Job.Status.RUNNING)
        now = timezone.now()
        try:
            is_ours = running.update(
                progress=self.share, message=storable(self.message), log=self.text, heartbeat_at=now
            )
        except (DatabaseError, InterfaceError) as error:
            # The next report holds all that this one did.
            _outlast(error)
            is_ours = True
        self._written = time.monotonic()
        if not is_ours:
            raise Cancelled

    def close(self, outcome: dict[str, Any]) -> bool:
        """Store how the job ended; False if it is no longer ours."""
        outcome["message"] = storable(outcome["message"])
        if outcome["message"]:
            self._note(outcome["message"])
        ours = self._row.exclude(status=Job.Status.QUEUED)
        is_over = outcome["status"] != Job.Status.QUEUED
        if not is_over:
            # A job that was cancelled meanwhile must not be queued again.
            ours = ours.filter(status=Job.Status.RUNNING)
        give_up = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                finished_at = timezone.now() if is_over else None
                return bool(ours.update(**outcome, log=self.text, finished_at=finished_at))
            except (DatabaseError, InterfaceError) as error:
                if time.monotonic() > give_up:
                    raise
                _outlast(error)
                time.sleep(WRITE_SECONDS)


def _outlast(error: Exception) -> None:
    """Get ready to ask the database again, or raise if that cannot help."""
    # A transaction that is lost with its connection would be rolled back without a word.
    if not is_passing(error) or connection.needs_rollback:
        raise error
    logger.warning("A job's progress was not stored: %s", error)
    if not connection.in_atomic_block and connection.vendor != "sqlite":
        connection.close()

"""Run slow work on a few threads of its own, so that it never queues in front of fast work.

These threads live as long as the process, so what they keep open (rasters, transformers) is reused.
"""

import contextvars
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from django.conf import settings
from django.db import connection
from django.db.backends.signals import connection_created
from django.dispatch import receiver
from django.utils import translation
from django.utils.translation import gettext as _

from realscene_core.errors import TooSlow, Unavailable

STREAMS = 128
"""Downloads that a web process sends at a time. Each holds a request thread while it lasts."""
HTTP_THREADS = 160 + STREAMS
"""Request threads in a web process: more than all lanes and streams together can hold."""

Result = TypeVar("Result")


class _ThreadState(threading.local):
    in_lane = False
    holds_connection = False


_thread = _ThreadState()
_deadline = contextvars.ContextVar[float | None]("deadline", default=None)


def deadline() -> float:
    """When the work in this lane must end, by `time.monotonic()`. Elsewhere it counts from now."""
    return _deadline.get() or time.monotonic() + float(settings.QUERY_SECONDS)


def check_time(until: float | None = None) -> None:
    if time.monotonic() > (until or deadline()):
        raise TooSlow


@receiver(connection_created)
def _note_connection(connection: Any, **kwargs: Any) -> None:
    _thread.holds_connection = connection.vendor != "sqlite"


def release_connection() -> None:
    """Give this thread's pooled database connection back, if it took one."""
    if _thread.holds_connection and not connection.in_atomic_block:
        _thread.holds_connection = False
        connection.close()


class Lane:
    def __init__(self, name: str, threads: int, capacity: int) -> None:
        self.name, self.threads, self.capacity = name, threads, capacity
        self._reset()
        os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._executor = ThreadPoolExecutor(self.threads, thread_name_prefix=self.name)
        self._places = threading.Semaphore(self.capacity)

    def run(self, work: Callable[[], Result]) -> Result:
        """Do `work` in this lane and wait for it; a full lane is a 503."""
        if _thread.in_lane:
            return work()
        # Django keeps the language with the thread, and not in the context.
        task = partial(contextvars.copy_context().run, _enter, work, translation.get_language())
        # Another thread could not see this one's open transaction.
        if connection.in_atomic_block:
            return task()
        if not self._places.acquire(blocking=False):
            raise Unavailable(_("The server is busy. Try again shortly."))
        release_connection()
        try:
            return self._executor.submit(task).result()
        finally:
            self._places.release()


def _enter(work: Callable[[], Result], language: str | None) -> Result:
    _thread.in_lane = True
    _deadline.set(deadline())
    # Both end with the copy of the context.
    translation.activate(language or settings.LANGUAGE_CODE)
    try:
        return work()
    finally:
        _thread.in_lane = False
        release_connection()


rendering = Lane("render", threads=3, capacity=72)
querying = Lane("query", threads=4, capacity=36)

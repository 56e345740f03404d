"""One RQ worker on the queues named as arguments. The supervisor starts and restarts it."""

import logging
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

from django.db import InterfaceError, OperationalError, connections
from redis import RedisError
from rq import Worker

from realscene_site.cli import set_up
from realscene_site.logs import request_id

WATCH_SECONDS = 2


@contextmanager
def _using_database() -> Iterator[None]:
    """The supervisor makes up for what fails here. A forked job must not inherit a connection."""
    try:
        yield
    except Exception:
        logging.getLogger(__name__).exception("A job's state could not be read or stored")
    finally:
        connections.close_all()


class SiteWorker(Worker):
    def main_work_horse(self, *args: Any, **kwargs: Any) -> None:
        from realscene_site.supervisor import end_with_parent

        end_with_parent(signal.SIGKILL)
        # Requests come first on a small machine.
        os.nice(5)
        super().main_work_horse(*args, **kwargs)

    def request_stop(self, signum: int, frame: FrameType | None) -> None:
        """Stop now. A job can take hours, and an interrupted one runs again."""
        from catalog import jobs

        if self.horse_pid:
            os.kill(self.horse_pid, signal.SIGKILL)
            self.kill_horse()
            jobs.hand_back(self.running_job_id)
        os._exit(0)

    def execute_job(self, job: Any, queue: Any) -> None:
        self.running_job_id = job.args[0]
        self.was_cancelled = False
        request_id.set(f"job-{self.running_job_id}")
        super().execute_job(job, queue)

    def maintain_heartbeats(self, job: Any, *args: Any, **kwargs: Any) -> None:
        """A job that is deep in a library can neither show that it lives nor stop if cancelled."""
        from catalog import jobs

        if self.was_cancelled:
            self.kill_horse()
        with _using_database(), suppress(OperationalError, InterfaceError):
            self.was_cancelled = jobs.is_cancelled(self.running_job_id)
            jobs.note_life(self.running_job_id, job.id)
        with suppress(RedisError):
            super().maintain_heartbeats(job, *args, **kwargs)

    def handle_work_horse_killed(self, job: Any, retpid: Any, ret_val: Any, rusage: Any) -> None:
        from catalog import jobs

        with _using_database():
            jobs.note_death(self.running_job_id, job.id, os.WTERMSIG(ret_val or 0))


def main() -> None:
    set_up()
    import django_rq

    queues = [django_rq.get_queue(name) for name in sys.argv[1:]]
    while True:
        # A forked job must not inherit a connection.
        connections.close_all()
        with suppress(RedisError):
            server = queues[0].connection
            worker = SiteWorker(queues, connection=server, job_monitoring_interval=WATCH_SECONDS)
            worker.work(logging_level="WARNING")
        time.sleep(0.3)


if __name__ == "__main__":
    main()

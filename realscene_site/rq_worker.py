"""One RQ worker on the queues named as arguments. The supervisor starts and restarts it."""

import os
import signal
import sys
import time
from contextlib import suppress
from types import FrameType
from typing import Any

from redis import RedisError
from rq import Worker

from realscene_site.cli import set_up
from realscene_site.logs import request_id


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
        request_id.set(f"job-{self.running_job_id}")
        super().execute_job(job, queue)


def main() -> None:
    set_up()
    import django_rq
    from django.db import connections

    queues = [django_rq.get_queue(name) for name in sys.argv[1:]]
    while True:
        # A forked job must not inherit a connection.
        connections.close_all()
        with suppress(RedisError):
            SiteWorker(queues, connection=queues[0].connection).work(logging_level="WARNING")
        time.sleep(0.3)


if __name__ == "__main__":
    main()

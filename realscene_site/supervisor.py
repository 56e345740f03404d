"""Keep the site's processes running, do the chores, and stop everything together."""

import ctypes
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

from catalog import chores

logger = logging.getLogger(__name__)

STOP_SECONDS = 10
_MAX_DELAY = 10
_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def end_with_parent(number: int = signal.SIGTERM) -> None:
    """Have Linux signal this process when its parent dies, even by SIGKILL."""
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, number)


@dataclass
class Child:
    name: str
    command: list[str]
    environment: dict[str, str] = field(default_factory=dict)
    stops_last: bool = False
    process: subprocess.Popen[bytes] | None = None
    started: float = 0
    delay: float = 0.25

    def keep_running(self) -> None:
        now = time.monotonic()
        if self.process and self.process.poll() is None:
            return
        if self.process:
            logger.warning("%s ended with status %s", self.name, self.process.returncode)
            self.signal_group(signal.SIGKILL)
            soon = now - self.started < 30
            self.delay = min(self.delay * 2, _MAX_DELAY) if soon else 0.25
            self.process, self.started = None, now
        if now - self.started >= self.delay or not self.started:
            # In a session of its own, Ctrl-C reaches only us, and we stop things in order.
            self.process = subprocess.Popen(
                self.command,
                env=os.environ | self.environment,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
                preexec_fn=end_with_parent,
            )
            self.started = now

    def signal_group(self, number: int) -> None:
        if self.process:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, number)


class Supervisor:
    def __init__(self, children: list[Child]) -> None:
        self.children = children
        self.stopping = threading.Event()

    def run(self) -> None:
        """Returns after SIGINT, SIGTERM or SIGHUP, when every child has ended."""
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, lambda *_: self.stopping.set())
        for chore in chores.chores:
            threading.Thread(target=self._repeat, args=(chore,), daemon=True).start()
        try:
            while not self.stopping.is_set():
                for child in self.children:
                    child.keep_running()
                time.sleep(0.1)
        finally:
            self.stopping.set()
            _stop([child for child in self.children if not child.stops_last])
            _stop([child for child in self.children if child.stops_last])

    def _repeat(self, chore: chores.Chore) -> None:
        """Each chore has a thread, so that a slow one delays no other."""
        while not self.stopping.wait(1):
            chores.run_if_due(chore)


def _stop(children: list[Child]) -> None:
    deadline = time.monotonic() + STOP_SECONDS
    for child in children:
        if child.process:
            child.process.terminate()
    for child in children:
        if child.process:
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(max(deadline - time.monotonic(), 0))
            child.signal_group(signal.SIGKILL)
            child.process.wait()

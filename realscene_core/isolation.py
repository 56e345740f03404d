"""Call a function in a process of its own, since native code can be stopped in no other way.

The function, its arguments and its result travel by pickle, and it runs without Django's settings.
A web process has too many threads to fork, so helpers are started afresh, and one is kept.
"""

import os
import pickle
import resource
import select
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from realscene_core import resources

Result = TypeVar("Result")

_WATCH_SECONDS = 0.25
# A helper that has grown past this ends, to give its memory back.
_KEPT_BYTES = 300 << 20


class HelperDied(Exception):
    """The function crashed its process, or that was killed."""

    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.signal_number = max(-status, 0)


class _Helper:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [*resources.PYTHON, __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": resources.python_path()},
        )

    def ask(self, order: object, watch: Callable[[], object]) -> Any:
        orders, answers = self.process.stdin, self.process.stdout
        assert orders and answers
        ready = select.poll()
        ready.register(answers, select.POLLIN)
        with suppress(BrokenPipeError):
            pickle.dump(order, orders)
            orders.flush()
        while not ready.poll(_WATCH_SECONDS * 1000):
            watch()
        try:
            return pickle.load(answers)
        except (EOFError, pickle.UnpicklingError):
            raise HelperDied(self.process.wait()) from None

    def end(self) -> None:
        self.process.kill()
        with suppress(BrokenPipeError), self.process:
            pass


_idle: list[_Helper] = []
os.register_at_fork(after_in_child=_idle.clear)


def call(
    function: Callable[..., Result],
    *arguments: Any,
    watch: Callable[[], object],
    max_bytes: int | None = None,
) -> Result:
    """`watch` is called a few times a second, and whatever it raises ends the work at once.

    Past `max_bytes`, the function's allocations fail.
    """
    helper, is_fit = _take(), False
    try:
        result, error, is_fit = helper.ask((function, arguments, max_bytes), watch)
    finally:
        if is_fit and not _idle:
            _idle.append(helper)
        else:
            helper.end()
    if error:
        raise error
    value: Result = result
    return value


def _take() -> _Helper:
    with suppress(IndexError):
        if (helper := _idle.pop()).process.poll() is None:
            return helper
        helper.end()
    return _Helper()


def _memory() -> tuple[int, int]:
    """The bytes that this process has mapped, and those that it holds."""
    mapped, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
    return mapped * resource.getpagesize(), resident * resource.getpagesize()


def _end_with_caller() -> None:
    """The pipe of orders closes when the caller dies, even by SIGKILL."""
    closed = select.poll()
    closed.register(sys.stdin, select.POLLHUP)
    closed.poll()
    os._exit(0)


def _serve() -> None:
    # Ctrl-C is the caller's to handle, and what libraries print must not mix with the answers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    threading.Thread(target=_end_with_caller, daemon=True).start()
    inherited = resource.getrlimit(resource.RLIMIT_AS)
    while True:
        function, arguments, max_bytes = pickle.load(sys.stdin.buffer)
        result = error = None
        try:
            if max_bytes and not 0 <= inherited[0] <= _memory()[0] + max_bytes:
                resource.setrlimit(resource.RLIMIT_AS, (_memory()[0] + max_bytes, inherited[1]))
            result = function(*arguments)
        except Exception as raised:
            error = raised.with_traceback(None)
        resource.setrlimit(resource.RLIMIT_AS, inherited)
        pickle.dump((result, error, not error and _memory()[1] < _KEPT_BYTES), answers)
        answers.flush()


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):
        _serve()

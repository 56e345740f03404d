"""Work through a plan's blocks, in this process or in several."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from django.db import connection
from django.utils.translation import gettext as _

from catalog.progress import Progress
from realscene_core.errors import RealsceneError
from realscene_core.grids import Tile
from tiles.seeding.plan import Plan

Result = TypeVar("Result")

_BLOCKS_AHEAD = 4
# Set before the processes fork, since a plan holds open files and cannot be sent to them.
_shared: tuple[Plan, Callable[[Plan, Tile], Any]]


def each_tile(
    plan: Plan,
    blocks: range,
    work: Callable[[Plan, Tile], Result],
    progress: Progress,
    processes: int = 1,
) -> Iterator[Result]:
    """What `work` returns for each tile of the blocks, in their order."""
    if processes > 1 and len(blocks) > 1:
        results: Iterator[Any] = _in_processes(plan, blocks, work, min(processes, len(blocks)))
    else:
        results = ((work(plan, tile) for tile in plan.block(number)) for number in blocks)
    count = 0
    for done, block in enumerate(results):
        for result in block:
            count += 1
            progress.advance(done / len(blocks), _("%s tiles") % f"{count:,}")
            yield result
        progress.advance((done + 1) / len(blocks))


def _in_processes(
    plan: Plan, blocks: range, work: Callable[[Plan, Tile], Result], processes: int
) -> Iterator[list[Result]]:
    global _shared
    _shared = plan, work
    # Each process needs a database connection of its own.
    connection.close()
    getattr(connection, "close_pool", lambda: None)()
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _follow_parent)
    waiting: deque[Future[list[Result]]] = deque()
    try:
        for number in blocks:
            waiting.append(pool.submit(_work_on, number))
            if len(waiting) > _BLOCKS_AHEAD * processes:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    except BrokenProcessPool:
        raise RealsceneError(_("A process was killed. It may lack memory; use fewer.")) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


def _work_on(number: int) -> list[Any]:
    plan, work = _shared
    try:
        return [work(plan, tile) for tile in plan.block(number)]
    except RealsceneError as error:
        # Subclasses with other arguments would not survive the way back.
        raise RealsceneError(error.message) from None

"""Work that the supervising process repeats. Several nodes may run a chore at once."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from django.db import connection

from realscene_core.faults import fault_of

logger = logging.getLogger(__name__)


@dataclass
class Chore:
    work: Callable[[], object]
    seconds: float
    due: float = 0


chores: list[Chore] = []


def register_chore(work: Callable[[], object], seconds: float) -> None:
    chores.append(Chore(work, seconds))


def run_if_due(chore: Chore) -> None:
    if time.monotonic() < chore.due:
        return
    try:
        chore.work()
    except Exception as error:
        if fault := fault_of(error):
            logger.warning("%s: %s", fault.value, error)
        else:
            logger.exception("The chore %s failed", chore.work.__name__)
    finally:
        connection.close()
        chore.due = time.monotonic() + chore.seconds

"""What the `realscene` commands share."""

import os
import sys
import time
from pathlib import Path
from typing import Any, TextIO

from django.conf import settings
from django.core.management import call_command
from django.core.management.base import BaseCommand, CommandError
from django.db import InterfaceError, OperationalError, connection
from django.db.migrations.executor import MigrationExecutor
from django.utils import translation
from django.utils.translation import gettext as _

from catalog import storage
from catalog.georeferencing.fields import CONFIDENTIAL_FILES
from catalog.models import Job
from catalog.progress import Progress
from realscene_core.errors import RealsceneError
from realscene_core.faults import Fault, fault_of
from realscene_core.files import locked


class Command(BaseCommand):
    """Migrates a fresh data directory first, uses the shell's language, reports our errors."""

    requires_system_checks = ()
    migrates = True

    def execute(self, *args: Any, **options: Any) -> Any:
        with translation.override(settings.CONSOLE_LANGUAGE):
            try:
                if self.migrates:
                    migrate()
                return super().execute(*args, **options)
            except RealsceneError as error:
                raise CommandError(error.message) from error
            except (OperationalError, InterfaceError) as error:
                if fault_of(error) == Fault.DATABASE_DOWN:
                    raise CommandError(_("The database is not available: %s") % error) from error
                raise CommandError(_("The database reports: %s") % error) from error
            except OSError as error:
                raise CommandError(str(error)) from error


def migrate() -> None:
    """One process at a time, since several may start together."""
    with locked(settings.DATA_DIR / "migrate.lock"):
        executor = MigrationExecutor(connection)
        if executor.migration_plan(executor.loader.graph.leaf_nodes()):
            call_command("migrate", interactive=False, verbosity=0, skip_checks=True)


def require_success(job: Job) -> Job:
    if job.status != Job.Status.DONE:
        raise CommandError(job.message)
    return job


def pairs(option: str, values: list[str]) -> dict[str, str]:
    """Read repeated NAME=VALUE arguments."""
    for value in values:
        if "=" not in value:
            raise CommandError(_("%s takes NAME=VALUE.") % option)
    return {name.strip(): rest for name, _equals, rest in (v.partition("=") for v in values)}


def options_of(values: list[str]) -> dict[str, str]:
    """Read repeated --option arguments. A confidential file is found from the current folder."""
    options = pairs("--option", values)
    for name in filter(options.get, CONFIDENTIAL_FILES):
        options[name] = storage.reference(Path(os.path.abspath(os.path.expanduser(options[name]))))
    return options


class ConsoleProgress(Progress):
    """One changing line on a terminal; elsewhere a line every few seconds."""

    def __init__(self, stream: TextIO | None = None) -> None:
        self.stream = stream or sys.stderr
        self.live = self.stream.isatty()
        self.message = ""
        self.shown = time.monotonic()

    def advance(self, share: float, message: str = "") -> None:
        self.message = message or self.message
        if time.monotonic() - self.shown > (0.1 if self.live else 3):
            self.shown = time.monotonic()
            self._show(f"{share:4.0%} {self.message}", "\r" if self.live else "\n")

    def log(self, line: str) -> None:
        self._show(line, "\n")

    def clear(self) -> None:
        if self.live:
            self._show("", "")

    def _show(self, line: str, end: str) -> None:
        print("\x1b[K" * self.live + line, end=end, file=self.stream, flush=True)

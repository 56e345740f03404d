from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _

from catalog import console
from realscene_site.backup.restoring import restore


class Command(console.Command):
    help = "Fill a new data directory and database from a backup, on SQLite or PostgreSQL."
    migrates = False

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path, metavar="FILE")

    def handle(self, *, file: Path, **args: Any) -> None:
        progress = console.ConsoleProgress()
        missing = restore(file, progress)
        progress.clear()
        for path in missing:
            self.stderr.write(_("A layer reads this path, which is missing here: %s") % path)
        self.stdout.write(_("The site is restored."))

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError
from django.utils.translation import gettext as _

from catalog import console
from realscene_site.backup.writing import write


class Command(console.Command):
    help = "Write the database and the data directory into one ZIP file. The site may be running."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path, metavar="FILE")

    def handle(self, *, file: Path, **args: Any) -> None:
        if file.is_dir():
            raise CommandError(_("%s is a folder. Name the file to write.") % file)
        progress = console.ConsoleProgress()
        outside = write(file.absolute(), progress)
        progress.clear()
        for path in outside:
            self.stderr.write(_("Not in the backup, since it is read in place: %s") % path)
        self.stdout.write(str(file))

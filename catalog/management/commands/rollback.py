from argparse import ArgumentParser
from datetime import datetime
from typing import Any

from django.utils import timezone
from django.utils.translation import gettext as _

from catalog import console
from catalog.changes import rollback


class Command(console.Command):
    help = "Bring back the data that a layer had before its last change. Twice undoes it."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", metavar="LAYER")
        parser.add_argument(
            "--change", type=int, metavar="NUMBER", help="the data from before this one of --list"
        )
        instead = parser.add_mutually_exclusive_group().add_argument
        instead("--list", action="store_true", help="show the layer's history")
        instead("--discard", action="store_true", help="remove the data that is kept, for good")

    def handle(self, name: str, change: int | None, **args: Any) -> None:
        if args["list"]:
            self._list(name, change)
        elif args["discard"]:
            console.require_success(rollback.discard(name, change, echo=console.ConsoleProgress()))
            self.stdout.write(_("The previous data is discarded."))
        else:
            outcome = rollback.roll_back(name, change)
            names = {"name": name, "dataset": outcome.comparison.new.name}
            self.stdout.write(_("%(name)s serves its earlier data (%(dataset)s) again.") % names)
            for row in outcome.comparison.differences():
                self.stdout.write(f"  {row}")
            for warning in outcome.warnings:
                self.stderr.write(_("Warning: %s") % warning)

    def _list(self, name: str, number: int | None) -> None:
        entries = rollback.entries(name, number)
        for entry in entries:
            change = entry.change
            words = [f"#{change.pk}", _local(change.time), change.actor or _("Command line")]
            words += [change.get_action_display(), f"{change.old['name']} → {change.new['name']}"]
            if entry.kept_until:
                words.append(_("Kept until %(time)s") % {"time": _local(entry.kept_until)})
            self.stdout.write("  ".join(words))
            for row in entry.comparison.differences():
                self.stdout.write(f"  {row}")
        if not entries:
            self.stdout.write(_("The data of %s has never been replaced.") % name)


def _local(time: datetime) -> str:
    return f"{timezone.localtime(time):%Y-%m-%d %H:%M}"

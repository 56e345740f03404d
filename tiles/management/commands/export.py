from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError
from django.utils.translation import gettext as _

from catalog.models import AuditEntry
from tiles.seeding import console, export, seed


class Command(console.Command):
    help = "Write a layer as MBTiles: vector tiles where it has them, else pictures."
    service_types = export.EXPORTED_TYPES

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("file", type=Path, metavar="FILE", help="such as wuhan.mbtiles")
        parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")

    def handle(self, *, file: Path, **args: Any) -> None:
        layer, processes = self.layers(args)[0], self.processes(args)
        if file.is_dir() or (file.exists() and not args["overwrite"]):
            raise CommandError(_("%s exists. Name another file, or give --overwrite.") % file)
        plan = export.plan_for(layer, self.order(args))
        self.stdout.write(f"{layer} {plan.levels[0]}-{plan.levels[-1]}: {seed.estimate(plan)}")
        self.stdout.flush()
        if not args["estimate"]:
            count = export.export(plan, file, self.progress, processes)
            AuditEntry.record("tiles.export", layer, tiles=count)
            self.progress.clear()
            self.stdout.write(_("%(file)s has %(count)d tiles.") % {"file": file, "count": count})

from argparse import ArgumentParser
from typing import Any

from django.core.management.base import CommandError
from django.utils.translation import gettext as _

from catalog.models import AuditEntry, Layer
from tiles import cache
from tiles.models import TileRun
from tiles.seeding import console, jobs, seed
from tiles.seeding.plan import TILED_TYPES


class Command(console.Command):
    help = "Make a layer's tiles ahead of requests. Run again, it goes on where it stopped."
    service_types = TILED_TYPES

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        add = parser.add_argument
        add("--queue", action="store_true", help="leave the work to the site's workers")
        add("--clear", action="store_true", help="remove all the layer's cached tiles instead")

    def handle(self, **args: Any) -> None:
        layers, order, processes = self.layers(args), self.order(args), self.processes(args)
        if args["clear"]:
            self._clear(layers, bool(order) or args["estimate"])
            return
        plans = [jobs.checked_plan(layer, TileRun.Action.SEED, order) for layer in layers]
        for layer, plan in zip(layers, plans, strict=True):
            estimate = seed.estimate(plan)
            self.stdout.write(f"{layer} {plan.levels[0]}-{plan.levels[-1]}: {estimate}")
            self.stdout.flush()
            if estimate.cache_warning:
                self.progress.log(estimate.cache_warning)
            if args["estimate"]:
                continue
            if args["queue"]:
                jobs.start(layer, TileRun.Action.SEED, order, workers=processes)
                self.stdout.write(_("Queued. The admin shows its progress."))
            else:
                AuditEntry.record("tiles.seed", layer, tiles=plan.tile_count)
                counts = seed.seed(plan, range(plan.block_count), self.progress, processes)
                self.progress.clear()
                self.stdout.write(seed.summary(counts))

    def _clear(self, layers: list[Layer], is_narrowed: bool) -> None:
        if is_narrowed:
            raise CommandError(_("--clear removes all of a layer's tiles, and takes only --type."))
        for layer in layers:
            jobs.clear_cache(layer)
            self.stdout.write(_("The cached tiles of %s were cleared.") % layer)
        cache.drop_outdated()

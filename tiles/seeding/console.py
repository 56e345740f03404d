"""What `realscene seed` and `realscene export` share."""

import os
import signal
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError
from django.utils.translation import gettext as _

from catalog import console
from catalog.models import Layer
from realscene_core import text
from realscene_core.errors import excerpt
from tiles.seeding.jobs import MAX_WORKERS

_TYPE_OF_FORMAT = {"mvt": "WVTS", "pbf": "WVTS", "terrain": "WTTS"}


class Command(console.Command):
    service_types: tuple[str, ...]

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("layer", metavar="LAYER")
        add("--type", type=str.upper, choices=self.service_types, help="where a name has several")
        add("--zoom", metavar="A-B", help="levels, such as 10-16 (default: all that hold detail)")
        area = parser.add_mutually_exclusive_group().add_argument
        area("--bbox", metavar="W,S,E,N", help="in degrees; write --bbox=-74,… before a minus")
        area("--area", type=Path, metavar="FILE", help="a GeoJSON file in degrees")
        add("--grid", metavar="NAME", help="tile matrix set (default: the layer's)")
        add("--format", help="png, jpg, webp, mvt or pbf (default: the layer's)")
        add("--style", help="one of the layer's styles")
        add("--param", action="append", default=[], metavar="NAME=VALUE", help="such as time=2023")
        add("--processes", type=int, default=os.cpu_count(), metavar="N", help="default: all cores")
        add("--estimate", action="store_true", help="only count the tiles")

    def execute(self, *args: Any, **options: Any) -> Any:
        self.progress = console.ConsoleProgress()
        try:
            return super().execute(*args, **options)
        except KeyboardInterrupt:
            raise SystemExit(128 + signal.SIGINT) from None
        finally:
            self.progress.clear()

    def layers(self, args: dict[str, Any]) -> list[Layer]:
        """Those of the name that the options suit, in the order of `service_types`."""
        wanted = args["type"]
        if not wanted and (args["format"] or args["style"]):
            wanted = _TYPE_OF_FORMAT.get((args["format"] or "").lower(), "WMTS")
        named = {layer.service_type: layer for layer in Layer.objects.filter(name=args["layer"])}
        types = [wanted] if wanted in self.service_types else self.service_types
        if found := [named[each] for each in types if each in named]:
            return found
        message = _("There is no %(types)s layer called %(name)s.")
        raise CommandError(message % {"types": "/".join(types), "name": excerpt(args["layer"])})

    def order(self, args: dict[str, Any]) -> dict[str, Any]:
        try:
            area = args["area"] and text.load_json(args["area"].read_bytes(), args["area"].name)
        except OSError as error:
            raise CommandError(f"{args['area']}: {error.strerror}") from None
        given = {name: args[name] for name in ("zoom", "format", "style")}
        given |= {"tileMatrixSet": args["grid"], "area": args["bbox"] if area is None else area}
        stated = {name: value for name, value in given.items() if value is not None}
        return console.pairs("--param", args["param"]) | stated

    def processes(self, args: dict[str, Any]) -> int:
        if args["processes"] < 1:
            raise CommandError(_("--processes must be 1 or more."))
        return int(min(args["processes"], MAX_WORKERS))

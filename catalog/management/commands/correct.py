from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError
from django.utils.translation import gettext as _

from catalog import console, storage
from catalog.changes import correcting
from catalog.changes.correcting import Correction
from catalog.models import Layer
from catalog.survey import showing
from realscene_core.dictionaries import DATA_TYPE_NAMES
from realscene_core.errors import excerpt


class Command(console.Command):
    help = (
        "Read a layer's source files again with other options. The rest stay as they are, and an "
        "empty value clears one. `publish PATH --replace` does the same from a path that you give."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("name", metavar="LAYER")
        add("--data-type", type=str.lower, choices=DATA_TYPE_NAMES, help="such as dsm for a dem")
        add("--crs", help="the coordinate system that the data is really in")
        add("--encoding", metavar="NAME", help="text encoding of attributes, such as GBK")
        add("--class-id", metavar="CODE", help="class of entities that have none")
        add("--field", action="append", default=[], metavar="ROLE=COLUMN", help="map a column")
        add("--relations", metavar="FILE", help="a CSV or XLSX table of relations")
        add("--option", action="append", default=[], metavar="NAME=VALUE", help="such as nodata=0")
        add("--type", default="", help="a service type, if the name has several datasets")
        add("--confirm", action="store_true", help="even if edits made since are lost")

    def handle(self, **args: Any) -> None:
        data_type = DATA_TYPE_NAMES.get(args["data_type"], "")
        correction = Correction(data_type, _options(args), args["confirm"])
        layer, progress = _layer(args["name"], args["type"].upper()), console.ConsoleProgress()
        try:
            job = console.require_success(correcting.start(layer, correction, echo=progress))
        finally:
            progress.clear()
        layers = list(Layer.objects.filter(pk__in=job.result["layers"]))
        for line in showing.placing_lines(layers[0].dataset.facts):
            progress.log(line)
        for each in layers:
            self.stdout.write(_("%s is corrected.") % each)


def _layer(name: str, service_type: str) -> Layer:
    layers = [
        each for each in Layer.objects.filter(name=name) if service_type in ("", each.service_type)
    ]
    if not layers:
        raise CommandError(_("There is no layer %s.") % excerpt(f"{name} {service_type}".strip()))
    layers = [layer for layer in layers if layer.published] or layers
    if len({layer.dataset_id for layer in layers}) > 1:
        listed = ", ".join(f"{layer.service_type} ({layer.dataset})" for layer in layers)
        raise CommandError(_("This name has several datasets. Choose with --type: %s.") % listed)
    return layers[0]


def _options(args: dict[str, Any]) -> dict[str, Any]:
    options = console.options_of(args["option"])
    for role, column in console.pairs("--field", args["field"]).items():
        options[f"field_{role}"] = column
    if args["relations"]:
        args["relations"] = storage.reference(Path(args["relations"]))
    flags = ("crs", "encoding", "class_id", "relations")
    return options | {name: args[name] for name in flags if args[name] is not None}

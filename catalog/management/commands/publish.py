from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.conf import settings
from django.utils.translation import gettext as _

from catalog import cleanup, console, inspection, publishing, storage
from catalog.addresses import Addresses
from catalog.models import Dataset, Layer
from catalog.publishing import Publication
from realscene_core.dictionaries import DATA_TYPE_NAMES


class Command(console.Command):
    help = "Publish files or folders as a layer, and print its URLs."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("paths", nargs="+", type=Path, metavar="PATH", help="files, folders or ZIPs")
        add("--name", required=True, metavar="LAYER", help="the layer's name in URLs")
        add("--service", default="", metavar="ID", help="service identifier (default: default)")
        add("--public", action="store_true", default=None, help="needs no token")
        add("--replace", action="store_true", help="give an existing layer this data")
        add("--data-type", type=str.lower, choices=DATA_TYPE_NAMES, help="default: detected")
        add("--types", default="", help="service types, such as wmts,wms (default: all that fit)")
        add("--crs", help="for data with no coordinate system, or a wrong one")
        add("--encoding", metavar="NAME", help="text encoding of attributes, such as GBK")
        add("--class-id", metavar="CODE", help="class of entities that have none")
        add("--field", action="append", default=[], metavar="ROLE=COLUMN", help="map a column")
        add("--relations", metavar="FILE", help="a CSV or XLSX table of relations")
        add("--option", action="append", default=[], metavar="NAME=VALUE", help="a format's option")
        add("--style", action="append", default=[], metavar="NAME=VALUE", help="a style setting")
        for name in ("title", "abstract", "provider", "contact"):
            add(f"--{name}", default="")

    def handle(self, **args: Any) -> None:
        publication = Publication(
            service_types=[code for code in args["types"].split(",") if code.strip()],
            style=console.pairs("--style", args["style"]),
            **{name: args[name] for name in ("name", "service", "public", "replace")},
            **{name: args[name] for name in ("title", "abstract", "provider", "contact")},
        )
        publishing.check_names(publication)
        cleanup.sweep()
        draft = Dataset(
            data_type=DATA_TYPE_NAMES.get(args["data_type"], ""), options=_options(args)
        )
        dataset = inspection.select(draft, args["paths"])
        progress = console.ConsoleProgress()
        try:
            console.require_success(inspection.start(dataset, echo=progress))
            dataset.refresh_from_db()
            job = console.require_success(publishing.start(dataset, publication, echo=progress))
        finally:
            progress.clear()
            dataset.refresh_from_db()
            if dataset.status == Dataset.Status.DRAFT:
                cleanup.remove(dataset)
        self._print_links(list(Layer.objects.filter(pk__in=job.result["layers"])))

    def _print_links(self, layers: list[Layer]) -> None:
        for layer in layers:
            self.stdout.write(str(layer))
            for link in layer.offering.links(layer, Addresses.of(layer, _site_url())):
                self.stdout.write(f"  {link.label}: {link.url}")
        if not all(layer.public for layer in layers):
            self.stdout.write(_("Callers need a token: realscene token create USER"))


def _options(args: dict[str, Any]) -> dict[str, Any]:
    options = console.pairs("--option", args["option"])
    for role, column in console.pairs("--field", args["field"]).items():
        options[f"field_{role}"] = column
    if args["relations"]:
        options["relations"] = storage.reference(Path(args["relations"]))
    return options | {name: args[name] for name in ("crs", "encoding", "class_id") if args[name]}


def _site_url() -> str:
    """`serve` notes its address in the data directory."""
    noted = settings.DATA_DIR / "address"
    return str(
        settings.PUBLIC_URL or (noted.read_text() if noted.exists() else "http://127.0.0.1:8090")
    )

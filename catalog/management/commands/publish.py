from argparse import ArgumentParser
from dataclasses import replace
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.management.base import CommandError
from django.utils.translation import gettext as _

from catalog import cleanup, console, deliveries, inspection, publishing, publishing_all, storage
from catalog.addresses import Addresses
from catalog.georeferencing import parameters
from catalog.models import Dataset, Layer
from catalog.publishing import Publication
from catalog.survey import choosing, dividing, plans, showing
from realscene_core.dictionaries import DATA_TYPE_NAMES


class Command(console.Command):
    help = "Publish files or folders as a layer, or with --all as many, and print their URLs."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("paths", nargs="+", type=Path, metavar="PATH", help="files, folders or archives")
        add("--name", metavar="LAYER", help="the layer's name in URLs; with --all, the group's")
        add("--all", action="store_true", help="publish every dataset that `inspect` lists")
        add("--skip", action="append", default=[], metavar="NAME", help="with --all: not this one")
        add("--prefix", default="", metavar="TEXT", help="with --all: put before each layer's name")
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
        _check_flags(args)
        publication = Publication(
            service_types=[code for code in args["types"].split(",") if code.strip()],
            style=console.pairs("--style", args["style"]),
            **{name: args[name] for name in ("name", "service", "public", "replace")},
            **{name: args[name] for name in ("title", "abstract", "provider", "contact")},
        )
        name = "all" if args["all"] else publication.name
        publishing.check_names(replace(publication, name=name))
        cleanup.sweep()
        if args["all"]:
            self._publish_all(publication, args)
        else:
            self._publish_one(publication, args)

    def _publish_one(self, publication: Publication, args: dict[str, Any]) -> None:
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
        for line in showing.placing_lines(dataset.facts):
            progress.log(line)
        self._print_links(job.result["layers"])
        self._mention_tokens(job.result["layers"])

    def _publish_all(self, common: Publication, args: dict[str, Any]) -> None:
        given, progress = _options(args), console.ConsoleProgress()
        parameters.of_options(given)
        owner = inspection.select(Dataset(options=given), args["paths"])
        try:
            survey = dividing.survey(owner, progress.part(0, 0.8))
            if not survey.claims:
                raise choosing.nothing_found(survey)
            plan = plans.make(survey, owner, progress.part(0.8, 1), given)
            data_type = DATA_TYPE_NAMES.get(args["data_type"], "")
            chosen = publishing_all.chosen(plan, data_type, args["skip"], args["prefix"])
            common.name = common.name or plan.name
            deliveries.check_names(chosen, common)
            publishing_all.check_settings(owner, chosen, given, common)
            outcomes = []
            for outcome in publishing_all.publish(owner, chosen, common, progress):
                progress.clear()
                self._print_links(outcome.layers)
                outcomes.append(outcome)
        except KeyboardInterrupt:
            raise CommandError(_("Cancelled.")) from None
        finally:
            progress.clear()
            cleanup.remove(owner)
        self._mention_tokens([layer for outcome in outcomes for layer in outcome.layers])
        for line in showing.unused_lines(plan):
            progress.log(line)
        for proposal in plan.datasets:
            if proposal not in chosen:
                progress.log(_("Passed over, as asked: %s") % proposal.name)
        failures = [f"{each.name}: {each.error}" for each in outcomes if each.error]
        counts = {"done": len(outcomes) - len(failures), "all": len(outcomes)}
        summary = _("Published %(done)d of %(all)d datasets.") % counts
        if failures or plan.faults:
            raise CommandError("\n".join([summary, *failures, *plan.faults]))
        progress.log(summary)

    def _print_links(self, ids: list[int]) -> None:
        for layer in Layer.objects.filter(pk__in=ids):
            self.stdout.write(str(layer))
            for link in layer.offering.links(layer, Addresses.of(layer, _site_url())):
                self.stdout.write(f"  {link.label}: {link.url}")

    def _mention_tokens(self, ids: list[int]) -> None:
        if Layer.objects.filter(pk__in=ids, public=False).exists():
            self.stdout.write(_("Callers need a token: realscene token create USER"))


def _check_flags(args: dict[str, Any]) -> None:
    if not args["all"] and args["name"] is None:
        raise CommandError(_("Give --name LAYER for one dataset, or --all for every one."))
    for flag in ("title", "relations") if args["all"] else ():
        if args[flag]:
            raise CommandError(_("--%s is for one dataset, and does not go with --all.") % flag)
    for flag in () if args["all"] else ("skip", "prefix"):
        if args[flag]:
            raise CommandError(_("--%s goes only with --all.") % flag)


def _options(args: dict[str, Any]) -> dict[str, Any]:
    options = console.options_of(args["option"])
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

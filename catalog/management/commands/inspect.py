from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import orjson

from catalog import console, inspection, publishing_all
from catalog.georeferencing import parameters
from catalog.publishing import Publication
from catalog.survey import dividing, plans, showing


class Command(console.Command):
    help = "List the datasets in files, folders or archives, and the files that are not used."
    migrates = False

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("paths", nargs="+", type=Path, metavar="PATH", help="files, folders or archives")
        add("--json", action="store_true", help="print the plan as JSON, with every file")
        add("--files", action="store_true", help="list every file")
        add("--crs", default="", help="for the datasets that have no coordinate system")
        add("--option", action="append", default=[], metavar="NAME=VALUE", help="as for publish")

    def handle(self, **args: Any) -> None:
        given = console.options_of(args["option"]) | ({"crs": args["crs"]} if args["crs"] else {})
        parameters.of_options(given)
        progress = console.ConsoleProgress()
        try:
            with inspection.looking_at(args["paths"]) as dataset:
                dataset.options = given
                survey = dividing.survey(dataset, progress.part(0, 0.8))
                plan = plans.make(survey, dataset, progress.part(0.8, 1), given)
                if args["option"]:
                    publishing_all.check_settings(dataset, plan.datasets, given, Publication(""))
        finally:
            progress.clear()
        if args["json"]:
            self.stdout.write(orjson.dumps(plan.to_json(), option=orjson.OPT_INDENT_2).decode())
        else:
            self.stdout.write("\n".join(showing.lines(plan, args["files"])).rstrip())

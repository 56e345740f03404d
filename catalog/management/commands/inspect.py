from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import orjson

from catalog import console, inspection
from catalog.survey import dividing, plans, showing
from realscene_core import crs


class Command(console.Command):
    help = "List the datasets in files, folders or archives, and the files that are not used."
    migrates = False

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("paths", nargs="+", type=Path, metavar="PATH", help="files, folders or archives")
        add("--json", action="store_true", help="print the plan as JSON, with every file")
        add("--files", action="store_true", help="list every file")
        add("--crs", default="", help="for the datasets that have no coordinate system")

    def handle(self, **args: Any) -> None:
        if args["crs"]:
            crs.resolve(args["crs"])
        progress = console.ConsoleProgress()
        try:
            with inspection.looking_at(args["paths"]) as dataset:
                survey = dividing.survey(dataset, progress.part(0, 0.8))
                plan = plans.make(survey, dataset, progress.part(0.8, 1), {"crs": args["crs"]})
        finally:
            progress.clear()
        if args["json"]:
            self.stdout.write(orjson.dumps(plan.to_json(), option=orjson.OPT_INDENT_2).decode())
        else:
            self.stdout.write("\n".join(showing.lines(plan, args["files"])).rstrip())

from argparse import ArgumentParser
from typing import Any

from django.conf import settings
from django.db import connections
from django.utils.translation import gettext as _

from catalog import console
from realscene_core.params import not_one_of
from realscene_site import processes
from realscene_site.supervisor import Supervisor


class Command(console.Command):
    help = "Run background jobs: by default one process for all queues and one that never builds."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument(
            "--queues",
            action="append",
            metavar="LIST",
            help="one process for these of quick,downloads,builds (repeatable)",
        )

    def handle(self, **args: Any) -> None:
        workers = [tuple(listed.split(",")) for listed in args["queues"] or ()]
        for name in {name for queues in workers for name in queues} - set(settings.RQ_QUEUES):
            raise not_one_of("--queues", name, settings.RQ_QUEUES)
        connections.close_all()
        children = [processes.worker(queues) for queues in workers or processes.DEFAULT_WORKERS]
        self.stdout.write(_("The worker is running. Ctrl-C stops it."))
        self.stdout.flush()
        Supervisor([*processes.embedded_queue(), *children]).run()

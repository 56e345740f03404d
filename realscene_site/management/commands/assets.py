from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError
from django.utils.translation import gettext as _

from catalog import console
from realscene_core.errors import DataError
from realscene_site.portal import assets


class Command(console.Command):
    help = "Install CesiumJS and MapLibre into the data directory, so that pages need no internet."
    migrates = False

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("--if-missing", action="store_true", help="do nothing if they are installed")
        add(
            "--from",
            dest="folder",
            type=Path,
            metavar="FOLDER",
            help="instead of npm: a folder with `npm pack`'s files, a node_modules folder, "
            "or another site's assets folder",
        )

    def handle(self, *, if_missing: bool, folder: Path | None, **args: Any) -> None:
        packages = assets.missing() if if_missing else list(assets.PACKAGES)
        try:
            for package in packages:
                if folder:
                    assets.install_from(package, folder)
                else:
                    assets.install_with_npm(package)
        except DataError as error:
            advice = _(
                "To install the map viewers offline, run `npm pack %s` on another machine, and "
                "here `realscene assets --from FOLDER`."
            ) % " ".join(package.release for package in assets.PACKAGES)
            raise CommandError(f"{error.message} {advice}") from error
        if packages:
            releases = ", ".join(package.release for package in packages)
            self.stdout.write(_("Installed the map viewers: %s") % releases)

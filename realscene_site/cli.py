"""The `realscene` command: Django's management commands, with ours listed first."""

import os
import sys
from importlib.metadata import version

import django
from django.core.exceptions import ImproperlyConfigured

from realscene_core.garbage import starting

COMMANDS = {
    "serve": "run the web server, the workers and the queue",
    "worker": "run background jobs",
    "inspect": "list the datasets in a folder or archive",
    "publish": "publish data as a layer",
    "correct": "read a layer's source again with another CRS, encoding or option",
    "rollback": "bring back or discard a layer's previous data",
    "token": "create or revoke a token",
    "seed": "make a layer's tiles ahead of requests",
    "export": "write a layer as MBTiles",
    "assets": "install the map viewers for offline use",
    "doctor": "check this machine and the site",
    "backup": "write the site into one archive",
    "restore": "fill an empty site from a backup",
}


def set_up() -> None:
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "realscene_site.settings")
    with starting():
        django.setup()


def main() -> None:
    if sys.argv[1:] in ([], ["-h"], ["--help"]):
        print("usage: realscene COMMAND [--help]\n")
        print("\n".join(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items()))
        print("\n`realscene help` lists Django's commands too, such as changepassword.")
        return
    if sys.argv[1:] == ["--version"]:
        print("realscene", version("realscene"))
        return
    try:
        set_up()
    except ImproperlyConfigured as error:
        sys.exit(f"realscene: {error}")
    from django.core.management import execute_from_command_line
    from django.db import OperationalError

    try:
        execute_from_command_line(["realscene", *sys.argv[1:]])
    except OperationalError as error:
        # Django's own commands, such as migrate, would end in a traceback.
        sys.exit(f"realscene: {error}")

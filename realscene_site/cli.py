"""The `realscene` command: Django's management commands, with ours listed first."""

import os
import sys

from django.core.exceptions import ImproperlyConfigured

COMMANDS = {
    "serve": "run the web server, the workers and the queue",
    "worker": "run background jobs",
    "publish": "publish data as a layer",
    "token": "create or revoke a token",
    "seed": "make a layer's tiles ahead of requests",
    "export": "write a layer as MBTiles",
    "assets": "install the map viewers for offline use",
    "doctor": "check this machine and the site",
    "backup": "write the site into one archive",
    "restore": "fill an empty site from a backup",
}


def use_settings() -> None:
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "realscene_site.settings")


def main() -> None:
    if sys.argv[1:] in ([], ["-h"], ["--help"]):
        print("usage: realscene COMMAND [--help]\n")
        print("\n".join(f"  {name:9}{purpose}" for name, purpose in COMMANDS.items()))
        print("\n`realscene help` lists Django's commands too, such as changepassword.")
        return
    use_settings()
    from django.conf import settings
    from django.core.management import execute_from_command_line
    from django.db import OperationalError

    try:
        settings.INSTALLED_APPS  # noqa: B018  Loads the settings, whose errors Django would hide.
    except ImproperlyConfigured as error:
        sys.exit(f"realscene: {error}")
    try:
        execute_from_command_line(["realscene", *sys.argv[1:]])
    except OperationalError as error:
        # Django's own commands, such as migrate, would end in a traceback.
        sys.exit(f"realscene: {error}")

import os
import secrets
import socket
import tempfile
import threading
from argparse import ArgumentParser
from http.client import HTTPConnection, HTTPException
from typing import Any

from django.conf import settings
from django.contrib.auth.models import User
from django.core.management.base import CommandError
from django.db import connections
from django.utils.translation import gettext as _

from catalog import console
from catalog.addresses import Addresses
from catalog.registry import CATALOG
from realscene_site import demo, environment, processes
from realscene_site.supervisor import Supervisor


class Command(console.Command):
    help = "Run the web server, the job workers and, without REALSCENE_REDIS_URL, the queue."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("--host", default="127.0.0.1", help="0.0.0.0 serves other machines too")
        add("--port", type=int, default=8090)
        add("--workers", type=int, default=min(os.cpu_count() or 1, 8), help="web processes")
        add("--demo", action="store_true", help="publish a synthetic town on a new site")
        add("--no-jobs", action="store_true", help="leave jobs to `realscene worker`")

    def handle(self, *, host: str, port: int, workers: int, **args: Any) -> None:
        if workers < 1:
            raise CommandError(_("--workers must be 1 or more."))
        _check_port(host, port)
        local = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        address = f"http://[{local}]:{port}" if ":" in local else f"http://{local}:{port}"
        (settings.DATA_DIR / "address").write_text(address)
        lines = _greeting(settings.PUBLIC_URL or address)
        if args["demo"]:
            demo.queue_once()
        connections.close_all()
        with tempfile.TemporaryDirectory(prefix="realscene-metrics-") as metrics:
            children = [*processes.embedded_queue(), processes.web(host, port, workers, metrics)]
            if not args["no_jobs"]:
                children += map(processes.worker, processes.DEFAULT_WORKERS)
            supervisor = Supervisor(children)
            threading.Thread(target=self._greet, args=(supervisor, local, port, lines)).start()
            supervisor.run()

    def _greet(self, supervisor: Supervisor, host: str, port: int, lines: list[str]) -> None:
        """Print once the site answers; and in any case, since the password is shown only once."""
        while not supervisor.stopping.wait(0.1) and not _answers(host, port):
            continue
        self.stdout.write("\n".join(lines))
        self.stdout.flush()


def _answers(host: str, port: int) -> bool:
    probe = HTTPConnection(host, port, timeout=5)
    try:
        probe.request("GET", "/healthz")
        return bool(probe.getresponse())
    except (OSError, HTTPException):
        return False
    finally:
        probe.close()


def _check_port(host: str, port: int) -> None:
    """The web server would share a busy port with another copy of itself without a word."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except (OSError, OverflowError) as error:
        message = _("Cannot listen on %(host)s:%(port)s (%(error)s). Choose another with --port.")
        raise CommandError(message % {"host": host, "port": port, "error": error}) from error


def _greeting(site: str) -> list[str]:
    lines = [
        "",
        _("realscene is running. Ctrl-C stops it."),
        "  " + _("Portal: %s") % f"{site}/",
        "  " + _("Admin: %s") % f"{site}/admin/",
        "  " + _("Catalog: %s") % Addresses(site, CATALOG).url(request="GetData"),
        "  " + _("Data directory: %s") % settings.DATA_DIR,
    ]
    if not User.objects.filter(is_superuser=True).exists():
        chosen = environment.text("ADMIN_PASSWORD")
        password = chosen or secrets.token_urlsafe(12)
        # `token create admin` may have made the user already.
        admin, _created = User.objects.get_or_create(username="admin")
        admin.is_staff = admin.is_superuser = True
        admin.set_password(password)
        admin.save()
        if not chosen:
            lines.append("  " + _("User: admin   Password (shown only once): %s") % password)
    return [*lines, ""]

"""A real site in processes of its own, on a fresh data directory and database."""

import os
import secrets
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import requests

from tests.support.needs import ROOT

PASSWORD = "live-site-password"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, seconds=60, what="the condition"):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return value


def descendants(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for listed in lists for child in listed.read_text().split()]
    return [each for child in children for each in (child, *descendants(child))]


class LiveSite:
    """`settings` are REALSCENE_* variables without the prefix.

    It makes its database on the PostgreSQL `server`: by default the tests' own, and "" for SQLite.
    """

    def __init__(self, folder, server=None, **settings):
        self.folder = folder
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.services = f"{self.url}/realscene/services"
        self.log = folder / "output.log"
        self.processes = []
        self.database = None
        own = {"DATA_DIR": folder / "data", "ADMIN_PASSWORD": PASSWORD, "REDIS_URL": ""}
        self.server = os.environ.get("REALSCENE_DATABASE_URL") if server is None else server
        own |= {"DATABASE_URL": "", "ASSETS_CDN": f"{self.url}/no-cdn"}
        if self.server and "DATABASE_URL" not in settings:
            self.database = f"live_{secrets.token_hex(6)}"
            self._sql(f"CREATE DATABASE {self.database}")
            own["DATABASE_URL"] = urlsplit(self.server)._replace(path=f"/{self.database}").geturl()
        self.environment = {
            **{
                name: value
                for name, value in os.environ.items()
                if name != "DJANGO_SETTINGS_MODULE"
            },
            **{f"REALSCENE_{name}": str(value) for name, value in (own | settings).items()},
            "LC_ALL": "C.UTF-8",
        }

    def _sql(self, statement):
        with psycopg.connect(self.server, autocommit=True) as connection:
            connection.execute(statement)

    def command(self, *arguments):
        return [sys.executable, str(ROOT / "manage.py"), *map(str, arguments)]

    def run(self, *arguments, check=True):
        """Run a `realscene` command to its end."""
        done = subprocess.run(
            self.command(*arguments),
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert not check or done.returncode == 0, done.stderr
        return done

    def spawn(self, *arguments):
        """Start a `realscene` command, which ends with the site."""
        with self.log.open("a") as log:
            process = subprocess.Popen(
                self.command(*arguments), env=self.environment, stdout=log, stderr=log
            )
        self.processes.append(process)
        return process

    def serve(self, *arguments):
        process = self.spawn("serve", "--port", self.port, "--workers", 1, *arguments)

        def answers():
            assert process.poll() is None, self.log.read_text()
            try:
                return requests.get(
                    f"{self.services}/CatalogService?request=GetData", timeout=30
                ).ok
            except requests.ConnectionError:
                return False

        wait_for(answers, 120, "the server")
        return process

    def stop(self):
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            process.wait(60)
        self.processes.clear()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()
        if self.database:
            self._sql(f"DROP DATABASE {self.database} WITH (FORCE)")

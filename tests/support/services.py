"""Private PostgreSQL and Redis servers from Debian's packages, on loopback."""

import glob
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import redis

from tests.support.live import free_port, wait_for
from tests.support.needs import lacking, program


class Postgres:
    def __init__(self, folder):
        found = sorted(glob.glob("/usr/lib/postgresql/*/bin")) or lacking(
            "PostgreSQL is not installed"
        )
        self.programs, self.folder, self.port = Path(found[-1]), folder, free_port()
        self.url = f"postgresql://postgres@127.0.0.1:{self.port}/postgres"
        # PostgreSQL refuses to run as root.
        self.user = "postgres" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(folder, self.user)
        self._run("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8", "-N")

    def _run(self, name, *arguments):
        command = [self.programs / name, "-D", self.folder / "data", *arguments]
        subprocess.run(command, user=self.user, cwd="/", check=True, stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self.folder} -c shared_buffers=1GB"
        self._run("pg_ctl", "-o", options, "-l", self.folder / "log", "-w", "start")

    def stop(self):
        self._run("pg_ctl", "-m", "fast", "-w", "stop")


class Redis:
    """It saves nothing, so a restart loses its data."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def start(self):
        options = [
            "--bind",
            "127.0.0.1",
            "--port",
            str(self.port),
            "--save",
            "",
            "--dir",
            self.folder,
        ]
        self.process = subprocess.Popen(
            [program("redis-server"), *options], stdout=subprocess.DEVNULL
        )
        wait_for(self._answers, what="Redis")

    def _answers(self):
        try:
            return redis.Redis.from_url(self.url).ping()
        except redis.ConnectionError:
            return False

    def stop(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def running(server_class):
    with tempfile.TemporaryDirectory(prefix="realscene-server-") as folder:
        server = server_class(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()


@contextmanager
def private_postgres():
    with running(Postgres) as server:
        yield server.url


if __name__ == "__main__":
    # Runs the command in the arguments against both servers.
    with running(Postgres) as postgres, running(Redis) as queue:
        urls = {"REALSCENE_DATABASE_URL": postgres.url, "REALSCENE_REDIS_URL": queue.url}
        sys.exit(subprocess.run(sys.argv[1:], env=os.environ | urls).returncode)

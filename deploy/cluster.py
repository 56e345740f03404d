"""A cluster on loopback: nginx with deploy/nginx.conf, two web nodes, two workers, PostgreSQL and
Redis, all from Debian's packages. It lives in a temporary folder, and Ctrl-C removes it.
"""

import argparse
import os
import secrets
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import requests

from tests.support.live import LiveSite, free_port, wait_for
from tests.support.needs import program
from tests.support.services import Postgres, Redis, running

PREFIX = "/gis"
AS_PROXY = {"X-Forwarded-Proto": "https"}
"""The header with which a node answers directly, instead of redirecting to https."""
_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


class Cluster:
    def __init__(self, folder: Path, port: int, postgres: Postgres, redis: Redis) -> None:
        self.folder, self.port, self.postgres, self.redis = folder, port, postgres, redis
        self.url = f"https://127.0.0.1:{port}{PREFIX}"
        self.certificate = folder / "fullchain.pem"
        self.password = secrets.token_urlsafe(12)
        self.site = LiveSite(
            folder,
            DATABASE_URL=postgres.url,
            REDIS_URL=redis.url,
            PUBLIC_URL=self.url,
            TRUST_PROXY=True,
            ACCEL_REDIRECT="/realscene-packages/",
            ADMIN_PASSWORD=self.password,
        )
        self.node_ports = [free_port(), free_port()]
        self.node_urls = [f"http://127.0.0.1:{each}{PREFIX}" for each in self.node_ports]
        self.nodes: dict[int, subprocess.Popen[bytes]] = {}
        self.workers: dict[int, subprocess.Popen[bytes]] = {}

    def session(self) -> requests.Session:
        """A client that trusts the cluster's certificate."""
        session = requests.Session()
        session.trust_env, session.verify = False, str(self.certificate)
        return session

    def start_node(self, number: int, *arguments: str) -> None:
        options = ("--no-jobs", "--workers", 1, "--port", self.node_ports[number], *arguments)
        self.nodes[number] = self.site.spawn("serve", *options)
        self._await(self.nodes[number], self.node_urls[number])

    def start_worker(self, number: int) -> None:
        self.workers[number] = self.site.spawn("worker")

    def start_nginx(self) -> None:
        subject = ["-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1"]
        files = ["-keyout", self.folder / "privkey.pem", "-out", self.certificate]
        request = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes"]
        subprocess.run([*request, *subject, *files], check=True, capture_output=True)
        configuration = self.folder / "nginx.conf"
        configuration.write_text(self._nginx_configuration())
        nginx = subprocess.Popen([program("nginx"), "-e", "stderr", "-c", configuration])
        self.site.processes.append(nginx)
        self._await(nginx, self.url)

    def _nginx_configuration(self) -> str:
        site = Path(__file__).with_name("nginx.conf").read_text()
        for shipped, local in {
            "127.0.0.1:8091": f"127.0.0.1:{self.node_ports[0]}",
            "127.0.0.1:8092": f"127.0.0.1:{self.node_ports[1]}",
            "listen 80": f"listen 127.0.0.1:{free_port()}",
            "listen 443": f"listen 127.0.0.1:{self.port}",
            "https://maps.example": f"https://127.0.0.1:{self.port}",
            "/etc/realscene/tls": self.folder,
            "/var/log/nginx": self.folder,
            "/srv/realscene": self.folder / "data",
        }.items():
            assert shipped in site, shipped
            site = site.replace(shipped, str(local))
        return f"""
            {"user root;" if os.geteuid() == 0 else ""}
            daemon off;
            pid {self.folder}/nginx.pid;
            events {{ worker_connections 4096; }}
            http {{
                {" ".join(f"{name}_temp_path {self.folder}/nginx-{name};" for name in _TEMPORARY)}
                {site}
            }}
        """

    def _await(self, process: subprocess.Popen[bytes], url: str) -> None:
        def is_ready() -> bool:
            assert process.poll() is None, self.site.log.read_text()
            with suppress(requests.ConnectionError):
                return self.session().get(f"{url}/readyz", headers=AS_PROXY, timeout=60).ok
            return False

        wait_for(is_ready, 180, url)


def family(pid: int, generations: int = 9) -> list[int]:
    """A process and its descendants, parents first."""
    if not generations:
        return [pid]
    children = []
    for listed in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, listed.read_text().split())
    return [pid, *(member for child in children for member in family(child, generations - 1))]


def kill(process: subprocess.Popen[bytes]) -> None:
    """End a node or a worker as a power cut would: none of its processes gets to tidy up."""
    members = family(process.pid)
    # All are frozen first, so that none sees another die.
    for number in (signal.SIGSTOP, signal.SIGKILL):
        for pid in members:
            with suppress(ProcessLookupError):
                os.kill(pid, number)
    process.wait()


@contextmanager
def local_cluster(port: int = 0, *, demo: bool = False, workers: int = 2) -> Iterator[Cluster]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="realscene-cluster-")))
        servers = [stack.enter_context(running(server)) for server in (Postgres, Redis)]
        cluster = Cluster(folder, port or free_port(), *servers)
        stack.enter_context(cluster.site)
        cluster.start_node(0, *["--demo"] * demo)
        for number in range(workers):
            cluster.start_worker(number)
        cluster.start_node(1)
        cluster.start_nginx()
        yield cluster


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m deploy.cluster", description=__doc__)
    parser.add_argument("--port", type=int, default=8443)
    parser.add_argument("--demo", action="store_true", help="publish the synthetic town")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), local_cluster(args.port, demo=args.demo) as cluster:
        print(f"Portal: {cluster.url}/   (its certificate is {cluster.certificate})")
        print(f"Admin: {cluster.url}/admin/   User: admin   Password: {cluster.password}")
        print(f"Logs and data: {cluster.folder}", flush=True)
        while True:
            signal.pause()


if __name__ == "__main__":
    main()

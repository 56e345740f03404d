"""What benchmark cases share: a work folder, our site, the peers' environment and processes."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import requests

from tests.support.live import LiveSite, wait_for
from tests.support.services import private_postgres

HERE = Path(__file__).resolve().parent


@dataclass
class Result:
    work: str
    ours: str
    """The figure with its unit, and p99 and peak memory where they were taken."""
    peer: str = ""
    """The peer's name and figure."""
    ratio: float | None = None
    """Above 1, we are faster."""
    target: str = ""
    met: bool | None = None


def compare(work: str, ours: object, peer: str, ratio: float, target: float) -> Result:
    return Result(work, str(ours), peer, ratio, f"{target:g}×", ratio >= target)


@dataclass
class Usage:
    seconds: float
    peak_mb: float
    """Of the largest process."""

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.peak_mb:.0f} MB"


class Bench:
    def __init__(self, folder: Path, scale: float, stack: ExitStack) -> None:
        self.folder, self.scale, self._stack = folder, scale, stack
        self.data = folder / "data"
        """Synthetic data, kept from run to run. Put the size in each file's name."""
        self.data.mkdir(parents=True, exist_ok=True)
        self._postgres = ""

    def size(self, full: int) -> int:
        """A data size, reduced by --scale for a trial run."""
        return max(int(full * self.scale), 1)

    def peer(self, program: str) -> Path:
        """A program in the peers' own environment, which is made on first use."""
        home, wanted = self.folder / "peers", HERE / "requirements.txt"
        installed = home / "requirements.txt"
        if not installed.exists() or installed.read_text() != wanted.read_text():
            subprocess.run([sys.executable, "-m", "venv", home], check=True)
            subprocess.run([home / "bin/pip", "install", "-q", "-r", wanted], check=True)
            shutil.copy(wanted, installed)
        return home / "bin" / program

    @property
    def postgres(self) -> str:
        """The URL of a private PostgreSQL server that has PostGIS, started on first use."""
        self._postgres = self._postgres or self._stack.enter_context(private_postgres())
        return self._postgres

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        folder = self.folder / f"scratch-{os.getpid()}-{time.monotonic_ns()}"
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    @contextmanager
    def site(self, postgres: bool = False, **settings: object) -> Iterator[LiveSite]:
        """A fresh site that reads `self.data` in place. `serve()` starts one web process."""
        server = self.postgres if postgres else ""
        with (
            self.scratch() as folder,
            LiveSite(folder, server, IMPORT_DIRS=self.data, **settings) as site,
        ):
            yield site


@contextmanager
def serving(
    command: Sequence[Any], url: str, env: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a peer's server until the block ends; it is ready when `url` answers."""
    process = subprocess.Popen(
        list(map(str, command)),
        env={**os.environ, **(env or {})},
        start_new_session=True,
        stdout=subprocess.DEVNULL,
    )

    def answers() -> bool:
        assert process.poll() is None, f"{command[0]} ended"
        with suppress(requests.ConnectionError):
            return requests.get(url, timeout=120).ok
        return False

    try:
        wait_for(answers, 120, url)
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def timed(command: Sequence[Any], env: Mapping[str, str] | None = None) -> Usage:
    """Run a command to its end. For ours: `timed(site.command(…), site.environment)`."""
    # A child's peak starts from its parent's size, so a small program stands between.
    report = subprocess.run(
        [sys.executable, "-S", HERE / "measure.py", *map(str, command)],
        env=env,
        stdout=subprocess.PIPE,
        check=True,
    )
    return Usage(*map(float, report.stdout.split()))


def peak_mb(pid: int) -> float:
    """The peak resident memory of the largest process among this one and its descendants."""
    status = Path(f"/proc/{pid}/status").read_text()
    own = int(status.partition("VmHWM:")[2].split()[0]) / 1024 if "VmHWM" in status else 0
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for listed in lists for child in listed.read_text().split()]
    return max([own, *map(peak_mb, children)])

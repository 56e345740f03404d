"""Load on loopback, bounded in count or time, with every reply checked.

What is compared runs in short turns, so that a machine whose speed drifts slows both sides alike.
"""

import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from http.client import HTTPConnection
from operator import attrgetter
from pathlib import Path
from urllib.parse import urlsplit

Check = Callable[[bytes], object]
"""Returns something true for a right reply's body."""


@dataclass
class Rate:
    per_second: float
    median_ms: float
    p99_ms: float

    def __str__(self) -> str:
        rate = f"{self.per_second:,.{0 if self.per_second >= 100 else 1}f}"
        return f"{rate}/s, median {self.median_ms:.1f} ms, p99 {self.p99_ms:.1f} ms"


def _split(url: str) -> tuple[str, str]:
    parts = urlsplit(url)
    assert parts.hostname == "127.0.0.1", "load stays on loopback"
    return parts.netloc, f"{parts.path}?{parts.query}".removesuffix("?")


@dataclass
class Load:
    urls: Sequence[str]
    check: Check
    """Called for the replies in the order of `urls`."""
    connections: int = 2
    headers: Mapping[str, str] = field(default_factory=dict)
    _local: threading.local = field(default_factory=threading.local)

    def fetch(self, url: str) -> tuple[float, bytes]:
        """The seconds that a reply took, and its body."""
        host, path = _split(url)
        if not hasattr(self._local, "connection"):
            self._local.connection = HTTPConnection(host, timeout=300)
        start = time.perf_counter()
        self._local.connection.request("GET", path, headers=self.headers)
        response = self._local.connection.getresponse()
        body = response.read()
        assert response.status == 200, (url, response.status, body[:300])
        return time.perf_counter() - start, body


def each_once(*loads: Load, turns: int = 5) -> list[Rate]:
    """Fetch each URL once, so that no cache can answer; replies are checked afterwards."""
    replies: list[list[tuple[float, bytes]]] = [[] for _load in loads]
    seconds = [0.0] * len(loads)
    for turn in range(turns):
        for number, load in enumerate(loads):
            count, start = len(load.urls), time.perf_counter()
            share = load.urls[count * turn // turns : count * (turn + 1) // turns]
            with ThreadPoolExecutor(load.connections) as pool:
                replies[number] += pool.map(load.fetch, share)
            seconds[number] += time.perf_counter() - start
    return list(map(_checked_rate, loads, replies, seconds))


def _checked_rate(load: Load, replies: list[tuple[float, bytes]], seconds: float) -> Rate:
    assert len(set(load.urls)) == len(load.urls), "a repeated URL could be answered from a cache"
    for url, (_seconds, body) in zip(load.urls, replies, strict=True):
        assert load.check(body), f"a wrong reply from {url}"
    times = sorted(1000 * each for each, _body in replies)
    return Rate(len(times) / seconds, statistics.median(times), times[int(len(times) * 0.99)])


def repeated(*loads: Load, seconds: int = 1, turns: int = 9) -> list[Rate]:
    """Check each URL, which warms any cache, then let wrk cycle through them: the median turn."""
    each_once(*loads, turns=1)
    rates = [[_cycle(load, seconds) for load in loads] for _turn in range(turns)]
    by_rate = attrgetter("per_second")
    return [sorted(own, key=by_rate)[turns // 2] for own in zip(*rates, strict=True)]


def _cycle(load: Load, seconds: int) -> Rate:
    with tempfile.NamedTemporaryFile("w") as listing:
        listing.write("\n".join(_split(url)[1] for url in load.urls))
        listing.flush()
        script, host = Path(__file__).with_name("cycle.lua"), _split(load.urls[0])[0]
        command = ["wrk", "-t1", f"-c{load.connections}", f"-d{seconds}s", "--timeout=30s"]
        command += [f"-s{script}", f"http://{host}", "--", listing.name]
        *figures, errors = subprocess.check_output(command, text=True).splitlines()[-1].split()
    assert errors == "0", f"{errors} requests failed"
    return Rate(*map(float, figures))

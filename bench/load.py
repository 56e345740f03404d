"""Load on loopback, bounded in count or time, with every reply checked."""

import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import requests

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


def each_once(
    urls: Sequence[str],
    check: Check,
    connections: int = 2,
    headers: Mapping[str, str] | None = None,
) -> Rate:
    """Fetch each URL once, so that no cache can answer; replies are checked afterwards."""
    assert len(set(urls)) == len(urls), "a repeated URL could be answered from a cache"
    local = threading.local()

    def fetch(url: str) -> tuple[float, bytes]:
        host, path = _split(url)
        if not hasattr(local, "connection"):
            local.connection = HTTPConnection(host, timeout=300)
        start = time.perf_counter()
        local.connection.request("GET", path, headers=headers or {})
        response = local.connection.getresponse()
        body = response.read()
        assert response.status == 200, (url, response.status, body[:300])
        return time.perf_counter() - start, body

    start = time.perf_counter()
    with ThreadPoolExecutor(connections) as pool:
        replies = list(pool.map(fetch, urls))
    seconds = time.perf_counter() - start
    for url, (_seconds, body) in zip(urls, replies, strict=True):
        assert check(body), f"a wrong reply from {url}"
    times = sorted(1000 * each for each, _body in replies)
    return Rate(len(urls) / seconds, statistics.median(times), times[int(len(times) * 0.99)])


def repeated(
    urls: Sequence[str], check: Check, seconds: int = 2, connections: int = 16, rounds: int = 3
) -> Rate:
    """Check each URL, which warms any cache, then let wrk cycle through them: the median round."""
    for url in urls:
        response = requests.get(url, timeout=300)
        assert response.status_code == 200 and check(response.content), f"a wrong reply from {url}"
    with tempfile.NamedTemporaryFile("w") as listing:
        listing.write("\n".join(_split(url)[1] for url in urls))
        listing.flush()
        script = Path(__file__).with_name("cycle.lua")
        command = [
            "wrk",
            "-t1",
            f"-c{connections}",
            f"-d{seconds}s",
            "--timeout=30s",
            f"-s{script}",
        ]
        command += [f"http://{_split(urls[0])[0]}", "--", listing.name]
        rates = []
        for _round in range(rounds):
            *figures, errors = subprocess.check_output(command, text=True).splitlines()[-1].split()
            assert errors == "0", f"{errors} requests failed"
            rates.append(Rate(*map(float, figures)))
    return sorted(rates, key=lambda rate: rate.per_second)[rounds // 2]

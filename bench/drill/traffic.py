"""Clients that keep asking through nginx, and check every reply."""

import random
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import orjson
import requests

from bench.drill.site import BLUE, NORTH, RED, SPAN, WEST, Site, colour_of, tile_path

RIGHT, BUSY = "right", "503 with Retry-After"
SERVICES = "/realscene/services"

Judge = Callable[[requests.Response], object]
Client = Callable[[random.Random], tuple[str, Judge]]
"""Gives the next path, and what finds its reply right."""


@dataclass
class Tally:
    outcomes: Counter[str] = field(default_factory=Counter)
    failure_starts: list[float] = field(default_factory=list)
    """When each request began that was not answered rightly."""

    def has_only(self, *outcomes: str) -> bool:
        return self.outcomes[RIGHT] > 0 and set(self.outcomes) <= set(outcomes)

    def __str__(self) -> str:
        return "requests: " + ", ".join(f"{n:,} {name}" for name, n in self.outcomes.most_common())


def _is_plain(reply: requests.Response) -> bool:
    return colour_of(reply.content) in (RED, BLUE)


def tiles(chance: random.Random) -> tuple[str, Judge]:
    return tile_path("plain", 3, chance.randrange(8), chance.randrange(8)), _is_plain


def maps(chance: random.Random) -> tuple[str, Judge]:
    """No two boxes are the same, so no cache can answer."""
    west, north = WEST + chance.random() * SPAN / 2, NORTH - chance.random() * SPAN / 2
    box = f"{west},{north - SPAN / 2},{west + SPAN / 2},{north}"
    query = "service=WMS&request=GetMap&version=1.3.0&layers=plain&styles=&format=image/png"
    return f"{SERVICES}/default?{query}&crs=EPSG:3857&width=300&height=300&bbox={box}", _is_plain


def entities(chance: random.Random) -> tuple[str, Judge]:
    query = "service=WGES&request=GetEntity&layer=town&entityGeometry=true&expectCount=50"
    path = f"{SERVICES}/default?{query}&startRecord={chance.randrange(2000)}"
    return path, lambda reply: len(orjson.loads(reply.content)["data"]["entityInfo"]) == 50


def directory(chance: random.Random) -> tuple[str, Judge]:
    return f"{SERVICES}/CatalogService?request=GetData", lambda reply: b'"plain"' in reply.content


@contextmanager
def mixed_load(site: Site) -> Iterator[Tally]:
    tally, stop, lock = Tally(), threading.Event(), threading.Lock()

    def work(client: Client) -> None:
        chance, session = random.Random(), site.cluster.session()
        session.headers["Authorization"] = f"Bearer {site.token}"
        # The pause leaves a small machine enough CPU for the jobs.
        while not stop.wait(0.03):
            (path, judge), began = client(chance), time.monotonic()
            outcome = _outcome(session, site.cluster.url + path, judge)
            with lock:
                tally.outcomes[outcome] += 1
                if outcome != RIGHT:
                    tally.failure_starts.append(began)

    def package(chance: random.Random) -> tuple[str, Judge]:
        return site.package_path, lambda reply: reply.content == site.package

    clients = (tiles, tiles, tiles, maps, entities, directory, package)
    threads = [threading.Thread(target=work, args=[client]) for client in clients]
    for thread in threads:
        thread.start()
    try:
        yield tally
    finally:
        stop.set()
        for thread in threads:
            thread.join()


def _outcome(session: requests.Session, url: str, judge: Judge) -> str:
    try:
        reply = session.get(url, timeout=60)
    except requests.RequestException as error:
        return type(error).__name__
    if reply.status_code == 503 and "Retry-After" in reply.headers:
        return BUSY
    if reply.status_code != 200:
        return f"status {reply.status_code}"
    try:
        return RIGHT if judge(reply) else "wrong content"
    except (ValueError, LookupError):
        return "wrong content"

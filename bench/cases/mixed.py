"""Cached tiles while slow work runs beside them, in one web process with its two workers.

wrk asks for cached tiles on 4 connections, first alone and then beside all of these at once: two
clients that ask for imagery tiles never rendered before, one that counts and groups 100,000
buildings by an attribute filter, and one that has the orthophoto clipped and downloads it, again
and again. The memory figure is the web process's peak.
"""

import random
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import requests
import shapely

from bench import load
from bench.buildings import buildings
from bench.cases.cached import LEVEL, QUERY, Tiles, publish
from bench.cases.imagery import UTM, orthophoto
from bench.harness import Bench, Result, peak_mb
from tests.support.downloads import LiveDownloads, task_of
from tests.support.live import LiveSite

SECONDS = 20
MAX_MB = 400


def slow_work(site: LiveSite, token: str, tiles: Tiles, count: int) -> list[Callable[[], None]]:
    address = f"{site.services}/RealSceneService"
    fresh = [
        (8 * col + x, 8 * row + y) for col, row in tiles.places for x in range(8) for y in range(8)
    ]
    random.Random(1).shuffle(fresh)

    def tile() -> None:
        col, row = fresh.pop()
        query = QUERY.format(layer="ortho", level=LEVEL + 3, col=col, row=row).replace(
            "jpeg", "png"
        )
        assert requests.get(f"{address}?{query}&token={token}").content.startswith(b"\x89PNG")

    def query() -> None:
        asked = {"service": "WGES", "request": "GetEntity", "token": token, "sumEntity": "true"}
        asked |= {"filter": "height > 0", "aggregationField": "floors", "expectCount": "1000"}
        assert requests.get(address, asked).json()["totalObject"] == count

    def download() -> None:
        client = LiveDownloads(site.services, token=token)
        task = task_of(shapely.box(114, 30, 115, 31), {"dataType": "002"})
        assert client.fetch(client.wait(client.add(task))).startswith(b"PK")

    return [tile, tile, query, download]


@contextmanager
def repeating(steps: list[Callable[[], None]]) -> Iterator[Counter[str]]:
    """Each step runs again and again in a thread of its own; yields how often, by name."""
    stop, done = threading.Event(), Counter[str]()

    def repeat(step: Callable[[], None]) -> None:
        while not stop.is_set():
            step()
            done[step.__name__] += 1

    with ThreadPoolExecutor(len(steps)) as pool:
        running = [pool.submit(repeat, step) for step in steps]
        try:
            yield done
        finally:
            stop.set()
        for each in running:
            each.result()


def web_pid(supervisor: int) -> int:
    children = Path(f"/proc/{supervisor}/task/{supervisor}/children").read_text().split()
    return next(int(p) for p in children if b"granian" in Path(f"/proc/{p}/cmdline").read_bytes())


def run(bench: Bench) -> Iterator[Result]:
    image, count = orthophoto(bench.data, 4096, UTM), bench.size(100_000)
    with bench.site() as site, bench.scratch() as folder:
        token, tiles = publish(site, image), Tiles(image, folder)
        site.run("publish", buildings(bench.data, count), "--name", "city", "--types", "wges")
        web = web_pid(site.serve().pid)
        urls = tiles.urls(f"{site.services}/RealSceneService", f"&token={token}")
        tiles.save(urls)
        (alone,) = load.repeated(tiles.as_load(urls, 4), seconds=5, turns=1)
        with repeating(slow_work(site, token, tiles, count)) as done:
            (beside,) = load.repeated(tiles.as_load(urls, 4), seconds=SECONDS, turns=1)
        meanwhile = ", ".join(f"{name} × {times}" for name, times in sorted(done.items()))
        yield Result(f"Cached tiles beside slow work ({meanwhile})", str(beside), f"alone, {alone}")
        peak = peak_mb(web)
        yield Result(
            "Web process under that load",
            f"{peak:.0f} MB",
            target=f"< {MAX_MB} MB",
            met=peak < MAX_MB,
        )

"""Import and query 1,000,000 synthetic buildings, on SQLite and on PostgreSQL.

The import is timed as the whole `publish` command, from a GeoPackage to a layer that answers.
Memory is that command's peak; PostgreSQL's own is not counted.

The extent query asks for 100 entities with geometry and all properties, in boxes that hold 144.
Both servers have two web processes and six connections, count the matches, and fetch each box
once after a warm-up on others. tipg reads a GiST-indexed table with JIT off.

Look-ups by identity code, by a two-character keyword and by a box of nine buildings are each made
once on one connection, in turns on the full layer and on a site with a tenth as many. The ratio
is the small site's median time over the large one's.
"""

import math
import random
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import urlencode

import orjson

from bench import buildings, load
from bench.harness import Bench, Result, compare, peak_mb, timed
from bench.tipg import tipg
from tests.support.live import LiveSite

COUNT = 1_000_000
REQUESTS, WARM_UP = 600, 60
WORKERS, CONNECTIONS = 2, 6
PAGE, BOX_SIDE = 100, 12


def boxes(count: int, side: int) -> list[str]:
    """Distinct boxes around `side` by `side` buildings, whose edges pass through their centres."""
    room = math.isqrt(count) - side - 1
    west, south = buildings.extent(count)[:2]
    found = []
    for place in random.Random(side).sample(range(room * room), REQUESTS + WARM_UP):
        x, y = (
            origin + (at + 0.5) * buildings.STEP
            for origin, at in zip((west, south), divmod(place, room), strict=True)
        )
        reach = (side - 1) * buildings.STEP
        found.append(",".join(f"{edge:.7f}" for edge in (x, y, x + reach, y + reach)))
    return found


def query_url(site: LiveSite, **query: object) -> str:
    return f"{site.services}/RealSceneService?service=WGES&request=GetEntity&{urlencode(query)}"


def by_extent(*sides: tuple[list[str], load.Check]) -> list[load.Rate]:
    load.each_once(*(load.Load(urls[:WARM_UP], check, CONNECTIONS) for urls, check in sides))
    return load.each_once(*(load.Load(urls[WARM_UP:], check, CONNECTIONS) for urls, check in sides))


def is_our_page(content: bytes) -> bool:
    reply = orjson.loads(content)
    items = reply["data"]["entityInfo"]
    whole = all(
        e["entityGeometry"]["coordinates"] and e["entityProperties"]["height"] for e in items
    )
    return whole and len(items) == PAGE and reply["totalObject"] == BOX_SIDE**2


def is_their_page(content: bytes) -> bool:
    reply = orjson.loads(content)
    return len(reply["features"]) == PAGE and reply["numberMatched"] == BOX_SIDE**2


def finds(expected: int) -> Callable[[bytes], bool]:
    return lambda content: orjson.loads(content)["totalObject"] == expected


def look_ups(site: LiveSite, count: int) -> dict[str, tuple[list[str], load.Check]]:
    dice = random.Random(count)
    streets = dice.sample(range(0, count - 50, 50), min(REQUESTS, count // 50 - 1))
    queries = {
        "identity code": ("entityID", map(buildings.code, dice.sample(range(count), REQUESTS)), 1),
        "keyword": ("globalSearch", map(buildings.street, streets), 50),
        "small extent": ("bbox", boxes(count, 3)[:REQUESTS], 9),
    }
    return {
        work: ([query_url(site, sumEntity=True, **{name: value}) for value in values], finds(hits))
        for work, (name, values, hits) in queries.items()
    }


def scaling(large: LiveSite, small: LiveSite, count: int, database: str) -> Iterator[Result]:
    plans = look_ups(large, count), look_ups(small, count // 10)
    for work in plans[0]:
        rates = load.each_once(*(load.Load(*plan[work], connections=1) for plan in plans))
        slow, quick = (rate.median_ms for rate in rates)
        peer = f"ourselves on {count // 10:,}: {quick:.2f} ms"
        label = f"Entity look-up by {work}, {count:,} buildings, {database}"
        yield compare(label, f"{slow:.2f} ms", peer, quick / slow, 0.5)


def publishing(path: Path) -> list[object]:
    return ["publish", path, "--name", "buildings", "--types", "wges", "--public"]


def run(bench: Bench) -> Iterator[Result]:
    count = max(bench.size(COUNT), 50_000)
    path, tenth = (buildings.buildings(bench.data, size) for size in (count, count // 10))
    extents = boxes(count, BOX_SIDE)
    with tipg(bench, path, WORKERS) as peer:
        peer_urls = [f"{peer.collection}/items?limit={PAGE}&bbox={box}" for box in extents]
        for database in ("SQLite", "PostgreSQL"):
            postgres = database == "PostgreSQL"
            with bench.site(postgres) as site, bench.site(postgres) as small:
                site.run("migrate")
                usage = timed(site.command(*publishing(path)), site.environment)
                rate = count / usage.seconds
                yield Result(
                    f"Import of {count:,} buildings, {database}",
                    f"{rate:,.0f}/s ({usage})",
                    target="20,000/s, 1 GB",
                    met=rate >= 20_000 and usage.peak_mb < 1024,
                )
                small.run(*publishing(tenth))
                server = site.serve("--no-jobs", "--workers", WORKERS)
                switches = dict.fromkeys(("entityGeometry", "entityProperties", "sumEntity"), True)
                urls = [query_url(site, bbox=box, expectCount=PAGE, **switches) for box in extents]
                ours, theirs = by_extent((urls, is_our_page), (peer_urls, is_their_page))
                yield compare(
                    f"Entities by extent, {PAGE} with geometry, {count:,} buildings, {database}",
                    f"{ours}, {peak_mb(server.pid):.0f} MB",
                    f"tipg {theirs}",
                    ours.per_second / theirs.per_second,
                    3,
                )
                small.serve("--no-jobs", "--workers", WORKERS)
                yield from scaling(site, small, count, database)

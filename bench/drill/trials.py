"""Each trial breaks or changes something, and says whether the cluster kept its promise."""

import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from bench.drill.site import BLUE, PATIENCE, RED, Site, colour_of, tile_path
from bench.drill.traffic import BUSY, RIGHT, mixed_load
from deploy.cluster import family, kill
from tests.support.live import wait_for

SPREAD_SECONDS = 2
FLAT_MB = 10


class Finding(NamedTuple):
    trial: str
    observed: str
    holds: bool


def _seconds_until(*conditions: Callable[[], object]) -> list[float]:
    """How long each condition took to come true, all being watched at once."""
    start, met = time.monotonic(), dict[int, float]()
    while len(met) < len(conditions):
        assert time.monotonic() - start < PATIENCE
        for number, condition in enumerate(conditions):
            if number not in met and condition():
                met[number] = time.monotonic() - start
        time.sleep(0.02)
    return [met[number] for number in range(len(conditions))]


def spreading(site: Site) -> Iterator[Finding]:
    tile = tile_path("new")
    with mixed_load(site) as tally:
        job = site.publish(site.inspected("blue.tif"), "new", node=0)
        done, served = _seconds_until(
            lambda: site.job(job)["status"] == "done",
            lambda: colour_of(site.at_node(1, tile).content) == BLUE,
        )
        delay = max(served - done, 0)
        yield Finding(
            "Publish at one node",
            f"the other serves it {delay:.2f} s after the job ends",
            delay <= SPREAD_SECONDS,
        )
        token = site.call("POST", "/api/tokens/", {"user": "admin"}, node=0)

        def answers(node: int, status: int) -> Callable[[], bool]:
            return lambda: site.at_node(node, tile, token["token"]).status_code == status

        _seconds_until(answers(0, 200), answers(1, 200))
        site.call("PATCH", f"/api/tokens/{token['id']}/", {"revoked": True}, node=0)
        delay = max(_seconds_until(answers(0, 401), answers(1, 401)))
    yield Finding(
        "Revoke a token",
        f"both nodes refuse it after {delay:.2f} s; {tally}",
        delay <= SPREAD_SECONDS and tally.has_only(RIGHT),
    )


def web_node(site: Site) -> Iterator[Finding]:
    with mixed_load(site) as tally:
        time.sleep(2)
        kill(site.cluster.nodes[0])
        killed = time.monotonic()
        time.sleep(4)
        site.cluster.start_node(0)
        time.sleep(3)
    later = sum(began > killed for began in tally.failure_starts)
    observed = f"{tally}; {later} failed that were not in flight"
    yield Finding("SIGKILL a web node, and start it again", observed, not later)


def workers(site: Site) -> Iterator[Finding]:
    def fault() -> None:
        for number, worker in site.cluster.workers.items():
            kill(worker)
            site.cluster.start_worker(number)

    yield _during_jobs(site, "SIGKILL both workers", "after-workers", fault, RIGHT)


def redis(site: Site) -> Iterator[Finding]:
    def fault() -> list[str]:
        site.cluster.redis.stop()
        accepted = [site.order("plain")]
        time.sleep(3)
        site.cluster.redis.start()
        return accepted

    yield _during_jobs(site, "Restart Redis without its data", "after-redis", fault, RIGHT)


def postgres(site: Site) -> Iterator[Finding]:
    def fault() -> None:
        site.cluster.postgres.stop()
        time.sleep(8)
        site.cluster.postgres.start()

    yield _during_jobs(site, "Stop PostgreSQL for 8 s", "after-postgres", fault, RIGHT, BUSY)


def _during_jobs(
    site: Site, trial: str, layer: str, fault: Callable[[], list[str] | None], *allowed: str
) -> Finding:
    """Strike while a publication and a download are running, and more downloads are queued."""
    dataset, expected = site.inspected("noise.tif"), site.at_node(0, tile_path("noise")).content
    half_published = 0

    def is_served() -> bool:
        nonlocal half_published
        reply = site.at_node(1, tile_path(layer))
        half_published += reply.content != expected and reply.status_code not in (404, 503)
        return reply.content == expected

    with mixed_load(site) as tally:
        job = site.publish(dataset, layer)
        wait_for(lambda: site.job(job)["status"] != "queued", PATIENCE, "the publication")
        tasks = [site.order(name) for name in ("noise", "noise", "noise", "plain")]
        wait_for(lambda: site.task(tasks[0])["downloadTaskStatus"] != "002", PATIENCE, "a task")
        running = site.call("GET", "/api/jobs/?status=running")["count"]
        struck = time.monotonic()
        tasks += fault() or ()
        wait_for(is_served, PATIENCE, "the layer")
        site.finished(job)
        delivered = sum(map(site.is_delivered, tasks))
    types = site.call("GET", f"/api/layers/?name={layer}")["count"]
    observed = (
        f"{running} jobs were running; {delivered} of {len(tasks)} packages and the layer were "
        f"whole after {time.monotonic() - struck:.0f} s; {half_published} half-published replies; "
        f"{tally}"
    )
    is_whole = delivered == len(tasks) and not half_published and types == 2
    return Finding(trial, observed, running > 0 and is_whole and tally.has_only(*allowed))


def replacing(site: Site) -> Iterator[Finding]:
    def shows(node: int, colour: tuple[int, ...]) -> Callable[[], bool]:
        return lambda: colour_of(site.at_node(node, tile_path("plain")).content) == colour

    delays = []
    with mixed_load(site) as tally:
        for file, colour in [("blue.tif", BLUE), ("red.tif", RED)] * 2:
            site.finished(site.publish(site.inspected(file), "plain", replace=True))
            delays += _seconds_until(shows(0, colour), shows(1, colour))
    observed = f"both nodes show the new data within {max(delays):.2f} s; {tally}"
    yield Finding("Replace a layer's data four times", observed, tally.has_only(RIGHT))


def memory(site: Site, seconds: int) -> Iterator[Finding]:
    """Compare the last quarter of the run with the second; the first fills the caches."""
    cluster, samples = site.cluster, []
    with mixed_load(site) as tally:
        end = time.monotonic() + seconds
        while time.monotonic() < end or len(samples) < 4:
            assert site.is_delivered(site.order("plain"))
            # A worker's third generation is a job's own process, which comes and goes.
            web = [pid for node in cluster.nodes.values() for pid in family(node.pid)]
            jobs = [pid for each in cluster.workers.values() for pid in family(each.pid, 1)]
            samples.append((sum(map(_resident_mb, web + jobs)), max(map(_resident_mb, web))))
            time.sleep(2)
    quarter = len(samples) // 4
    medians = [
        statistics.median(total for total, _largest in samples[start : start + quarter])
        for start in range(0, 4 * quarter, quarter)
    ]
    _filling, early, _third, late = medians
    observed = (
        f"nodes and workers together held {', '.join(f'{each:.0f}' for each in medians)} MB in the "
        f"four quarters; the largest web process reached "
        f"{max(largest for _total, largest in samples):.0f} MB; {tally}"
    )
    holds = late - early < FLAT_MB and tally.has_only(RIGHT)
    yield Finding(f"Run for {seconds} s", observed, holds)


def _resident_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) / 1024

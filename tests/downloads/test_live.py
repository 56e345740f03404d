"""A real server, queue and worker, with real download clients."""

import hashlib
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest
import redis
import requests
import shapely

from realscene_core.lanes import STREAMS
from tests.downloads.conftest import AREA, DOM, noise
from tests.support.downloads import LiveDownloads, task_of, unpack
from tests.support.live import LiveSite, wait_for
from tests.support.needs import ROOT, program
from tests.support.rasters import write_raster
from tests.support.services import Redis, running

EVERYTHING = task_of(shapely.box(114, 30, 115, 31), DOM)


class Site:
    def __init__(self, live, queue):
        self.live, self.queue, self.worker = live, queue, None
        self.downloads = LiveDownloads(live.services)
        self.packages = live.folder / "data" / "downloads"

    def start_worker(self):
        """Without a supervisor, so that it stays dead when it is killed."""
        command = [sys.executable, "-m", "realscene_site.rq_worker", "downloads"]
        self.worker = subprocess.Popen(command, env=self.live.environment, cwd=ROOT)
        self.live.processes.append(self.worker)

    def kill_worker(self):
        self.worker.kill()
        self.worker.wait()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("downloads")
    with running(Redis) as queue, LiveSite(folder, REDIS_URL=queue.url) as live:
        source = write_raster(folder / "dom.tif", noise(3000))
        live.run("publish", source, "--name", "dom", "--public")
        live.serve("--no-jobs")
        site = Site(live, queue)
        site.start_worker()
        yield site
    assert "Traceback" not in live.log.read_text()


@pytest.fixture
def package(site):
    return site.downloads.wait(site.downloads.add(EVERYTHING))


def spans(site, task):
    listed = site.downloads.status(task["downloadTaskId"])["DownloadedChunks"]
    return [tuple(map(int, chunk.partition("/")[0].split("-"))) for chunk in listed]


def assert_complete(site, task, path):
    assert hashlib.sha256(path.read_bytes()).hexdigest() == task["sha256"]
    assert sum(last + 1 - first for first, last in spans(site, task)) == task["fileSize"]


def test_curl_resumes(site, package, tmp_path):
    curl = [program("curl"), "-sf", "--noproxy", "*", "-o", tmp_path / "a.zip", package["fileUrl"]]
    subprocess.run([*curl, "-r", "0-1199"], check=True)
    subprocess.run([*curl, "-C", "-"], check=True)
    assert spans(site, package) == [(0, 1199), (1200, package["fileSize"] - 1)]
    assert_complete(site, package, tmp_path / "a.zip")
    subprocess.run([program("unzip"), "-tq", tmp_path / "a.zip"], check=True)


def test_aria2_fetches_over_four_connections(site, package, tmp_path):
    options = ["-q", "--no-conf", "--no-proxy=127.0.0.1", "-x4", "-s4", "-k1M", "-d", tmp_path]
    subprocess.run([program("aria2c"), *options, package["fileUrl"]], check=True)
    assert_complete(site, package, tmp_path / "某市数据下载.zip")


@pytest.mark.databases
def test_parallel_ranges_are_all_recorded_and_slow_clients_hold_up_no_tile(site, package):
    wanted = [(start, start + 99) for start in range(0, 6000, 150)]

    def fetch(span):
        headers = {"Range": "bytes={}-{}".format(*span)}
        return requests.get(package["fileUrl"], headers=headers, timeout=60).status_code

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(fetch, wanted)) == {206}
    assert spans(site, package) == wanted

    url, statuses = urlsplit(package["fileUrl"]), []
    with ExitStack() as clients:
        for _client in range(STREAMS):
            client = clients.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            client.connect(("127.0.0.1", url.port))
            client.sendall(f"GET {url.path}?{url.query} HTTP/1.1\r\nHost: test\r\n\r\n".encode())
            statuses.append(client.recv(12)[9:])
        assert (statuses[0], statuses[-1]) == (b"200", b"503")
        tile = f"{site.live.services}/default/layers/dom/tiles/13/6695/3364.png"
        assert requests.get(tile, timeout=60).content.startswith(b"\x89PNG")
    wait_for(lambda: fetch((0, 0)) == 206, what="a free place")
    assert spans(site, package)[-1][1] < package["fileSize"] / 2


@pytest.mark.databases
def test_a_task_outlives_a_killed_worker_and_a_flushed_queue(site, tmp_path):
    task_id, deadline = site.downloads.add(EVERYTHING), time.monotonic() + 120
    while not list(site.packages.glob(f"work/{task_id}-*/0/*")):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    site.kill_worker()
    assert site.downloads.status(task_id)["downloadTaskStatus"] == "004"
    flushed = site.downloads.add(task_of(AREA, DOM))
    redis.Redis.from_url(site.queue.url).flushall()
    site.start_worker()
    site.downloads.wait(flushed)
    task = site.downloads.wait(task_id)
    assert unpack(requests.get(task["fileUrl"], timeout=60).content, tmp_path)[0]["files"]
    assert [path.name[-6:] for path in site.packages.rglob(f"{task_id}*")] == ["-2.zip"]


def test_a_task_made_while_the_queue_is_down_runs_when_it_is_back(site):
    site.queue.stop()
    try:
        task_id = site.downloads.add(task_of(AREA, DOM))
        assert site.downloads.status(task_id)["downloadTaskStatus"] == "002"
    finally:
        site.queue.start()
    assert site.downloads.wait(task_id)["fileSize"] > 0

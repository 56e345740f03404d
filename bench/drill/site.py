"""The drill's synthetic data, and what an administrator and a client do with it."""

import hashlib
import io
import time
from contextlib import suppress
from typing import Any

import numpy as np
import requests
import shapely
from PIL import Image

from bench import buildings
from deploy.cluster import AS_PROXY, Cluster
from tests.support.downloads import task_of
from tests.support.live import wait_for
from tests.support.rasters import solid, write_raster

RED, BLUE = (200, 30, 30), (30, 30, 200)
BUILDINGS = 5000
# The level-15 tile that every raster here covers, in Web Mercator metres.
LEVEL, COLUMN, ROW = 15, 26787, 13459
SPAN = 2 * 20037508.342789244 / 2**LEVEL
WEST, NORTH = (COLUMN - 2 ** (LEVEL - 1)) * SPAN, (2 ** (LEVEL - 1) - ROW) * SPAN
PATIENCE = 300


def tile_path(layer: str, depth: int = 0, column: int = 0, row: int = 0) -> str:
    """That tile, or one of its descendants."""
    place = f"{LEVEL + depth}/{(COLUMN << depth) + column}/{(ROW << depth) + row}"
    return f"/realscene/services/RealSceneService/layers/{layer}/tiles/{place}.png"


def colour_of(content: bytes) -> tuple[int, ...] | None:
    """The one opaque colour of a picture; None for any other content."""
    with suppress(OSError):
        colours = Image.open(io.BytesIO(content)).convert("RGBA").getcolors(1)
        if colours and colours[0][1][3] == 255:
            return tuple(colours[0][1][:3])
    return None


class Site:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.session = cluster, cluster.session()
        self.imports = cluster.folder / "data" / "import"
        self.token = cluster.site.run("token", "create", "admin", "--manage").stdout.strip()
        # Packing or preparing the noise takes seconds, so a fault can strike in the middle.
        noise = np.random.default_rng(1).integers(1, 255, (3, 5000, 5000), dtype="uint8")
        for name, values in {
            "red": solid(RED, 900),
            "blue": solid(BLUE, 900),
            "noise": noise,
        }.items():
            size = 3 * SPAN / values.shape[1]
            path = self.imports / f"{name}.tif"
            write_raster(path, values, "EPSG:3857", WEST - SPAN, NORTH + SPAN, size)
        town = buildings.buildings(self.imports, BUILDINGS).name
        layers = {"plain": "red.tif", "noise": "noise.tif", "town": town}
        for job in [self.publish(self.inspected(file), name) for name, file in layers.items()]:
            self.finished(job)
        url = self.ended(self.order("plain"))["fileUrl"]
        self.package_path, self.package = url.removeprefix(cluster.url), self._fetch(url)

    def _fetch(self, url: str) -> bytes:
        return self.session.get(url, params={"token": self.token}, timeout=90).content

    def call(self, method: str, path: str, body: Any = None, node: int | None = None) -> Any:
        """Through nginx, or at one node. A 503 is tried again, as a client would."""
        base = self.cluster.url if node is None else self.cluster.node_urls[node]
        headers = {**AS_PROXY, "Authorization": f"Bearer {self.token}"}
        deadline = time.monotonic() + PATIENCE
        while True:
            reply = self.session.request(
                method, base + path, json=body, headers=headers, timeout=90
            )
            if reply.status_code != 503 or time.monotonic() > deadline:
                assert reply.ok, (path, reply.status_code, reply.text[:500])
                return reply.json()
            time.sleep(0.5)

    def at_node(self, node: int, path: str, token: str = "") -> requests.Response:
        url, query = self.cluster.node_urls[node] + path, {"token": token or self.token}
        return self.session.get(url, params=query, headers=AS_PROXY, timeout=90)

    def inspected(self, file: str) -> int:
        """The id of a new dataset that is ready to be published."""
        dataset = self.call("POST", "/api/datasets/", {"paths": [str(self.imports / file)]})
        self.finished(dataset["job"])
        return int(dataset["id"])

    def publish(self, dataset: int, name: str, node: int | None = None, **more: Any) -> int:
        """The id of the job."""
        body = {"name": name, **more}
        return int(self.call("POST", f"/api/datasets/{dataset}/publish/", body, node)["id"])

    def job(self, job_id: int) -> dict[str, Any]:
        return dict(self.call("GET", f"/api/jobs/{job_id}/"))

    def finished(self, job_id: int) -> dict[str, Any]:
        wait_for(lambda: self.job(job_id)["finished_at"], PATIENCE, f"job {job_id}")
        job = self.job(job_id)
        assert job["status"] == "done", job["message"]
        return job

    def order(self, layer: str) -> str:
        task = task_of(shapely.box(114, 30, 115, 31), {"dataType": "002", "layer": layer})
        path = "/realscene/services/DataDownloadService?request=AddData"
        return str(self.call("POST", path, {"downloadTasks": [task]})["data"]["downloadTaskId"])

    def task(self, task_id: str) -> dict[str, Any]:
        path = f"/realscene/services/DataDownloadService?request=GetData&downloadTaskId={task_id}"
        return dict(self.call("GET", path)["data"]["downloadTask"])

    def ended(self, task_id: str) -> dict[str, Any]:
        wait_for(lambda: self.task(task_id)["downloadTaskEndTime"], PATIENCE, "a download task")
        return self.task(task_id)

    def is_delivered(self, task_id: str) -> bool:
        """Wait for a task, and fetch its package through nginx."""
        task = self.ended(task_id)
        if task["downloadTaskStatus"] != "007":
            return False
        return bool(hashlib.sha256(self._fetch(task["fileUrl"])).hexdigest() == task["sha256"])

"""A client of DataDownloadService, for the test client and for live sites alike."""

import hashlib
import io
import json
import zipfile

import requests
import shapely
from pyproj import Transformer

from tests.support.live import wait_for

SERVICE = "DataDownloadService"


def in_degrees(shape, crs="EPSG:4547"):
    """GeoJSON of a shape that is given in another system."""
    move = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
    dense = shape.segmentize(shape.length / 200) if shape.length else shape
    return shapely.geometry.mapping(shapely.transform(dense, move, interleaved=False))


def task_of(area, *details, **members):
    """One member of downloadTasks."""
    area = shapely.geometry.mapping(area) if isinstance(area, shapely.Geometry) else area
    asked = {"downloadTaskRange": area, "downloadTaskDetails": list(details)}
    return {"downloadTaskName": "某市数据下载", **asked, **members}


def unpack(content, folder):
    """Unpack a package after checking it against its manifest, whose `dataInfo` is returned."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        items = json.loads(archive.read("manifest.json"))["data"]["dataInfo"]
        listed = [entry for item in items for entry in item["files"]]
        assert sorted(archive.namelist()) == sorted(["manifest.json", *(e["path"] for e in listed)])
        for entry in listed:
            member = archive.read(entry["path"])
            assert len(member) == entry["size"]
            assert hashlib.sha256(member).hexdigest() == entry["sha256"]
        archive.extractall(folder)
    return items


class LiveDownloads:
    def __init__(self, services, **params):
        self.url, self.params = f"{services}/{SERVICE}", params

    def add(self, task):
        body = {"request": "AddData", "downloadTasks": [task], **self.params}
        reply = requests.post(self.url, json=body, timeout=60)
        assert reply.ok, reply.text
        return reply.json()["data"]["downloadTaskId"]

    def status(self, task_id):
        query = {"request": "GetData", "downloadTaskId": task_id, **self.params}
        return requests.get(self.url, query, timeout=60).json()["data"]["downloadTask"]

    def wait(self, task_id, seconds=180):
        """The task, once it is ready."""

        def ended():
            task = self.status(task_id)
            return task["downloadTaskStatus"] not in ("002", "004", "005") and task

        task = wait_for(ended, seconds, "the download task")
        assert task["downloadTaskStatus"] == "007", task["reason"]
        return task

    def fetch(self, task):
        """Make a task, and return its package."""
        ready = self.wait(self.add(task))
        content = requests.get(ready["fileUrl"], timeout=60).content
        assert hashlib.sha256(content).hexdigest() == ready["sha256"]
        return content

import numpy as np
import pytest
import shapely

from tests.support.downloads import SERVICE, in_degrees, task_of, unpack
from tests.support.rasters import write_raster

# Inside the 200 m square that `ortho` covers.
TRIANGLE = shapely.Polygon(
    [(520_021.37, 3_384_979.11), (520_183.53, 3_384_955.29), (520_066.71, 3_384_817.83)]
)
AREA = in_degrees(TRIANGLE)
DOM = {"dataType": "002"}


def noise(side=100, bands=3, dtype="uint8"):
    return np.random.default_rng(1).integers(1, 250, (bands, side, side)).astype(dtype)


def body_of(reply):
    return b"".join(reply.streaming_content) if reply.streaming else reply.content


class Downloads:
    def __init__(self, client, get, run_jobs, folder):
        self.client, self.get, self.run_jobs, self.folder = client, get, run_jobs, folder

    def post(self, *tasks, **params):
        return self.client.post(
            f"/realscene/services/{SERVICE}?request=AddData",
            {"downloadTasks": tasks, **params},
            content_type="application/json",
            headers={"Accept-Language": "en"},
        )

    def add(self, task=None, **params):
        reply = self.post(task or task_of(AREA, DOM), **params)
        assert reply.status_code == 200, reply.json()
        return reply.json()["data"]["downloadTaskId"]

    def status(self, task_id, **params):
        reply = self.get(SERVICE, request="GetData", downloadTaskId=task_id, **params)
        assert reply.status_code == 200, reply.json()
        return reply.json()["data"]["downloadTask"]

    def build(self, task=None, **params):
        """A task as GetData describes it after its job has run."""
        task_id = self.add(task, **params)
        self.run_jobs()
        return self.status(task_id, **params)

    def file(self, task, headers=None, **params):
        link = task["downloadTaskUrl"]
        return self.get(SERVICE, headers, request="GetDataFile", downloadTaskUrl=link, **params)

    def query(self, **params):
        reply = self.get(SERVICE, request="queryData", **params)
        assert reply.status_code == 200, reply.json()
        return [item["downloadTask"] for item in reply.json()["data"]]

    def unpacked(self, task):
        """The manifest's items, whose files lie under `self.folder`."""
        built = self.build(task)
        assert built["downloadTaskStatus"] == "007", built["reason"]
        return unpack(body_of(self.file(built)), self.folder)

    def only_file(self, task):
        ((entry,),) = [item["files"] for item in self.unpacked(task)]
        return self.folder / entry["path"]


@pytest.fixture
def downloads(client, get, run_jobs, tmp_path, settings):
    settings.DATA_DIR = tmp_path / "data"
    settings.DATA_DIR.mkdir()
    return Downloads(client, get, run_jobs, tmp_path / "unpacked")


@pytest.fixture
def ortho(downloads, tmp_path):
    return write_raster(tmp_path / "正射 影像.tif", noise())


@pytest.fixture
def layers(publish, ortho):
    return publish(ortho, name="武汉影像")

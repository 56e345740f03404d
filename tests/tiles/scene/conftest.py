from urllib.parse import urlsplit

import pytest

from catalog.addresses import Addresses
from catalog.kinds import Selection
from catalog.progress import Progress
from realscene_core.params import Params
from tests.tiles.scene import made


@pytest.fixture
def scene(publish, tmp_path):
    """`scene(files, "--flag", …)` writes the files and returns their WSTS layer."""

    def run(files, *flags, name="test", **more):
        return publish(made.write(tmp_path / name, files), *flags, name=name, **more)["WSTS"]

    return run


@pytest.fixture
def fetch(client, db):
    """The reply for a URL as a document gives it, with the whole body in `data`."""

    def run(url, **headers):
        parts = urlsplit(url)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        reply = client.get(
            f"{parts.path}?{parts.query}", headers={"Accept-Language": "en", **headers}
        )
        reply.data = reply.getvalue()
        return reply

    return run


@pytest.fixture
def links():
    def run(layer, token=""):
        addresses = Addresses.of(layer, "http://testserver", token)
        return {link.key: link.url for link in layer.offering.links(layer, addresses)}

    return run


@pytest.fixture
def extract(tmp_path_factory):
    """`extract(layer, area)` returns the extraction, and its files' bytes by name."""

    def run(layer, area):
        folder, dataset = tmp_path_factory.mktemp("cut"), layer.dataset
        result = dataset.data_kind.extract(dataset, Selection(area, Params()), folder, Progress())
        paths = {path.relative_to(folder).as_posix(): path for path in result.files} | result.stored
        return result, {name: path.read_bytes() for name, path in paths.items()}

    return run

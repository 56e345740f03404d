import pytest

from tests.downloads.conftest import downloads
from tests.entities.conftest import ask, entities, found
from tests.support.maps import drawn, map_query

__all__ = ["ask", "downloads", "entities", "found"]


@pytest.fixture
def wms(get):
    """A map as rows of RGBA."""

    def run(box, srs="EPSG:4326", side=200, **query):
        return drawn(get(**map_query(side=side, srs=srs, bbox=",".join(map(str, box)), **query)))

    return run


@pytest.fixture
def listed_box(get):
    def run():
        nodes = get("CatalogService", request="GetData").json()["data"]
        while nodes:
            node = nodes.pop()
            if node.get("layer") == "test":
                return node["boundingBox"]
            nodes += node.get("children") or []
        raise AssertionError("the layer is not listed")

    return run

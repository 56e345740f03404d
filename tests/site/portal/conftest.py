"""One live demo site, which the tests in this folder share."""

import pytest
import requests

from tests.support.live import LiveSite, wait_for
from tests.support.needs import npm_package


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    with LiveSite(tmp_path_factory.mktemp("demo")) as site:
        site.serve("--demo")
        wait_for(lambda: 'class="building"' not in requests.get(site.url).text, 600, "the demo")
        yield site


@pytest.fixture(scope="session")
def demo_with_viewers(demo):
    """They are installed while the server runs, as `./run` does it."""
    npm_package("maplibre-gl")
    demo.run("assets", "--from", npm_package("cesium").parent)
    return demo

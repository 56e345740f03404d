import pytest

from tests.support.vector_tiles import write_entities
from tests.tiles.vector.town import TOWN


@pytest.fixture
def town_file(tmp_path):
    return write_entities(tmp_path / "town.geojson", *TOWN)


@pytest.fixture
def town(publish, town_file):
    """The layers called "test", by service type."""
    return publish(town_file, "--types", "wvts,wmts,wms")

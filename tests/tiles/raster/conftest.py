import pytest
from django.core.management.base import CommandError

from catalog.models import Dataset, Layer
from tests.tiles.raster.served import Served


@pytest.fixture
def serve(publish, get, tmp_path):
    """`serve(path, "nodata=0", …)` publishes with these options; flags are passed on."""

    def run(path, *options, name="test"):
        flags = (each if each.startswith("--") else f"--option={each}" for each in options)
        return Served(get, publish(path, *flags, name=name)["WMS"], tmp_path / f"out-{name}")

    return run


@pytest.fixture
def refused(publish):
    def run(reason, *arguments):
        with pytest.raises(CommandError, match=reason):
            publish(*arguments)
        assert not Layer.objects.exists()
        assert not Dataset.objects.exists()

    return run

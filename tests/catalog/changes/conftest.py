from datetime import timedelta

import pytest
from django.db.models import F

from catalog import cleanup, snapshot
from catalog.models import Dataset, LayerState
from tests.catalog.test_admin import wizard
from tests.entities.conftest import ask, found
from tests.support.rasters import solid, write_raster
from tests.support.wuhan import RED, colour_of, tile_path

__all__ = ["ask", "found", "wizard"]


@pytest.fixture(autouse=True)
def _no_other_process(monkeypatch):
    """Discarding waits for the snapshots of other processes."""
    monkeypatch.setattr(snapshot, "CHECK_SECONDS", 0.01)


@pytest.fixture
def red(imports):
    return in_place(imports / "red.tif", RED)


def in_place(path, colour):
    """A file that needs no preparing, and so is served from the import folder."""
    return write_raster(path, solid(colour), tiled=True)


@pytest.fixture
def shown(get):
    return lambda name="test": colour_of(get(tile_path(name)))


@pytest.fixture
def days_pass(db):
    def run(days):
        gone = timedelta(days=days)
        Dataset.objects.update(updated_at=F("updated_at") - gone)
        LayerState.objects.update(kept_until=F("kept_until") - gone)
        cleanup.sweep()

    return run

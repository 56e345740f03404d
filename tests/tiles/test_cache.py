import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from realscene_core.grids import WEB_MERCATOR_QUAD, Tile
from tiles import cache
from tiles.sources import TileSource, Variant


class Counting(TileSource):
    def __init__(self, stamp="one"):
        super().__init__(SimpleNamespace(id=1, stamp=stamp, extent=None))
        self.rendered = []

    def render(self, tile, variant, format_name):
        self.rendered.append(tile.col)
        time.sleep(0.01)
        return f"{self.layer.stamp} {tile.col}".encode().ljust(4096)


@pytest.fixture(autouse=True)
def _own_cache(settings, tmp_path, monkeypatch):
    settings.CACHE_DIR = tmp_path
    monkeypatch.setattr(cache, "memory", cache.MemoryCache(share=1))


def fetch(source, col=0):
    return cache.fetch(source, Tile(WEB_MERCATOR_QUAD, 10, col, 400), Variant(), "png")


def test_concurrent_misses_render_once():
    source, together = Counting(), threading.Barrier(16)
    with ThreadPoolExecutor(16) as pool:
        replies = set(pool.map(lambda _n: (together.wait(), fetch(source))[1], range(16)))
    assert (len(replies), source.rendered) == (1, [0])


def test_a_new_stamp_gives_new_tiles_and_etags():
    (old, old_etag), (new, new_etag) = fetch(Counting("one")), fetch(Counting("two"))
    assert (old.strip(), new.strip()) == (b"one 0", b"two 0") and old_etag != new_etag


def test_trimming_keeps_the_folder_within_its_bound_and_the_newest_tiles(settings, tmp_path):
    for col in range(20):
        fetch(Counting(), col)
    for path in tmp_path.rglob("*.png"):
        os.utime(path, (0, 1000 + int(path.parent.name)))
    settings.CACHE_BYTES = 10 * 4096
    cache.trim()
    assert sorted(int(path.parent.name) for path in tmp_path.rglob("*.png")) == list(range(12, 20))


def test_memory_holds_the_recently_used(settings):
    settings.MEMORY_CACHE_BYTES, settings.CACHE_BYTES = 10_000, 0
    source = Counting()
    for col in (0, 1, 0, 2, 0, 1):
        fetch(source, col)
    assert source.rendered == [0, 1, 2, 1]


def test_a_cache_that_cannot_be_written_still_serves(settings, tmp_path):
    (tmp_path / "file").touch()
    settings.CACHE_DIR = tmp_path / "file"
    assert fetch(Counting())[0].strip() == b"one 0"

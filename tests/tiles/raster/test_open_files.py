import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import rasterio
from rasterio.windows import Window

from tests.support.rasters import write_raster
from tiles.raster import scenes, warp


def test_threads_share_files_that_are_dropped_and_closed_meanwhile(tmp_path, monkeypatch):
    monkeypatch.setattr(warp, "MAX_OPEN_FILES", 2)
    monkeypatch.setattr(warp, "open_scene", warp._OpenFiles().get)
    values = np.random.default_rng(0).integers(0, 255, (3, 512, 512), np.uint8)
    layout = {"tiled": True, "blockxsize": 32, "blockysize": 32, "compress": "deflate"}
    paths = [write_raster(tmp_path / f"{number}.tif", values, **layout) for number in range(4)]
    with rasterio.open(paths[0]) as raster:
        scene = scenes.describe(raster, paths[0], "")

    def is_read_rightly(start):
        raster = warp.open_scene(replace(scene, file=str(paths[start // 8 % 4])))
        found = raster.read(window=Window(start, start, 200, 200))
        return np.array_equal(found, values[:, start : start + 200, start : start + 200])

    descriptors = len(os.listdir("/dev/fd"))
    with ThreadPoolExecutor(16) as pool:
        assert all(pool.map(is_read_rightly, range(312)))
    assert len(os.listdir("/dev/fd")) <= descriptors + 2 * 16

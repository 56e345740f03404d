"""Refuse heights that a geoid grid does not cover, before any tile is asked for."""

from pathlib import Path

import numpy as np
from rasterio.windows import Window

from realscene_core.crs import CGCS2000
from realscene_core.georeference.heights import Heights
from terrain.elevation.cells import read_heights
from tiles.raster import scenes
from tiles.raster.warp import open_scene

_SIDE = 1024


def check(folder: Path, heights: Heights) -> None:
    """At the cells of an overview that hold data."""
    for scene in scenes.load(folder) if heights.geoid else ():
        too_fine = (max(scene.width, scene.height) / each > _SIDE for each in [1, *scene.overviews])
        raster = open_scene(scene, min(sum(too_fine), len(scene.overviews)))
        cells = read_heights(scene, raster, Window(0, 0, raster.width, raster.height))
        rows, columns = np.nonzero(~np.isnan(cells))
        across, down = scene.width / raster.width, scene.height / raster.height
        heights.lift(*scene.position(CGCS2000, (columns + 0.5) * across, (rows + 0.5) * down))

"""The grid that scattered heights are turned into, and its writing as a scene."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _
from rasterio.transform import Affine
from rasterio.windows import Window, subdivide

from catalog.progress import Progress
from realscene_core import crs as systems
from realscene_core.crs import Bounds, Floats, System
from realscene_core.errors import DataError
from terrain.elevation import mosaic
from terrain.elevation.cells import Values
from tiles.raster import scenes
from tiles.raster.scenes import Scene

MAX_CELLS = 1_000_000_000
SMALLEST_CELL = 0.05

_MAX_AUTOMATIC_CELLS = 100_000_000
_BLOCK = 512


def metres_per_unit(crs: System, bounds: Bounds) -> tuple[float, float]:
    """Eastwards and northwards."""
    crs = systems.base_crs(crs)
    unit = systems.metres_per_unit(crs)
    shrink = math.cos(math.radians(bounds.centre[1])) if systems.is_geographic(crs) else 1
    return unit * max(shrink, 0.01), unit


def area_of(crs: System, bounds: Bounds) -> float:
    """In square metres."""
    across, up = metres_per_unit(crs, bounds)
    return (bounds.east - bounds.west) * across * (bounds.north - bounds.south) * up


@dataclass(frozen=True)
class Frame:
    crs: System
    transform: Affine
    width: int
    height: int
    cell: float
    """The side of a cell in metres."""

    @classmethod
    def around(cls, crs: System, bounds: Bounds, stated: float | None, suggested: float) -> "Frame":
        """With cells of the size that the user stated, or else of about the suggested one."""
        area = area_of(crs, bounds)
        fitting = max(suggested, math.sqrt(area / _MAX_AUTOMATIC_CELLS), SMALLEST_CELL)
        cell = stated or float(f"{fitting:.2g}")
        dx, dy = (cell / unit for unit in metres_per_unit(crs, bounds))
        west, south, east, north = bounds
        # The westernmost and northernmost heights lie on cell centres.
        width, height = math.ceil((east - west) / dx) + 1, math.ceil((north - south) / dy) + 1
        if width * height > MAX_CELLS:
            message = _("Cells of %(cell)g m would be too many. Choose %(least).2g m or more.")
            raise DataError(message % {"cell": cell, "least": 1.1 * math.sqrt(area / MAX_CELLS)})
        return cls(crs, Affine(dx, 0, west - dx / 2, 0, -dy, north + dy / 2), width, height, cell)

    @property
    def window(self) -> Window:
        return Window(0, 0, self.width, self.height)

    def position(self, crs: System, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Columns and rows, which are whole at the centres of cells."""
        columns, rows = ~self.transform @ systems.transform(crs, self.crs, x, y)
        return columns - 0.5, rows - 0.5

    def write(
        self, folder: Path, name: str, heights_in: Callable[[Window], Values], progress: Progress
    ) -> Scene:
        """Ask for the heights block by block, NaN for no data, and save them with their index."""
        target, shape, found = folder / "heights.tif", (self.height, self.width), False
        blocks, finishing = subdivide(self.window, _BLOCK, _BLOCK), progress.part(0.8, 1)
        with mosaic.writing_scene(
            target, systems.base_crs(self.crs), self.transform, shape, "float32", finishing
        ) as raster:
            for number, block in enumerate(blocks):
                progress.advance(0.8 * number / len(blocks), _("Gridding heights"))
                heights = heights_in(block)
                if not np.isnan(heights).all():
                    raster.write(np.nan_to_num(heights, nan=mosaic.NODATA), 1, window=block)
                    found = True
        if not found:
            raise DataError(_("The heights are too few to span a surface, or lie on one line."))
        progress.log(_("Gridded into cells of %g m") % self.cell)
        scene = mosaic.described(target, name, self.crs)
        scenes.save([scene], folder)
        return scene

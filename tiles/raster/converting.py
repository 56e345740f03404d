"""A scene on a north-up grid of CGCS2000, for downloads that must not show its own shift.

Each new cell takes the nearest old one, so values never change. Where the shift neither turns nor
stretches by half a cell, every cell is kept.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio.io import DatasetReader
from rasterio.windows import Window

from realscene_core import crs as systems
from realscene_core.crs import Floats
from tiles.raster.scenes import Scene

_NODE_CELLS = 64
_EDGE_POINTS = 64


class Converted:
    def __init__(self, source: Scene, crs: str) -> None:
        self.source = source
        anchor = np.array([source.width // 2, source.height // 2])
        x, y = source.position(crs, *(anchor + np.array([[0, 0], [1, 0], [0, 1]])).T)
        if systems.is_geographic(crs) == systems.is_geographic(source.crs):
            a, b, _c, d, e, _f = source.transform
            units = systems.metres_per_unit(source.crs) / systems.metres_per_unit(crs)
            size = np.array([math.hypot(a, d), -math.hypot(b, e)]) * units
        else:
            size = np.array([np.hypot(*(x[1:] - x[0])), -np.hypot(*(y[1:] - y[0]))])
        frame = shapely.box(0, 0, source.width, source.height)
        edge = shapely.get_coordinates(frame.segmentize(frame.length / _EDGE_POINTS))
        cells = (np.column_stack(source.position(crs, *edge.T)) - (x[0], y[0])) / size
        low = np.rint(cells.min(axis=0))
        width, height = map(int, np.maximum(np.rint(cells.max(axis=0)) - low, 1))
        west, north = map(float, (x[0], y[0]) + low * size)
        transform = [float(size[0]), 0, west, 0, float(size[1]), north]
        self.scene = replace(
            source, crs=crs, georeference=None, transform=transform, width=width, height=height
        )
        self.footprint = shapely.Polygon(cells - low)
        """Where the source lies, in the new cells."""

    def cells(self, window: Window) -> tuple[Window, tuple[NDArray[np.intp], NDArray[np.intp]]]:
        """The part of the source that a window needs, and the rows and columns to take of it."""
        (top, bottom), (left, right) = window.toranges()
        (across, to_columns), (down, to_rows) = _nodes(left, right), _nodes(top, bottom)
        a, _b, west, _d, e, north = self.scene.transform
        nodes = np.meshgrid(west + a * across, north + e * down)
        columns, rows = (
            np.floor(to_rows @ exact @ to_columns.T).clip(0, size - 1).astype(np.intp)
            for exact, size in zip(
                self.source.pixel_of(self.scene.crs, *nodes),
                (self.source.width, self.source.height),
                strict=True,
            )
        )
        first, last = (int(rows.min()), int(columns.min())), (int(rows.max()), int(columns.max()))
        part = Window.from_slices((first[0], last[0] + 1), (first[1], last[1] + 1))
        return part, (rows - first[0], columns - first[1])


def _nodes(start: int, end: int) -> tuple[Floats, Floats]:
    """Places along an axis, and the weights that interpolate from them to its cells' centres."""
    nodes = np.linspace(start, end, math.ceil((end - start) / _NODE_CELLS) + 1)
    centres = np.arange(start, end) + 0.5
    return nodes, np.maximum(1 - np.abs(centres[:, None] - nodes) / (nodes[1] - nodes[0]), 0)


def read(
    raster: DatasetReader, window: Window, converted: Converted | None, with_mask: bool
) -> tuple[NDArray[Any], NDArray[np.bool_] | None]:
    """The values in a window of the scene or of its conversion, and which of them are data."""
    part, taken = converted.cells(window) if converted else (window, (slice(None), slice(None)))
    mask = raster.dataset_mask(window=part)[taken] > 0 if with_mask else None
    return raster.read(window=part)[:, taken[0], taken[1]], mask

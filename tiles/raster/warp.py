"""Read the part of a scene that a view shows, and warp it into the view.

Positions are transformed exactly on a lattice, which is refined until interpolating between its
points errs by less than a tenth of a pixel.
"""

import math
import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from PIL import Image
from rasterio.io import DatasetReader
from rasterio.windows import Window

from realscene_core.crs import Bounds, Floats
from realscene_core.grids import View
from realscene_core.once import cached_property
from tiles.raster.scenes import Scene, footprint

MAX_OPEN_FILES = 128
_TOLERANCE = 0.1
_MAX_CELLS = 32
# Where in a cell the error is measured. In the middle, a cell across the equator would show none.
_PROBE = 0.4
# An overview may be this much coarser than the view; a finer one costs four times the reading.
_COARSER = 1.2

Edges = tuple[NDArray[np.int_], NDArray[np.int_]]


class _Pixels(DatasetReader):
    """A raster without its georeferencing, which the scene holds and which is slow to read.

    All threads share it, since GDAL keeps inflated blocks by handle and neighbouring tiles need the
    same ones. A thread that finds it in use reads from a spare, and so never waits.
    """

    def __init__(self, scene: Scene, level: int) -> None:
        self._scene, self._level, self._in_use = scene, level, threading.RLock()
        overview = {"overview_level": level - 1} if level else {}
        # No file beside this one is wanted.
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            super().__init__(scene.path, driver="GTiff", **overview)

    def read_transform(self) -> list[float]:
        return [0, 1, 0, 0, 0, 1]

    def read_crs(self) -> None:
        return None

    def read(self, *args: Any, **kwargs: Any) -> Any:
        return self._use(DatasetReader.read, *args, **kwargs)

    def read_masks(self, *args: Any, **kwargs: Any) -> Any:
        return self._use(DatasetReader.read_masks, *args, **kwargs)

    def colormap(self, band: int) -> Any:
        return self._use(DatasetReader.colormap, band)

    def _use(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if not self._in_use.acquire(blocking=False):
            return self._spare._use(method, *args, **kwargs)
        try:
            return method(self, *args, **kwargs)
        finally:
            self._in_use.release()

    @cached_property
    def _spare(self) -> "_Pixels":
        return _Pixels(self._scene, self._level)


class _OpenFiles:
    """A file that is dropped from here closes when its last reader lets go of it."""

    def __init__(self) -> None:
        self._reset()
        os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._rasters: OrderedDict[tuple[Scene, int], DatasetReader] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, scene: Scene, level: int = 0) -> DatasetReader:
        """The handle on a scene's full resolution (0) or one of its overviews."""
        # Not by its path: a file that is read in place may be overwritten and published again.
        key = scene, level
        raster = self._rasters.get(key) or _Pixels(scene, level)
        with self._lock:
            raster = self._rasters.setdefault(key, raster)
            self._rasters.move_to_end(key)
            if len(self._rasters) > MAX_OPEN_FILES:
                self._rasters.popitem(last=False)
        return raster


open_scene = _OpenFiles().get


@dataclass
class Warp:
    """A window on one overview of a scene, and where its pixels go in a view."""

    scene: Scene
    raster: DatasetReader
    window: Window
    size: tuple[int, int]
    """The view's width and height."""
    edges: Edges
    """The lattice's columns and rows in the view."""
    points: Floats
    """For each lattice row and column, its column and row in the window."""

    @property
    def fills_view(self) -> bool:
        """Whether every pixel of the view lies on the scene."""
        columns, rows = self.edges
        is_whole = (columns[0], rows[0], columns[-1], rows[-1]) == (0, 0, *self.size)
        inside = (self.points >= 0) & (self.points <= (self.window.width, self.window.height))
        return is_whole and bool(inside.all())

    def read(self, bands: list[int]) -> NDArray[Any]:
        pixels: NDArray[Any] = self.raster.read(bands, window=self.window)
        return pixels

    def read_mask(self) -> NDArray[np.uint8]:
        mask: NDArray[np.uint8] = self.raster.read_masks(1, window=self.window)
        return mask

    def apply(
        self, image: Image.Image, resample: Image.Resampling = Image.Resampling.BILINEAR
    ) -> Image.Image:
        """Warp an image of the window's size. What lies outside the scene becomes zero."""
        return _resample(image, self.size, self.edges, self.points, resample)


def plan(scene: Scene, view: View, margin: int = 2) -> Warp | None:
    """None if the scene misses the view. `margin` is extra pixels to read around the window."""
    box = covered_pixels(scene, view)
    if box is None:
        return None
    edges, points = _lattice(scene, view, box)
    finite = points[np.isfinite(points).all(axis=2)]
    if not len(finite):
        return None
    full = np.array([scene.width, scene.height])
    low, high = np.maximum(finite.min(axis=0), 0), np.minimum(finite.max(axis=0), full)
    if (low >= high).any():
        return None
    # However a view is squeezed, the window stays within four times its longer side.
    bounded = (high - low).max() / max(view.width, view.height, 256) / 2
    wanted = max(_scale(points, edges) * _COARSER, bounded)
    raster = open_scene(scene, sum(factor <= wanted for factor in scene.overviews))
    size = np.array([raster.width, raster.height])
    start = np.maximum(np.floor(low * size / full) - margin, 0).astype(int)
    end = np.minimum(np.ceil(high * size / full) + margin, size).astype(int)
    window = Window(*start.tolist(), *(end - start).tolist())
    return Warp(
        scene, raster, window, (view.width, view.height), edges, points * (size / full) - start
    )


def warp_picture(picture: Image.Image, scene: Scene, view: View) -> Image.Image | None:
    """Warp an RGBA picture in memory, which `scene` places."""
    box = covered_pixels(scene, view)
    if box is None:
        return None
    size, (edges, points) = (view.width, view.height), _lattice(scene, view, box)
    return _resample(
        picture.convert("RGBa"), size, edges, points, Image.Resampling.BILINEAR
    ).convert("RGBA")


def _resample(
    image: Image.Image,
    size: tuple[int, int],
    edges: Edges,
    points: Floats,
    resample: Image.Resampling,
) -> Image.Image:
    shrink = int(_scale(points, edges))
    if shrink > 1 and resample != Image.Resampling.NEAREST:
        width, height = max(image.width // shrink, 1), max(image.height // shrink, 1)
        points = points * (width / image.width, height / image.height)
        image = image.resize((width, height), Image.Resampling.BOX)
    corners = (points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:])
    quads = np.concatenate(corners, axis=2)
    usable = np.isfinite(quads).all(axis=2)
    columns, rows = (cuts.tolist() for cuts in edges)
    mesh = [
        ((columns[i], rows[j], columns[i + 1], rows[j + 1]), quads[j, i].tolist())
        for j, i in np.argwhere(usable).tolist()
    ]
    return image.transform(size, Image.Transform.MESH, mesh, resample, fillcolor=0)


def covered_pixels(scene: Scene, view: View) -> tuple[int, int, int, int] | None:
    """Far from a scene its projection means nothing, so only its own part of the view is mapped."""
    box = footprint(Bounds(*scene.extent), view.crs)
    if box is None:
        return 0, 0, view.width, view.height
    west, south, east, north = view.bounds
    x_scale, y_scale = view.width / (east - west), view.height / (north - south)
    left = max(math.floor((box.west - west) * x_scale), 0)
    right = min(math.ceil((box.east - west) * x_scale), view.width)
    top = max(math.floor((north - box.north) * y_scale), 0)
    bottom = min(math.ceil((north - box.south) * y_scale), view.height)
    return (left, top, right, bottom) if left < right and top < bottom else None


def _lattice(scene: Scene, view: View, box: tuple[int, int, int, int]) -> tuple[Edges, Floats]:
    left, top, right, bottom = box
    cells = np.ones(2, int)
    while True:
        columns, rows = _cuts(left, right, cells[0]), _cuts(top, bottom, cells[1])
        x, y = view.position(*np.meshgrid(_with_probes(columns), _with_probes(rows)))
        fine = np.stack(scene.pixel_of(view.crs, x, y), axis=2)
        fine[~np.isfinite(fine)] = np.nan
        points = fine[::2, ::2]
        across = np.abs(fine[::2, 1::2] - points[:, :-1] - _PROBE * np.diff(points, axis=1)).max()
        down = np.abs(fine[1::2, ::2] - points[:-1] - _PROBE * np.diff(points, axis=0)).max()
        excess = np.array([across, down]) / (_TOLERANCE * _scale(points, (columns, rows)))
        if (excess <= 1).all():
            return (columns, rows), points
        # The error falls with the square of the cell size.
        finer = np.ceil(cells * np.sqrt(np.nan_to_num(excess, nan=1e6).clip(1, 1e6)))
        finer = np.minimum(finer, _MAX_CELLS if finer.min() > 8 else 4 * _MAX_CELLS).astype(int)
        if (finer <= cells).all():
            return (columns, rows), points
        cells = np.maximum(cells, finer)


def _cuts(start: int, end: int, cells: int) -> NDArray[np.int_]:
    cells = min(cells, end - start)
    return start + np.arange(cells + 1) * (end - start) // cells


def _with_probes(cuts: NDArray[np.int_]) -> Any:
    both = np.empty(2 * len(cuts) - 1)
    both[::2], both[1::2] = cuts, cuts[:-1] + _PROBE * np.diff(cuts)
    return both


def _scale(points: Floats, edges: Edges) -> float:
    """Scene pixels per view pixel in the middle of the lattice, along the less reduced axis."""
    columns, rows = edges
    j, i = (len(rows) - 1) // 2, (len(columns) - 1) // 2
    across = math.dist(points[j, i], points[j, i + 1]) / (columns[i + 1] - columns[i])
    down = math.dist(points[j, i], points[j + 1, i]) / (rows[j + 1] - rows[j])
    return float(min(across, down)) if across > 0 and down > 0 else 1.0

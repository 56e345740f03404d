"""Draw many small scenes at once, so that a view of thousands of sheets opens none of them.

Each scene has a square thumbnail of its values at every power of two up to SIDE. They lie in one
array file, whose rows are the pixels of all scenes, size after size; the last column is opacity.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from catalog.progress import Progress
from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import Floats
from realscene_core.files import replacing
from realscene_core.grids import View
from tiles.raster import masks, nodata
from tiles.raster.colours import Colouring, look_up, read_reduced
from tiles.raster.scenes import Scene

FILE_NAME = "thumbnails.npy"
SIDE = 64
FEWEST_SCENES = 17
"""A dataset with fewer is always drawn from its files."""

_LEVELS = SIDE.bit_length()
# The pixels of one scene that lie before each size: 0, 1, 1 + 4, 1 + 4 + 16 and so on.
_BEFORE = (4 ** np.arange(_LEVELS + 1) - 1) // 3
_BATCH_PIXELS = 1 << 18
_MAX_DEPTH = 64
_MOST_VALUES_READ = 4 << 20

Positions = NDArray[np.intp]


def build(
    scenes: list[Scene],
    folder: Path,
    is_palette: bool,
    earlier: Path | None,
    progress: Progress,
    shown: Sequence[int] = (),
) -> None:
    """Give each scene a thumbnail. One that has its own in the `earlier` folder keeps that."""
    if len(scenes) < FEWEST_SCENES:
        for scene in scenes:
            scene.thumbnail = None
        return
    channels = 4 if is_palette else min(len(scene.drawn.colour_bands) for scene in scenes) + 1
    dtype = np.result_type(*{"uint8" if is_palette else scene.drawn.dtype for scene in scenes})
    has_earlier = earlier and (earlier / FILE_NAME).exists()
    kept = np.load(earlier / FILE_NAME, mmap_mode="r") if earlier and has_earlier else None
    with replacing(folder / FILE_NAME) as temporary:
        shape = (len(scenes) * int(_BEFORE[-1]), channels)
        start = np.lib.format.open_memmap(temporary, "w+", dtype, shape).offset
        with temporary.open("r+b") as file:
            for slot, scene in enumerate(scenes):
                progress.advance(slot / len(scenes))
                if kept is None or scene.thumbnail is None:
                    pyramid = list(_pyramid(scene, is_palette, shown))[::-1]
                else:
                    firsts = _first_rows(len(kept), np.arange(_LEVELS), scene.thumbnail)
                    pyramid = [kept[row : row + 4**level] for level, row in enumerate(firsts)]
                for level, pixels in enumerate(pyramid):
                    row = int(_first_rows(shape[0], level, slot))
                    file.seek(start + row * channels * dtype.itemsize)
                    file.write(pixels[..., [*range(channels - 1), -1]].astype(dtype).tobytes())
                scene.thumbnail = slot


def _first_rows(total_rows: int, levels: Any, slots: Any) -> Any:
    return total_rows // _BEFORE[-1] * _BEFORE[levels] + (slots << 2 * levels)


def _pyramid(scene: Scene, is_palette: bool, shown: Sequence[int]) -> Iterator[NDArray[Any]]:
    """Rows, columns and channels, the largest first. Averages leave out what holds no data."""
    drawn = scene.drawn
    # No pixel of the coarsest overview is skipped, since a thin line may be in it.
    coarsest = max(drawn.width, drawn.height) / max(drawn.overviews, default=1)
    side = SIDE if coarsest <= SIDE else 2 * SIDE
    while side < coarsest and (2 * side) ** 2 * drawn.band_count <= _MOST_VALUES_READ:
        side *= 2
    values, valid = read_reduced(drawn, (side, side))
    if len(drawn.colour_bands) > len(shown) > 0:
        by_value = masks.has_data(drawn, values[np.array(shown) - 1])
        valid = valid if by_value is None else valid & by_value
    if is_palette and not scene.picture:
        pixels = look_up(scene, values[0])
        values, valid = np.moveaxis(pixels[..., :3], 2, 0), valid & (pixels[..., 3] > 0)
    else:
        values = values[np.array(drawn.colour_bands) - 1]
        values = values.repeat(3 // len(values), axis=0) if is_palette else values
    is_small = values.dtype.kind != "f" and values.itemsize <= 2
    empty = float(drawn.nodata or 0)
    is_far = len(values) > 1 and not is_palette and nodata.is_far(empty)
    # Such a value in one band is left out of that band's average alone.
    counted = valid & ~nodata.equals(values, empty) if is_far else valid[None]
    sums = np.concatenate(
        [np.where(counted, values, 0), valid[None], counted], dtype="f4" if is_small else "f8"
    )
    for size in (1 << level for level in reversed(range(_LEVELS))):
        while size < sums.shape[1]:
            sums = sums[:, ::2] + sums[:, 1::2]
            sums = sums[:, :, ::2] + sums[:, :, 1::2]
        means, counts = sums[: len(values) + 1].copy(), sums[len(values) + 1 :]
        means[:-1] /= np.maximum(counts, 1)
        if is_far:
            means[:-1][(counts == 0) & (means[-1] > 0)] = empty
        means[-1] = means[-1] >= (side / size) ** 2 / 2
        yield (
            (means if values.dtype.kind == "f" else means.round())
            .transpose(1, 2, 0)
            .astype(values.dtype)
        )


class Thumbnails:
    def __init__(self, folder: Path, scenes: list[Scene]) -> None:
        self._pixels = np.asarray(np.load(folder / FILE_NAME, mmap_mode="r"))
        self._slots = np.array([scene.thumbnail for scene in scenes])
        self._bands = scenes[0].drawn.colour_bands
        self._corners = _corners(scenes)

    def place(self, view: View, positions: Positions) -> Floats:
        """Column and row in the view, for four corners, for each scene: an array of 2, 4, n."""
        x, y = systems.transform(systems.CGCS2000, view.crs, *self._corners.take(positions, axis=2))
        west, south, east, north = view.bounds
        columns = (x - west) * (view.width / (east - west))
        return np.stack([columns, (north - y) * (view.height / (north - south))])

    @staticmethod
    def suffice(placed: Floats) -> NDArray[np.bool_]:
        """Which of the placed scenes are no larger than their thumbnails."""
        with np.errstate(invalid="ignore"):
            return np.asarray(np.ptp(placed, axis=1).max(axis=0) <= SIDE)

    def paint(
        self, view: View, positions: Positions, placed: Floats, colouring: Colouring
    ) -> Image.Image | None:
        """The scenes as RGBA, the first on top."""
        size = np.array([[view.width], [view.height]])
        least, most, middle = placed.min(axis=1), placed.max(axis=1), placed.mean(axis=1)
        # The pixels whose centres lie in each scene's box, or else the one that the scene is in.
        low = np.floor(np.minimum(least + 0.5, middle)).clip(0, size).astype(np.int32)
        high = np.floor(np.maximum(most + 0.5, middle + 1)).clip(0, size).astype(np.int32)
        sources = np.full(view.height * view.width, -1)
        areas = (high - low).prod(axis=0)
        waiting = np.flatnonzero(areas)
        for _batch in range(_MAX_DEPTH * -(-sources.size // _BATCH_PIXELS)):
            if not len(waiting):
                break
            needed = areas.take(waiting).cumsum()
            batch, waiting = np.split(waiting, [np.searchsorted(needed, _BATCH_PIXELS) + 1])
            # Of several values for one pixel the last is kept, so the topmost scene goes last.
            batch = batch[::-1]
            targets, rows = self._sample(
                self._slots[positions[batch]],
                placed.take(batch, axis=2),
                low.take(batch, axis=1),
                high.take(batch, axis=1),
                view,
            )
            free = np.flatnonzero((sources.take(targets) < 0) & (self._pixels[rows, -1] > 0))
            sources[targets.take(free)] = rows.take(free)
            if len(waiting):
                gaps = (sources < 0).reshape(view.height, view.width)
                waiting = waiting[_counts_in(gaps, low[:, waiting], high[:, waiting]) > 0]
        return self._picture(sources.reshape(view.height, view.width), colouring)

    def _sample(
        self, slots: Positions, placed: Floats, low: NDArray[Any], high: NDArray[Any], view: View
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The view's pixels that the scenes cover, and the row of `_pixels` that each shows."""
        top_left, top_right, bottom_left, bottom_right = placed.transpose(1, 0, 2)
        across = (top_right - top_left + bottom_right - bottom_left) / 2
        down = (bottom_left - top_left + bottom_right - top_right) / 2
        lengths = np.maximum(np.sqrt([(across**2).sum(axis=0), (down**2).sum(axis=0)]), 1e-9)
        levels = np.ceil(np.log2(lengths.max(axis=0))).clip(0, _LEVELS - 1).astype(int)
        sides = 1 << levels
        determinant = across[0] * down[1] - across[1] * down[0]
        scale = sides / np.where(np.abs(determinant) < 1e-18, 1e-18, determinant)
        widths, heights = high - low
        counts = widths * heights

        def each(values: NDArray[Any], dtype: type = np.float32) -> NDArray[Any]:
            return values.astype(dtype).repeat(counts)

        within = np.arange(counts.sum(), dtype=np.int32) - each(counts.cumsum() - counts, np.int32)
        rows, columns = np.divmod(within, each(widths, np.int32))
        start = low + 0.5 - placed.mean(axis=1)
        x = columns.astype(np.float32) + each(start[0])
        y = rows.astype(np.float32) + each(start[1])
        # From the middle of the thumbnail, in its pixels.
        u = x * each(down[1] * scale) - y * each(down[0] * scale)
        v = y * each(across[0] * scale) - x * each(across[1] * scale)
        # Half a pixel more closes the seams between sheets, and keeps tiny scenes in sight.
        reach = sides * (0.5 + 0.5 / lengths)
        inside = np.flatnonzero((np.abs(u) <= each(reach[0])) & (np.abs(v) <= each(reach[1])))
        side = each(sides)
        u, v = (np.clip(axis + side / 2, 0, side - 1).astype(np.int32) for axis in (u, v))
        found = each(_first_rows(len(self._pixels), levels, slots), np.intp)
        found += v * side.astype(np.int32) + u
        targets = each(low[1] * view.width + low[0], np.int32) + rows * view.width + columns
        return targets.take(inside), found.take(inside)

    def _picture(self, sources: NDArray[Any], colouring: Colouring) -> Image.Image | None:
        filled = sources >= 0
        if not filled.any():
            return None
        values = self._pixels.take(sources, axis=0, mode="clip")
        if colouring.is_palette:
            planes = [values[..., channel] for channel in range(3)]
        else:
            channels = (self._bands.index(band) for band in colouring.bands)
            planes = colouring.planes([values[..., channel] for channel in channels])
        opaque = filled.view(np.uint8)
        return Image.fromarray(np.dstack([*(plane * opaque for plane in planes), opaque * 255]))


def _corners(scenes: list[Scene]) -> Floats:
    """Longitude and latitude of the top left, top right, bottom left and bottom right corners."""
    a, b, c, d, e, f = np.array([scene.transform for scene in scenes]).T
    columns = np.outer([0, 1, 0, 1], [scene.width for scene in scenes])
    rows = np.outer([0, 0, 1, 1], [scene.height for scene in scenes])
    corners = np.stack([a * columns + b * rows + c, d * columns + e * rows + f])
    numbers: dict[systems.System, int] = {}
    owners = np.array([numbers.setdefault(scene.system, len(numbers)) for scene in scenes])
    for system, number in numbers.items():
        own = owners == number
        corners[..., own] = systems.transform(system, systems.CGCS2000, *corners[..., own])
    # As each scene's extent counts longitudes.
    corners[0] = antimeridian.nearest(corners[0], np.mean([s.extent[::2] for s in scenes], axis=1))
    return corners


def _counts_in(marks: NDArray[np.bool_], low: NDArray[Any], high: NDArray[Any]) -> NDArray[Any]:
    """How many marks lie in each box."""
    sums = np.pad(marks, ((1, 0), (1, 0))).cumsum(axis=0, dtype=np.int32).cumsum(axis=1)
    (left, top), (right, bottom) = low, high
    return np.asarray(sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left])

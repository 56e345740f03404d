"""Find the values that stand for no data in a picture whose file does not say so."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetReader
from rasterio.windows import Window

from tiles.raster import masks, nodata
from tiles.raster.scenes import Scene

PAST_A_BYTE = 256
"""What ArcGIS writes for no data once it has widened 8-bit pixels to make room for it."""

_SCANNED_VALUES = 3 << 20


def corners_of(raster: DatasetReader, scene: Scene) -> NDArray[Any]:
    """Bands by the four corners."""
    windows = (Window(x, y, 1, 1) for y in (0, scene.height - 1) for x in (0, scene.width - 1))
    return np.hstack([raster.read(scene.colour_bands, window=each)[:, 0] for each in windows])


def count_in(colours: NDArray[Any], value: float) -> int:
    return int(masks.filled(colours, [value]).sum())


def lattice_of(raster: DatasetReader) -> tuple[int, int]:
    side = math.isqrt(_SCANNED_VALUES // raster.count)
    return min(raster.height, side), min(raster.width, side)


def is_glare(raster: DatasetReader, scene: Scene, value: float) -> bool:
    """Whether this is the most that a sensor can record, and lies on none of the raster's edges."""
    if np.dtype(scene.dtype).kind == "f" or value != np.iinfo(scene.dtype).max:
        return False
    rows = [Window(0, y, scene.width, 1) for y in (0, scene.height - 1)]
    columns = [Window(x, 0, 1, scene.height) for x in (0, scene.width - 1)]
    edges = (raster.read(scene.colour_bands, window=each) for each in (*rows, *columns))
    return not any(count_in(edge, value) for edge in edges)


def suspects_in(raster: DatasetReader, scene: Scene) -> NDArray[Any]:
    """Bands by pixels: those with a usual fill value, on a lattice over the whole raster."""
    shape = lattice_of(raster)
    values = raster.read(out_shape=shape)
    colours = masks.colours_of(scene, values)
    is_suspect = masks.filled(colours[:1], _candidates(scene.dtype))
    return colours[:, is_suspect & masks.unmasked(raster, scene, values, out_shape=shape)]


def undeclared(colours: NDArray[Any], corners: NDArray[Any], known: Sequence[float]) -> list[float]:
    """The usual fill values that these pixels have in all bands, far from all their others."""
    for value in known:
        # Exactly, since a wild value that is declared need not be the one that was written.
        colours = colours[:, ~nodata.is_exactly(colours, value).all(axis=0)]
    seen = [v for v in _candidates(colours.dtype.name) if count_in(colours[:1], v)]
    seen = [value for value in seen if count_in(colours, value)]
    rest = colours[:, ~masks.filled(colours, seen)]
    rest = rest[~masks.filled(rest[None], [*seen, *known, math.nan])].astype(float)
    found = [v for v in seen if not math.isnan(v) and _stands_apart(v, rest, count_in(corners, v))]
    if any(map(math.isnan, seen)):
        wild = np.unique(colours[0, masks.filled(colours, [math.nan])])
        found += wild[np.isfinite(wild)][:2].tolist() or [math.nan]
    is_bytes = not len(rest) or rest.max() <= PAST_A_BYTE
    if colours.dtype.kind != "f" and is_bytes and count_in(colours, PAST_A_BYTE) > len(rest) / 1000:
        found.append(PAST_A_BYTE)
    return found


def _candidates(dtype: str) -> list[float]:
    """NaN stands for all wild values."""
    usual: list[float] = [value for value in nodata.USUAL_FILLS if nodata.fits(value, dtype)]
    return [*usual, math.nan] if np.dtype(dtype).kind == "f" else usual


def _stands_apart(value: float, rest: NDArray[Any], corner_count: int) -> bool:
    """A saturated cloud has other bright pixels near its value, and white paper has black ink."""
    if not len(rest):
        return True
    low, high = np.percentile(rest, [0.5, 99.5])
    gap = max(low - value, value - high)
    if value > 0 and not high:
        return False
    is_far = gap > high - low and (value < 0 or value > 2 * high)
    return bool(is_far or (corner_count >= 2 and gap > (high - low) / 4))

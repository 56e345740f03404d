"""Which pixels of a raster hold data."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetReader
from rasterio.windows import Window

from tiles.raster import nodata
from tiles.raster.scenes import Scene

Marks = NDArray[np.bool_]

STEP_ROWS = 256
_STEP_VALUES = 1 << 24


def steps(raster: DatasetReader, most_values: int = _STEP_VALUES) -> Iterator[Window]:
    """Windows of whole blocks that cover a raster, each small enough to be held in memory."""
    across = max(most_values // raster.count // STEP_ROWS**2, 1) * STEP_ROWS
    for top in range(0, raster.height, STEP_ROWS):
        for left in range(0, raster.width, across):
            width, height = min(across, raster.width - left), min(STEP_ROWS, raster.height - top)
            yield Window(left, top, width, height)


def unmasked(raster: DatasetReader, scene: Scene, values: NDArray[Any], **where: Any) -> Marks:
    """What the mask and the alpha band let through. `values` are all bands, read at `where`.

    GDAL takes alpha for a mask only in some layouts and pixel types.
    """
    shown = np.ones(values.shape[1:], bool)
    if scene.has_band_masks:
        shown = raster.read_masks(scene.colour_bands, **where).any(axis=0)
    elif scene.has_mask:
        shown = raster.read_masks(1, **where) > 0
    return shown & (values[scene.alpha_band - 1] > 0) if scene.alpha_band else shown


def colours_of(scene: Scene, values: NDArray[Any]) -> NDArray[Any]:
    return values[np.array(scene.colour_bands) - 1] if scene.alpha_band else values


def filled(colours: NDArray[Any], fills: Iterable[float]) -> Marks:
    """Where all bands have one and the same of these values: pure red is no black or white."""
    marks = np.zeros(colours.shape[1:], bool)
    for fill in fills:
        marks |= nodata.equals(colours, fill).all(axis=0)
    return marks


def has_data(scene: Scene, values: NDArray[Any]) -> Marks | None:
    """A pixel is empty only where all its bands are; None if nodata plays no part."""
    is_float = values.dtype.kind == "f"
    valid = np.asarray(~nodata.is_wild(values).any(axis=0)) if is_float else None
    if scene.nodata is None or not abs(float(scene.nodata)) < nodata.WILD:
        return valid
    differs = ~nodata.equals(values, float(scene.nodata)).all(axis=0)
    return np.asarray(differs if valid is None else valid & differs)


def read(raster: DatasetReader, scene: Scene, **where: Any) -> tuple[NDArray[Any], Marks]:
    """All bands in a `window` or an `out_shape`, and which pixels hold data."""
    values = raster.read(**where)
    valid = unmasked(raster, scene, values, **where)
    by_value = has_data(scene, colours_of(scene, values))
    return values, valid if by_value is None else valid & by_value

"""Bring pictures of more than 8 bits to 8. Pillow would clip them, or cannot open them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from rasterio.io import MemoryFile

_BITS_PER_SAMPLE = 258
_STRIP_ROWS = 256
# Renderers let highlights run somewhat past 1.
_BRIGHTEST_FRACTION = 8
_DRIVERS = {b"II*\0": "GTiff", b"MM\0*": "GTiff", b"II+\0": "GTiff", b"\x89PNG": "PNG"}


def is_deep(image: Image.Image) -> bool:
    """Of a PNG or TIFF that is not loaded yet."""
    # Pillow reduces CMYK itself, and GDAL would leave it as four inks.
    if image.format == "TIFF" and image.mode != "CMYK":
        return bool(np.max(image.tag_v2.get(_BITS_PER_SAMPLE, 1)) > 8)  # type: ignore[attr-defined]
    return image.format == "PNG" and ";16" in str([tile.args for tile in image.tile])  # type: ignore[attr-defined]


def is_for_gdal(head: bytes) -> bool:
    return head[:4] in _DRIVERS


@contextmanager
def opened(data: bytes) -> Iterator[Any]:
    """From memory and by one driver, so that GDAL follows no reference to another file."""
    with (
        warnings.catch_warnings(action="ignore"),
        MemoryFile(data) as file,
        file.open(driver=_DRIVERS[data[:4]]) as raster,
    ):
        yield raster


def has_alpha(raster: Any) -> bool:
    return raster.count in (2, 4) and raster.colorinterp[-1].name == "alpha"


def decoded(raster: Any, white: float | None) -> tuple[Image.Image, bool]:
    """The picture, and whether the value of white had to be guessed."""
    colours = raster.read([1, 2, 3] if raster.count > 2 else [1])
    bits = raster.tags(1, "IMAGE_STRUCTURE").get("NBITS")
    is_whole = colours.dtype.kind != "f"
    usual = 2 ** int(bits) - 1 if bits and is_whole else full_value(colours.dtype)
    chosen = white or _likely_white(colours, usual)
    bands = [to_bytes(band, chosen) for band in colours]
    if raster.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") == "YES":
        bands = [255 - band for band in bands]
    if has_alpha(raster):
        alpha = raster.read(raster.count)
        bands.append(to_bytes(alpha, max(_likely_white(alpha, usual), 1)))
    mode = ("L", "LA", "RGB", "RGBA")[len(bands) - 1]
    return Image.merge(mode, list(map(Image.fromarray, bands))), not white and chosen != usual


def full_value(dtype: np.dtype[Any]) -> float:
    return 1 if dtype.kind == "f" else int(np.iinfo(dtype).max)


def _likely_white(values: NDArray[Any], usual: float) -> float:
    """Programs often widen the type and keep the numbers."""
    brightest = float(values.max(initial=0, where=np.isfinite(values)))
    if brightest <= (_BRIGHTEST_FRACTION if values.dtype.kind == "f" else 0):
        return usual
    if brightest <= 255:
        return 255
    return 65535 if brightest <= 65535 and values.itemsize > 2 else max(usual, brightest)


def to_bytes(values: NDArray[Any], white: float) -> NDArray[np.uint8]:
    result = np.empty(values.shape, np.uint8)
    for top in range(0, len(values), _STRIP_ROWS):
        shares = np.nan_to_num(values[top : top + _STRIP_ROWS].astype(float)).clip(0, white) / white
        result[top : top + _STRIP_ROWS] = np.rint(shares * 255)
    return result

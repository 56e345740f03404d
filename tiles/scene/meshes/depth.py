"""Bring pictures of more than 8 bits to 8. Pillow would clip them, or cannot open them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from rasterio.io import MemoryFile

from tiles.scene.meshes.colouring import BRIGHTEST_FRACTION

_BITS_PER_SAMPLE = 258
_STRIP_ROWS = 256
_TWELVE_BITS = 4095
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
    return _has_alpha_band(raster) or _has_clear_colour(raster)


def _has_clear_colour(raster: Any) -> bool:
    """GDAL gives a PNG's tRNS as the value for no data."""
    return raster.driver == "PNG" and raster.nodata is not None


def _has_alpha_band(raster: Any) -> bool:
    return raster.count in (2, 4) and raster.colorinterp[-1].name == "alpha"


def decoded(raster: Any, white: float | None) -> tuple[Image.Image, float | None]:
    """The picture, and the value of white if that was guessed or is far below its values."""
    colours = raster.read([1, 2, 3] if raster.count > 2 else [1])
    bits = raster.tags(1, "IMAGE_STRUCTURE").get("NBITS")
    is_whole = colours.dtype.kind != "f"
    usual = 2 ** int(bits) - 1 if bits and is_whole else full_value(colours.dtype)
    if raster.colorinterp[0].name == "palette" and is_whole and not _is_inverted(raster):
        palette = np.array([each[:3] for each in raster.colormap(1).values()], np.uint8)
        bands = [channel.take(colours[0], mode="clip") for channel in palette.T]
        chosen, is_doubtful = usual, False
    else:
        chosen = white or _likely_white(
            colours, _TWELVE_BITS if _is_twelve(colours, usual) else usual
        )
        bands = [to_bytes(band, chosen) for band in colours]
        is_doubtful = is_whole and colours.max() > 2 * white if white else chosen != usual
    if _is_inverted(raster):
        bands = [255 - band for band in bands]
    if _has_alpha_band(raster):
        alpha, solid = raster.read(raster.count), chosen if chosen == _TWELVE_BITS else usual
        bands.append(to_bytes(alpha, max(_likely_white(alpha, solid), 1)))
    elif _has_clear_colour(raster):
        shows = (colours != np.reshape(raster.nodatavals, (-1, 1, 1))).any(axis=0)
        bands.append(shows * np.uint8(255))
    mode = ("L", "LA", "RGB", "RGBA")[len(bands) - 1]
    return Image.merge(mode, list(map(Image.fromarray, bands))), chosen if is_doubtful else None


def _is_inverted(raster: Any) -> bool:
    return bool(raster.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") == "YES")


def _is_twelve(values: NDArray[Any], usual: float) -> bool:
    """Cameras' 12 bits are often stored in 16. A dark picture scaled up from 8 bits is not that."""
    if usual <= _TWELVE_BITS or values.itemsize != 2 or not 255 < values.max() <= _TWELVE_BITS:
        return False
    return bool((values % 257).any() and (values % 256).any())


def full_value(dtype: np.dtype[Any]) -> float:
    return 1 if dtype.kind == "f" else int(np.iinfo(dtype).max)


def _likely_white(values: NDArray[Any], usual: float) -> float:
    """Programs often widen the type and keep the numbers."""
    brightest = float(values.max(initial=0, where=np.isfinite(values)))
    if brightest <= (BRIGHTEST_FRACTION if values.dtype.kind == "f" else 0):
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

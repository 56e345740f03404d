"""Tiles that carry values instead of colours: GeoTIFF and Terrain-RGB."""

import numpy as np
from PIL import Image
from rasterio.io import MemoryFile
from rasterio.transform import from_bounds

from realscene_core.crs import for_files
from realscene_core.grids import View
from terrain.elevation.cells import Values


def geotiff(values: Values, view: View, datum: str = "") -> bytes:
    """One band of 32-bit floats, in which NaN is no data. `datum` is that of heights."""
    with MemoryFile() as file:
        with file.open(
            driver="GTiff",
            width=view.width,
            height=view.height,
            count=1,
            dtype="float32",
            nodata=np.nan,
            crs=for_files(view.crs),
            transform=from_bounds(*view.bounds, view.width, view.height),
            compress="deflate",
            zlevel=1,
        ) as raster:
            raster.write(values, 1)
            raster.update_tags(**{"HEIGHT_DATUM": datum} if datum else {})
        return bytes(file.read())


def terrain_rgb(heights: Values) -> Image.Image:
    """A height is -10000 + 0.1 × (65536 R + 256 G + B). No data is 0 m, as black would be a pit."""
    steps = np.rint((np.nan_to_num(heights).astype(float) + 10_000) * 10).clip(0, 2**24 - 1)
    packed = steps.astype(">u4").tobytes()
    return Image.frombytes("RGB", heights.shape[::-1], packed, "raw", "XRGB")

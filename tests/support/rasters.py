"""Small synthetic rasters."""

import io

import numpy as np
import rasterio
from PIL import Image
from rasterio.transform import Affine


def write_raster(path, values, crs="EPSG:4547", west=520_000, north=3_385_000, size=2.0, **profile):
    """`values` is (bands, rows, columns) or (rows, columns). The default place is in Wuhan."""
    values = values[None] if values.ndim == 2 else values
    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = values.shape
    layout = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    transform = Affine(size, 0, west, 0, -size, north)
    profile = {"driver": "GTiff", "crs": crs, "transform": transform, **layout, **profile}
    with rasterio.open(path, "w", **profile) as raster:
        raster.write(values)
    return path


def solid(colour, side=300):
    return np.broadcast_to(
        np.array(colour, np.uint8)[:, None, None], (len(colour), side, side)
    ).copy()


def pixels(content):
    """An encoded picture as rows of RGBA."""
    return np.asarray(Image.open(io.BytesIO(content)).convert("RGBA"))

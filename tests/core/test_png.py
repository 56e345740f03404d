import io
import zlib

import numpy as np
import pytest
import rasterio
from PIL import Image

from realscene_core import images
from tests.support.needs import sample


@pytest.mark.parametrize("shape", [(1, 1, 3), (1, 7, 4), (300, 1, 3), (64, 50, 4)])
@pytest.mark.parametrize("colours", [2, 256])
def test_pillow_reads_back_every_pixel(shape, colours):
    pixels = np.random.default_rng(0).integers(0, colours, shape, np.uint8)
    content = images.encode(Image.fromarray(pixels), "png")
    Image.open(io.BytesIO(content)).verify()
    assert np.array_equal(Image.open(io.BytesIO(content)), pixels)


@pytest.mark.parametrize("colours", [None, 8])
def test_no_larger_than_unfiltered_zlib(colours):
    """That is how MapServer writes PNG."""
    with rasterio.open(sample("imagery/rgb_jpeg_3857.tif")) as raster:
        picture = Image.fromarray(np.moveaxis(raster.read(window=((0, 256), (0, 256))), 0, 2))
    picture = picture.quantize(colours).convert("RGB") if colours else picture
    lines = np.pad(np.asarray(picture).reshape(256, -1), ((0, 0), (1, 0)))
    content = images.encode(picture, "png")
    assert np.array_equal(Image.open(io.BytesIO(content)), picture)
    assert len(content) <= len(zlib.compress(lines)) + 57

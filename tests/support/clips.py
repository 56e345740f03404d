"""Check a downloaded raster against its source, pixel by pixel."""

import numpy as np
import rasterio
import shapely
from rasterio.windows import Window


def middle_of(path):
    """A slanted four-sided shape over the middle of a raster, and the CRS that it is in."""
    with rasterio.open(path) as raster:
        width, height = min(raster.width, 900), min(raster.height, 900)
        shares = [(-0.3113, -0.2071), (0.2347, -0.3319), (0.3671, 0.2213), (-0.1229, 0.3433)]
        pixels = [(raster.width / 2 + x * width, raster.height / 2 + y * height) for x, y in shares]
        return shapely.Polygon([raster.transform @ pixel for pixel in pixels]), raster.crs


def assert_cut_from(path, source_path, shape):
    """`shape` is in the source's CRS."""
    with rasterio.open(path) as cut, rasterio.open(source_path) as source:
        assert (cut.crs, cut.dtypes, cut.res) == (source.crs, source.dtypes, source.res)
        assert cut.colorinterp == source.colorinterp
        if cut.colorinterp[0].name == "palette":
            assert cut.colormap(1) == source.colormap(1)
        corner = ~source.transform @ (cut.transform @ (0, 0))
        assert np.allclose(corner, np.round(corner), rtol=0, atol=1e-5)
        window = Window(*map(round, corner), cut.width, cut.height)
        centres = cut.transform @ np.meshgrid(
            np.arange(cut.width) + 0.5, np.arange(cut.height) + 0.5
        )
        # A centre within a hundredth of a pixel of the edge may fall on either side.
        inside = shapely.contains_xy(shape.buffer(-min(cut.res) / 100), *centres)
        outside = ~shapely.contains_xy(shape.buffer(min(cut.res) / 100), *centres)
        corners = [(0, 0), (source.width, 0), (source.width, source.height), (0, source.height)]
        frame = shapely.Polygon([source.transform @ each for each in corners])
        expected = (shape & frame).area / abs(cut.transform.determinant)
        assert abs(inside.sum() / expected - 1) < 0.03
        values, shown = cut.read(), cut.dataset_mask() > 0
        assert np.array_equal(
            values[:, inside], source.read(window=window)[:, inside], equal_nan=True
        )
        assert np.array_equal(shown[inside], source.dataset_mask(window=window)[inside] > 0)
        assert not shown[outside].any() and len(np.unique(values[:, outside])) == 1

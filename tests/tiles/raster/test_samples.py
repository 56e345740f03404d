"""Each real file, against what GDAL's own warper makes of it."""

import numpy as np
import pytest
import rasterio
from rasterio.enums import Resampling
from rasterio.warp import reproject

from tests.support.maps import drawn
from tests.support.needs import sample
from tests.support.rasters import write_raster

pytestmark = pytest.mark.filterwarnings("error::rasterio.errors.NotGeoreferencedWarning")


def whole(get, layer, side, **query):
    box = ",".join(map(str, layer.extent))
    query |= {"crs": "CRS:84", "bbox": box, "width": side, "height": side, "transparent": "true"}
    return drawn(get(service="WMS", request="GetMap", layers="test", **query))


def blocks(values):
    return values.reshape(50, len(values) // 50, 50, -1).mean(axis=(1, 3))


def warped(path, bands, extent, side):
    """The bands, and as the last of them the share of each pixel that holds data."""
    with rasterio.open(path) as raster:
        shape = (min(raster.height, 1024), min(raster.width, 1024))
        values = raster.read(bands, out_shape=(len(bands), *shape)).astype("float32")
        mask = raster.dataset_mask(out_shape=shape) > 0
        scale = rasterio.Affine.scale(raster.width / shape[1], raster.height / shape[0])
        result = np.zeros((len(bands) + 1, side, side), "float32")
        across, down = (extent.east - extent.west) / side, (extent.north - extent.south) / side
        reproject(
            np.concatenate([values, mask[None]]),
            result,
            src_transform=raster.transform @ scale,
            src_crs=raster.crs,
            dst_transform=rasterio.Affine(across, 0, extent.west, 0, -down, extent.north),
            dst_crs="EPSG:4326",
            resampling=Resampling.bilinear,
        )
    return result


@pytest.mark.parametrize(
    ("name", "bands", "is_stretched"),
    [
        ("rgb_nodata_collar.tif", [1, 2, 3], False),
        ("rgb_jpeg_3857.tif", [1, 2, 3], False),
        ("drone_rgba.tif", [1, 2, 3], False),
        ("ortho_internal_mask.tif", [1, 2, 3], False),
        ("landsat7_6band.tif", [3, 2, 1], True),
        ("overlap/landsat_east.tif", [1, 2, 3], True),
        ("rgba_uint16.tif", [], True),
        ("palette_landcover.tif", [], True),
    ],
)
def test_a_sample_is_drawn_as_gdal_warps_it(publish, get, name, bands, is_stretched):
    path = sample(f"imagery/{name}")
    layer = publish(path)["WMS"]
    for side in (100, 250):
        ours = whole(get, layer, side)
        *expected, share = warped(path, bands or [1], layer.extent, side)
        assert ((ours[..., 3] > 127) == (share > 0.5)).mean() > 0.96
        inside = (share > 0.999) & (ours[..., 3] == 255)
        assert 40 < ours[inside][:, :3].mean() < 190
        for channel in range(len(bands)):
            # The samples' own overviews were made by nearest neighbour, and so are noisier.
            shown, values = (
                blocks(each)[blocks(inside) == 1]
                for each in (ours[..., channel], expected[channel])
            )
            if is_stretched:
                ranks = [each.argsort().argsort() for each in (shown, values)]
                assert np.corrcoef(*ranks)[0, 1] > 0.85
                assert np.ptp(np.percentile(shown, [2, 98])) > 100
            else:
                assert np.abs(shown - values).mean() < 7


def test_a_palette_keeps_its_own_colours(publish, get):
    path = sample("imagery/palette_landcover.tif")
    ours = whole(get, publish(path)["WMS"], 200)
    with rasterio.open(path) as raster:
        palette = set(raster.colormap(1).values())
    shown = set(map(tuple, ours[ours[..., 3] > 0].tolist()))
    assert len(shown) > 2
    assert shown <= palette


def test_the_overlapping_pair_has_no_collar(publish, get):
    layer = publish(sample("imagery/overlap"))["WMS"]
    both = whole(get, layer, 200)
    west, east = (whole(get, layer, 200, urlRegex=name) for name in ("west", "east"))
    under_the_collar = (west[..., 3] == 0) & (east[..., 3] == 255)
    assert under_the_collar.sum() > 5000
    assert (both[under_the_collar] == east[under_the_collar]).all()
    assert (both[west[..., 3] == 255] == west[west[..., 3] == 255]).all()


def test_a_cloudy_series_is_not_dark_and_has_no_black_collar(publish, get):
    ours = whole(get, publish(sample("imagery/timeseries"))["WMS"], 100, time="2018-04-21")
    assert ours[0, -1, 3] == ours[-1, 0, 3] == 0
    assert 70 < np.median(ours[ours[..., 3] > 0][:, 0]) < 160


def test_real_infrared_is_told_from_real_alpha(serve, tmp_path):
    with rasterio.open(sample("imagery/landsat7_6band.tif")) as raster:
        values = raster.read([3, 2, 1, 4])
    served = serve(write_raster(tmp_path / "a.tif", values, photometric="RGB", alpha="YES"))
    assert (served.map(256) == np.dstack([*values[:3, :256, :256], np.full((256, 256), 255)])).all()
    assert not serve(sample("imagery/drone_rgba.tif"), name="drone").warnings

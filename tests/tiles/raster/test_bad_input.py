import struct

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.errors import RasterioError

from tests.support.maps import GREEN, RED, colour, drawn, map_query, quadrants
from tests.support.rasters import solid, write_raster
from tiles.raster import optimise


@pytest.fixture
def outside(tmp_path):
    """A green raster that is no part of the dataset in the folder `in`."""
    (tmp_path / "in").mkdir()
    return write_raster(tmp_path / "other/green.tif", solid(GREEN))


def test_no_crs_is_refused_until_one_is_given(refused, publish, get, tmp_path):
    path = write_raster(tmp_path / "a.tif", solid(RED), crs=None)
    refused("no coordinate system.*--crs", path)
    publish(path, "--crs", "EPSG:4547")
    assert colour(drawn(get(**map_query())), 5, 5) == RED


@pytest.mark.parametrize(
    ("crs", "west"), [("EPSG:4547", 88_520_000), ("EPSG:4526", 5_200_000), ("EPSG:4490", 520_000)]
)
def test_coordinates_that_contradict_the_crs(refused, tmp_path, crs, west):
    refused("do not fit", write_raster(tmp_path / "a.tif", solid(RED), crs, west))


@pytest.mark.parametrize(
    ("name", "side", "profile"),
    [
        ("a.tif", 200, {}),
        ("a.tif", 600, {}),
        ("a.tif", 600, {"tiled": True, "compress": "deflate"}),
        ("a.tif", 600, {"driver": "COG"}),
        ("a.img", 600, {"driver": "HFA"}),
    ],
)
def test_a_truncated_file(refused, tmp_path, name, side, profile):
    noise = np.random.default_rng(1).integers(0, 255, (3, side, side), "uint8")
    path = write_raster(tmp_path / name, noise, **profile)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    refused("damaged, incomplete", path)


@pytest.mark.parametrize("content", [b"", b"not a picture"])
def test_a_file_that_is_no_raster(refused, tmp_path, content):
    (tmp_path / "a.tif").write_bytes(content)
    refused("damaged, incomplete", tmp_path / "a.tif")


def test_an_unlike_file_is_left_out_and_named(publish, tmp_path):
    write_raster(tmp_path / "in/a.tif", solid(RED))
    write_raster(tmp_path / "in/b.tif", solid([9]))
    dataset = publish(tmp_path / "in")["WMTS"].dataset
    assert dataset.details["band_count"] == 3
    assert dataset.facts.warnings[0].startswith("Left out: b.tif. That is another dataset")


@pytest.mark.parametrize("option", ["nodata=-1", "nodata=0.5", "nodata=nan", "time=soon"])
def test_a_bad_option(refused, tmp_path, option):
    refused("no-data|nodata|time", write_raster(tmp_path / "a.tif", solid(RED)), "--option", option)


@pytest.mark.parametrize("name", ["a.vrt", "a.tif", "a.img", "a.jp2"])
def test_a_vrt_under_any_name_is_not_read(refused, outside, tmp_path, name):
    rasterio.shutil.copy(outside, tmp_path / "in" / name, driver="VRT")
    refused("not known|not what its suffix says", tmp_path / "in")


@pytest.mark.parametrize("ending", [".ovr", ".msk", ".OVR", ".Ovr"])
def test_a_vrt_as_overviews_or_mask_is_not_read(refused, outside, tmp_path, ending):
    write_raster(tmp_path / "in/a.tif", quadrants(600))
    rasterio.shutil.copy(outside, tmp_path / f"in/a.tif{ending}", driver="VRT")
    refused("refers to other files", tmp_path / "in")


def test_overviews_named_in_metadata_are_not_read(refused, outside, tmp_path):
    write_raster(tmp_path / "in/a.tif", quadrants(600))
    item = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{outside}</MDI></Metadata>'
    (tmp_path / "in/a.tif.aux.xml").write_text(f"<PAMDataset>{item}</PAMDataset>")
    refused("refers to other files", tmp_path / "in")


def test_links_out_of_the_folder_are_not_followed(refused, outside, tmp_path):
    (tmp_path / "in/b.tif").symlink_to(outside)
    refused("holds no files", tmp_path / "in")
    write_raster(tmp_path / "in/a.tif", quadrants(600))
    (tmp_path / "in/a.tif.ovr").symlink_to(outside)
    refused("refers to other files", tmp_path / "in")


def test_overviews_from_arcgis_beside_a_sheet_are_no_obstacle(publish, get, tmp_path):
    path = write_raster(tmp_path / "in/a.tif", solid(RED, 600))
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as raster:
        raster.build_overviews([2, 4])
    assert (tmp_path / "in/a.tif.ovr").exists()
    publish(tmp_path / "in")
    assert colour(drawn(get(**map_query())), 5, 5) == RED


def test_a_sheet_that_goes_missing_is_named_until_it_is_back(publish, get, tmp_path, settings):
    settings.IMPORT_DIRS = [tmp_path]
    path = write_raster(tmp_path / "a.tif", solid(RED), driver="COG", blocksize=128)
    publish(path)
    path.rename(tmp_path / "away")
    reply = get(**map_query())
    assert (reply.status_code, b"a.tif" in reply.content) == (503, True)
    (tmp_path / "away").rename(path)
    assert colour(drawn(get(**map_query())), 5, 5) == RED


def test_an_unknown_compression_is_no_damage(refused, tmp_path):
    path = write_raster(tmp_path / "a.tif", solid(RED), compress="deflate")
    deflate, jpeg_2000 = (struct.pack("<HHIH", 259, 3, 1, code) for code in (8, 34712))
    path.write_bytes(path.read_bytes().replace(deflate, jpeg_2000))
    refused("a.tif uses a compression or layout that this server cannot read. Export", path)


def test_our_failure_to_convert_is_no_damage(refused, tmp_path, monkeypatch):
    def fail(*arguments):
        raise RasterioError("PREDICTOR=2 is only supported with 8/16/32/64 bit samples")

    monkeypatch.setattr(optimise, "write_cog", fail)
    refused("a.tif can be read, but this server", write_raster(tmp_path / "a.tif", solid(RED)))

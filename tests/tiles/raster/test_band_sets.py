"""Landsat and Sentinel-2 band files become one scene."""

import numpy as np
import pytest
import rasterio

from tests.support.maps import GREEN, colour, drawn, map_query
from tests.support.rasters import solid, write_raster
from tiles.raster import optimise, scenes

L8 = "LC08_L2SP_123039_20220727_20220802_02_T1_SR_B%s.TIF"
L5 = "LT05_L2SP_123039_20090906_20200825_02_T1_SR_B%s.TIF"
S2 = "S2A_MSIL2A_N04.00.SAFE/GRANULE/L2A/IMG_DATA/R10m/T50RKU_20230105T025551_B%s_10m.jp2"
JP2 = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}
PLAIN = ("--style", "minimum=0", "--style", "maximum=2550")


def write_bands(folder, name, numbers, dtype="uint16", **profile):
    """Band N holds 100 N, but for a corner of fill."""
    for number in numbers.split():
        values = np.full((300, 300), 100 * int(number) % np.iinfo(dtype).max, dtype)
        values[:100, :100] = 0
        write_raster(folder / (name % number), values, **profile)
    return folder


@pytest.mark.parametrize(
    ("name", "numbers", "profile", "shown", "day"),
    [
        (L8, "1 2 3 4 5 6 7", {}, (40, 30, 20), "2022-07-27"),
        (L5, "1 2 3 4", {}, (30, 20, 10), "2009-09-06"),
        ("LC81230392013164LGN00_B%s.TIF", "2 3 4", {}, (40, 30, 20), "2013-06-13"),
        (S2, "02 03 04 08", JP2, (40, 30, 20), "2023-01-05"),
        ("20210304/B%s.tif", "02 03 04", {}, (40, 30, 20), "2021-03-04"),
    ],
)
def test_true_colour(publish, get, tmp_path, name, numbers, profile, shown, day):
    dataset = publish(write_bands(tmp_path / "in", name, numbers, **profile), *PLAIN)["WMS"].dataset
    picture = drawn(get(**map_query()))
    assert (colour(picture, 5, 5), colour(picture, 50, 50)) == (None, shown)
    (scene,) = scenes.load(dataset.folder)
    assert list(scene.path.parent.iterdir()) == [scene.path]
    assert (scene.time, scene.band_count) == (day, len(numbers.split()))


def test_other_files_change_nothing_and_more_bands_can_be_shown(
    publish, get, tmp_path, monkeypatch
):
    monkeypatch.setattr(optimise, "_SAMPLES_IN_A_MOMENT", 0)
    folder = write_bands(tmp_path / "in", L8, "1 2 3 4 5")
    write_raster(folder / L8.replace("SR_B%s", "QA_PIXEL"), solid([1]))
    dataset = publish(folder, *PLAIN, "--style", "bands=5,4,3")["WMS"].dataset
    assert colour(drawn(get(**map_query())), 50, 50) == (50, 40, 30)
    assert "QA_PIXEL" in dataset.facts.warnings[0]


def test_sensors_go_together_by_what_their_bands_record(publish, get, tmp_path):
    write_bands(tmp_path / "in", L8, "1 2 3 4 5")
    dataset = publish(write_bands(tmp_path / "in", L5, "1 2 3 4"), *PLAIN)["WMS"].dataset
    assert colour(drawn(get(**map_query(time="2009"))), 50, 50) == (30, 20, 10)
    assert colour(drawn(get(**map_query(time="2022"))), 50, 50) == (40, 30, 20)
    assert dataset.facts.warnings == [
        f"These bands are left out, since not all scenes have them: {L8 % 1}."
    ]


def test_an_added_scene_takes_the_layers_bands(publish, get, tmp_path):
    publish(write_bands(tmp_path / "a", L5, "1 2 3 4"), *PLAIN)
    adding = ("--replace", "--option", "append=true")
    publish(write_bands(tmp_path / "b", L8, "1 2 3 4 5 6 7"), *adding)
    assert colour(drawn(get(**map_query(time="2022"))), 50, 50) == (40, 30, 20)
    with pytest.raises(Exception, match="do not both have the bands blue, green, red, nir"):
        publish(write_bands(tmp_path / "c", L8, "1 2 3 4"), *adding)


def test_eight_bit_bands_keep_their_values_and_gain_no_alpha(publish, tmp_path):
    folder = write_bands(tmp_path / "in", "LT51230392009249BJC00_B%s.TIF", "1 2 3 4", "uint8")
    (scene,) = scenes.load(publish(folder)["WMS"].dataset.folder)
    with rasterio.open(scene.path) as served:
        assert served.read()[:, 200, 200].tolist() == [100, 200, 45, 145]
    assert (scene.alpha_band, scene.nodata) == (None, "0.0")


def test_a_band_of_another_place_or_cut_short(refused, tmp_path):
    folder = write_bands(tmp_path / "in", L8, "2 3 4")
    write_bands(folder, L8, "4", west=521_000)
    refused("B4.TIF is not one band with the size, place", folder)
    path = write_bands(folder, L8, "4") / (L8 % 4)
    path.write_bytes(path.read_bytes()[:-999])
    refused("B4.TIF cannot be read", folder)


def test_a_damaged_jpeg_2000_band_is_named(refused, tmp_path):
    folder = write_bands(tmp_path / "in", S2, "02 03 04", **JP2)
    noise = np.random.default_rng(1).integers(1, 999, (300, 300), "uint16")
    path = write_raster(folder / (S2 % "03"), noise, **JP2)
    path.write_bytes(path.read_bytes()[:-30_000])
    refused("B03_10m.jp2 cannot be read", folder)


def test_map_sheets_with_the_names_of_bands(publish, tmp_path):
    for number in (2, 3, 4):
        write_raster(tmp_path / f"in/B0{number}.tif", solid(GREEN), west=520_000 + 600 * number)
    assert publish(tmp_path / "in")["WMS"].dataset.details["scene_count"] == 3

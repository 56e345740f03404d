import os
from pathlib import Path

import pytest

from tiles.raster.bands import band_sets
from tiles.raster.finding import rasters_among

L8 = "LC08_L2SP_123039_20220727_20220802_02_T1"
GRANULE = "S2A_MSIL2A_20220727T025551_N0400_R032_T50RKU.SAFE/GRANULE/L2A_T50RKU_A037"
TILE = "T50RKU_20220727T025551"


def paths(names, start="", end=""):
    return [Path(f"/in/{start}{name}{end}") for name in names.split()]


@pytest.mark.parametrize(
    ("main", "own", "foreign"),
    [
        (
            "a.tif",
            "a.tfw A.PRJ a.tif.aux.xml a.aux a.tif.ovr a.rrd a.tif.msk.ovr a.tif.vat.dbf a.xml",
            "a.shp a.dbf a.shp.xml a.jpg a.pgw a.1.tfw ab.tfw sub/a.tfw",
        ),
        ("图幅.IMG", "图幅.ige 图幅.rde 图幅.IMG.xml", "图幅.doc"),
        ("3380.0-520.0.jpeg", "3380.0-520.0.JPGW", "3380.0-520.5.jpeg 3380.0-520.5.prj"),
        ("a.png", "a.wld", "b.png b.jgw"),
        ("GF2_E114.2_N30.5", "GF2_E114.2_N30.5.hdr GF2_E114.2_N30.5.enp", "README b.dat"),
        ("a.dat", "a.dat.hdr", "b.hdr b.flt.xml c.flt"),
        ("a.bil", "a.hdr a.stx a.blw", ""),
        (
            "w/dem/hdr.adf",
            "w/dem/w001001.adf w/dem/prj.adf w/dem/log w/dem.aux.xml w/dem.ovr w/info/arc.dir",
            "w/roads/arc.adf w/dem/notes.doc w/info/notes.doc",
        ),
    ],
)
def test_a_main_file_and_its_sidecars(main, own, foreign):
    found = rasters_among(paths(f"{foreign} {own} {main}"))
    assert {path: set(files) for path, files in found.items()} == {paths(main)[0]: set(paths(own))}


def test_a_picture_counts_if_its_metadata_places_it(tmp_path):
    (tmp_path / "a.jpg.aux.xml").write_text("<PAMDataset><GeoTransform>1,1,0,1,0,-1</GeoTransform>")
    (tmp_path / "b.jpg.aux.xml").write_text("<PAMDataset><Histograms/></PAMDataset>")
    files = [tmp_path / name for name in ("a.jpg", "b.jpg", *os.listdir(tmp_path))]
    assert rasters_among(files) == {tmp_path / "a.jpg": [tmp_path / "a.jpg.aux.xml"]}


@pytest.mark.parametrize(
    ("name", "used", "red", "unused", "day"),
    [
        (L8, "SR_B1 SR_B2 SR_B3 SR_B4 SR_B7", "SR_B4", "ST_B10 ST_QA QA_PIXEL", "2022-07-27"),
        (
            "LC09_L1TP_123039_20230105_20230106_02_T1",
            "B2 B3 B4 B9",
            "B4",
            "B8 B11 VZA",
            "2023-01-05",
        ),
        (
            "LE07_L1TP_123039_20010915_20170203_01_T1",
            "B1 B2 B3",
            "B3",
            "B6_VCID_1 BQA",
            "2001-09-15",
        ),
        ("LC81230392013164LGN00", "B2 B3 B4 B5", "B4", "B10 BQA", "2013-06-13"),
        ("LT51230392009249BJC00", "B1 B2 B3 B4 B5 B7", "B3", "B6", "2009-09-06"),
        ("L5123039_03920090906", "B10 B20 B30 B70", "B30", "B60", "2009-09-06"),
        (
            "LT05_L1TP_123039_20090906_20161021_01_T1",
            "sr_band1 sr_band2 sr_band3",
            "sr_band3",
            "pixel_qa sr_atmos_opacity",
            "2009-09-06",
        ),
    ],
)
def test_landsat_products(name, used, red, unused, day):
    (found,) = band_sets(paths(f"{unused} NDVI {used}", f"{name}_", ".TIF")[::-1])
    assert (found.name, found.day) == (name, day)
    assert found.bands == paths(used, f"{name}_", ".TIF")
    assert found.bands[found.roles.index("red")].name == f"{name}_{red}.TIF"
    assert set(found.others) == set(paths(unused, f"{name}_", ".TIF"))
    assert all(found.others.values())


@pytest.mark.parametrize(
    ("name", "used", "unused"),
    [
        (
            TILE,
            paths("B02 B03 B04 B08", f"{GRANULE}/IMG_DATA/R10m/{TILE}_", "_10m.jp2"),
            paths("B02 B03 B04 B8A SCL TCI", f"{GRANULE}/IMG_DATA/R20m/{TILE}_", "_20m.jp2")
            + paths(f"MSK_DETFOO_B02 {TILE}_PVI", f"{GRANULE}/QI_DATA/", ".jp2"),
        ),
        (
            TILE,
            paths("B02 B03 B04 B08", f"{GRANULE}/IMG_DATA/{TILE}_", ".jp2"),
            paths("B01 B05 B8A B12 TCI", f"{GRANULE}/IMG_DATA/{TILE}_", ".jp2"),
        ),
        ("武汉", paths("B02 B03 B04", "武汉/", ".tif"), paths("B11 SCL", "武汉/", ".tif")),
    ],
)
def test_sentinel_products(name, used, unused):
    (found,) = band_sets(unused + used)
    assert (found.name, found.bands, set(found.others)) == (name, used, set(unused))
    assert band_sets(used)[0].bands == used


@pytest.mark.parametrize(
    "files",
    [
        paths("0131 0421 0710", "LC08_L1TP_013032_2018", "_B4.TIF"),
        paths("B1 B2 B3 QA_PIXEL", f"{L8}_", ".TIF"),
        paths("A02 B02 B03 B04", end=".tif"),
        paths("x/B02 y/B03 z/B04", end=".tif"),
        paths("b01 b02 b03 b04", "MOD09A1_sur_refl_", ".tif"),
    ],
)
def test_what_is_no_band_set(files):
    assert band_sets(files) == []

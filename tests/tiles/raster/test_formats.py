"""ENVI, BIL, ArcGIS Grid, GeoPackage and placed pictures, as imagery and as heights."""

import gzip
import os
import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
from PIL import Image

from tests.support.maps import BLUE, GREEN, RED, YELLOW, colour, drawn, map_query, moved, quadrants
from tests.support.needs import program
from tests.support.rasters import solid, write_arcgis_grid, write_raster
from tiles.raster import optimise, scenes
from tiles.raster.files import open_raster

PRJ = pyproj.CRS("EPSG:4547").to_wkt("WKT1_ESRI")
GRID_PRJ = (
    "Projection    TRANSVERSE\nDatum         %s\nSpheroid      %s\nUnits         METERS\n"
    "Zunits        NO\nXshift        0.0\nYshift        0.0\nParameters\n1.0\n"
    "114  0  0.0\n0  0  0.0\n500000.0\n0.0\n"
)
WORLD = "2\n0\n0\n-2\n520001\n3384999\n"
HEIGHTS = np.add.outer(np.arange(60) * 10, np.arange(80)).astype("float32") - 50
CORNER = "ncols 80\nnrows 60\nxllcorner 520000\nyllcorner 3384880\ncellsize 2\n"


@pytest.fixture
def corners(get):
    def read():
        picture = drawn(get(**map_query()))
        return [colour(picture, row, column) for row in (1, 58) for column in (1, 58)]

    return read


@pytest.fixture
def height(get):
    def read(row, column):
        x, y = moved(520_001 + 2 * column, 3_384_999 - 2 * row)
        reply = get(request="GetValues", layer="test", x=x, y=y, type="elevation")
        return pytest.approx(reply.json()["data"]["value"], abs=0.01)

    return read


def write_raw(path, values, driver="ENVI", **profile):
    """Without GDAL's .aux.xml, so that all must come from the header."""
    with rasterio.Env(GDAL_PAM_ENABLED=False):
        return write_raster(path, values, driver=driver, **profile)


def add_to_header(path, text, encoding="utf-8"):
    header = path.with_suffix(".hdr")
    kept = [line for line in header.read_text().splitlines() if "default bands" not in line]
    header.write_bytes("\r\n".join([*kept, text, ""]).encode(encoding))


def write_table(path, table, values, **profile):
    options = {"raster_table": table, "append_subdataset": path.exists()}
    draft = write_raster(path.parent.parent / "draft.tif", values, **profile)
    path.parent.mkdir(exist_ok=True)
    options |= {"tile_format": "PNG"} if values.dtype == "uint8" else {}
    rasterio.shutil.copy(draft, path, driver="GPKG", **options)
    return path


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize(
    ("name", "header", "profile"),
    [
        ("a.img", "a.hdr", {}),
        ("影像.DAT", "影像.DAT.Hdr", {"interleave": "bil"}),
        ("GF2_E114.2_N30.5", "GF2_E114.2_N30.5.hdr", {"interleave": "bip"}),
        ("a.tif", "a.HDR", {}),
        ("a.bil", "a.hdr", {"driver": "EHdr"}),
    ],
)
def test_raw_pictures(publish, corners, tmp_path, name, header, profile, alone):
    written = write_raw(tmp_path / "in/a.bil", quadrants(), **profile)
    path = written.rename(written.with_name(name))
    written.with_suffix(".hdr").rename(written.with_name(header))
    publish(path if alone else path.parent)
    assert corners() == [RED, GREEN, BLUE, YELLOW]


@pytest.mark.parametrize("encoding", ["gbk", "utf-8-sig"])
@pytest.mark.parametrize(
    ("text", "bands"),
    [
        ("default bands = {4, 2, 1}", [4, 2, 1]),
        ("wavelength = {\n0.44, 0.48, 0.56,\n0.655, 0.865}", [4, 3, 2]),
        ("wavelength units = Nanometers\nwavelength = {860, 660, 555, 485, 420}", [2, 3, 4]),
    ],
)
def test_an_envi_header_names_the_colours(publish, get, tmp_path, text, bands, encoding):
    values = solid([10, 60, 110, 160, 210])
    values[:, :150, :150] = 7
    path = write_raw(tmp_path / "a.dat", values)
    names = "band names = {海岸, 蓝, 绿, 红, 近红外}\ndata ignore value = 7\n"
    add_to_header(path, names + text, encoding)
    publish(path, "--style", "minimum=0", "--style", "maximum=255")
    picture = drawn(get(**map_query()))
    assert colour(picture, 5, 5) is None
    assert colour(picture, 50, 50) == tuple(50 * band - 40 for band in bands)


def test_a_fourth_envi_band_is_no_alpha(publish, corners, tmp_path):
    publish(write_raw(tmp_path / "a.img", solid([*RED, 0])))
    assert corners() == [RED] * 4


@pytest.mark.parametrize("driver", ["ENVI", "EHdr"])
@pytest.mark.parametrize("values", [quadrants(), HEIGHTS], ids=["picture", "heights"])
def test_a_truncated_raw_file(refused, tmp_path, driver, values):
    path = write_raw(tmp_path / "a.bil", values, driver)
    path.write_bytes(path.read_bytes()[:-1])
    refused("a.bil.*ends early", path)


def test_compressed_envi(publish, refused, corners, tmp_path):
    path = write_raw(tmp_path / "a.dat", quadrants())
    add_to_header(path, "file compression = 1")
    packed = gzip.compress(path.read_bytes())
    path.write_bytes(packed[:-30])
    refused("ends early", path)
    path.write_bytes(packed)
    publish(path)
    assert corners() == [RED, GREEN, BLUE, YELLOW]


def test_envi_without_its_header_says_so(refused, tmp_path):
    write_raw(tmp_path / "a.img", quadrants()).with_suffix(".hdr").unlink()
    refused(r"\.hdr file is missing", tmp_path / "a.img")


@pytest.mark.parametrize(
    ("name", "dtype", "header"),
    [
        ("a.flt", "<f4", CORNER + "NODATA_value -9999\nbyteorder LSBFIRST\n"),
        ("a.FLT", ">f4", CORNER + "byteorder MSBFIRST\n"),
        (
            "a.bil",
            "<i2",
            "NROWS 60\nNCOLS 80\nNBITS 16\nNODATA -9999\nULXMAP 520001\nULYMAP 3384999\n"
            "XDIM 2\nYDIM 2\n",
        ),
        ("a.DEM", ">i2", CORNER + "NBITS 16\nPIXELTYPE SIGNEDINT\nBYTEORDER M\n"),
    ],
)
def test_esri_heights(publish, refused, height, tmp_path, name, dtype, header):
    content = HEIGHTS.astype(dtype).tobytes()
    (tmp_path / "a.hdr").write_text(header)
    (tmp_path / "a.prj").write_text(PRJ)
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    refused("ends early", tmp_path / name)
    (tmp_path / name).write_bytes(content)
    publish(tmp_path / name)
    assert (height(2, 3), height(50, 70)) == (-27, 520)


def test_bsq_is_the_layout_of_a_bsq_file_and_padding_is_refused(
    publish, refused, corners, tmp_path
):
    header = "NROWS 300\nNCOLS 300\nNBANDS 3\n"
    (tmp_path / "a.bqw").write_text(WORLD)
    (tmp_path / "a.hdr").write_text(header + "BANDGAPBYTES 8\n")
    (tmp_path / "a.bsq").write_bytes(bytes(8).join(band.tobytes() for band in quadrants()))
    refused("padding", tmp_path / "a.bsq", "--crs", "EPSG:4547")
    (tmp_path / "a.hdr").write_text(header)
    (tmp_path / "a.bsq").write_bytes(quadrants().tobytes())
    publish(tmp_path / "a.bsq", "--crs", "EPSG:4547")
    assert corners() == [RED, GREEN, BLUE, YELLOW]


@pytest.mark.parametrize("in_helper", [False, True])
def test_raw_pixels_that_spell_a_vrt_are_pixels(publish, tmp_path, monkeypatch, in_helper):
    if in_helper:
        monkeypatch.setattr(optimise, "_SAMPLES_IN_A_MOMENT", 0)
    other = write_raster(tmp_path / "other/green.tif", solid(GREEN))
    rasterio.shutil.copy(other, tmp_path / "a.vrt", driver="VRT")
    path = write_raw(tmp_path / "in/a.img", solid(RED))
    content = (tmp_path / "a.vrt").read_bytes().ljust(path.stat().st_size)
    path.write_bytes(content)
    (scene,) = scenes.load(publish(path)["WMS"].dataset.folder)
    with rasterio.open(scene.path) as served:
        assert served.read().tobytes() == content


def test_a_header_may_not_lead_to_other_files(refused, tmp_path):
    path = write_raw(tmp_path / "in/a.img", solid(RED))
    add_to_header(path, "file type = ENVI Meta File")
    refused("refers to other files", path)
    path.with_suffix(".hdr").unlink()
    other = write_raw(tmp_path / "other/b.img", solid(RED))
    path.with_suffix(".hdr").symlink_to(other.with_suffix(".hdr"))
    refused("refers to other files", path)


def test_gdal_reads_the_grid_that_these_tests_write(tmp_path):
    grid = write_arcgis_grid(tmp_path / "grid", HEIGHTS, PRJ)
    subprocess.run([program("gdal_translate"), "-q", grid, tmp_path / "a.tif"], check=True)
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert (raster.read(1) == HEIGHTS).all()


@pytest.mark.parametrize("selected", ["", "江夏", "江夏/HDR.ADF", "江夏/W001001.ADF"])
def test_an_arcgis_grid(publish, height, tmp_path, selected):
    grid = write_arcgis_grid(tmp_path / "in/江夏", HEIGHTS, GRID_PRJ % ("D_China_2000", "GRS80"))
    for file in list(grid.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    dataset = publish(tmp_path / "in" / selected)["WTTS"].dataset
    assert [scene.name for scene in scenes.load(dataset.folder)] == ["江夏"]
    assert (height(2, 3), height(50, 70)) == (-27, 520)


def test_an_incomplete_grid(refused, tmp_path):
    pixels = write_arcgis_grid(tmp_path / "g", HEIGHTS, PRJ) / "w001001.adf"
    pixels.write_bytes(pixels.read_bytes()[:-4098])
    refused("g/w001001.adf.*ends early", tmp_path / "g")
    pixels.unlink()
    refused("w001001.adf is missing", tmp_path / "g")


def test_a_grid_on_xian_1980_is_not_taken_for_wgs84(refused, tmp_path):
    grid = write_arcgis_grid(tmp_path / "g", HEIGHTS, GRID_PRJ % ("D_Xian_1980", "Xian_1980"))
    refused("no coordinate system", grid)


def test_all_picture_tables_of_a_geopackage_or_the_chosen_one(publish, get, tmp_path):
    path = write_table(tmp_path / "in/a.gpkg", "西区", solid(RED, 150))
    write_table(path, "east: 2/3", solid(BLUE, 150), west=520_300)
    before = os.listdir(path.parent)
    dataset = publish(path)["WMS"].dataset
    picture = drawn(get(**map_query()))
    assert (colour(picture, 5, 5), colour(picture, 5, 50)) == (RED, BLUE)
    assert "西区" in dataset.facts.warnings[0]
    assert os.listdir(path.parent) == before
    dataset = publish(path, "--option", "table=西区", name="west")["WMS"].dataset
    assert [scene.name for scene in scenes.load(dataset.folder)] == ["a.gpkg/西区"]


@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_heights_beside_pictures_in_a_geopackage(publish, refused, height, tmp_path, dtype):
    path = write_table(tmp_path / "in/a.gpkg", "DOM", solid(RED))
    write_table(path, "Z", HEIGHTS.astype(dtype), nodata=-9999)
    refused("no raster table dsm. It has: DOM, Z", path, "--option", "table=dsm")
    dataset = publish(path, "--data-type", "dem")["WTTS"].dataset
    assert (height(2, 3), height(50, 70)) == (-27, 520)
    assert "tables DOM, Z, and this dataset shows Z" in dataset.facts.warnings[0]


def test_a_geopackage_whose_finest_level_is_partial(publish, tmp_path):
    path = write_table(tmp_path / "in/a.gpkg", "t", solid(RED, 2048))
    with rasterio.open(path, "r+") as raster:
        raster.build_overviews([2, 4])
    assert not publish(path, name="whole")["WMS"].dataset.facts.warnings
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM t WHERE zoom_level = 3 AND tile_column + tile_row > 0")
    dataset = publish(path)["WMS"].dataset
    assert "coarser levels cover more" in dataset.facts.warnings[0]
    assert scenes.load(dataset.folder)[0].width == 256


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize(
    ("name", "sidecar"),
    [
        ("a.jpg", "a.jpgw"),
        ("a.jpg", "A.JpegW"),
        ("a.JPEG", "a.jpgw"),
        ("a.png", "a.pngw"),
        ("a.png", "a.png.wld"),
        ("a.jpg", "a.jpg.aux.xml"),
    ],
)
def test_placed_pictures(publish, corners, tmp_path, name, sidecar, alone):
    folder = tmp_path / "in"
    folder.mkdir()
    Image.fromarray(quadrants().transpose(1, 2, 0)).save(folder / name, quality=98)
    if sidecar.endswith(".xml"):
        place = f"<SRS>{PRJ}</SRS><GeoTransform>520000,2,0,3385000,0,-2</GeoTransform>"
        note = '<Metadata><MDI key="说明">武汉</MDI></Metadata>'
        (folder / sidecar).write_bytes(f"<PAMDataset>{place}{note}</PAMDataset>".encode("gbk"))
    else:
        (folder / sidecar).write_text(WORLD, "utf-8-sig")
        (folder / "a.Prj").write_text(PRJ)
    publish(folder / name if alone else folder)
    assert np.abs(np.subtract(corners(), [RED, GREEN, BLUE, YELLOW])).max() < 4


def test_an_img_file_with_its_pixels_in_an_ige(publish, corners, tmp_path):
    write_raster(tmp_path / "in/a.img", quadrants(), driver="HFA", use_spill=True)
    for file in list((tmp_path / "in").iterdir()):
        file.rename(file.with_stem("影像"))
    publish(tmp_path / "in")
    assert corners() == [RED, GREEN, BLUE, YELLOW]


def test_a_folder_is_listed_once_for_all_its_sheets(tmp_path, monkeypatch):
    paths = [write_raster(tmp_path / f"{number}.tif", solid(RED, 2)) for number in range(5)]
    os.utime(tmp_path, (1e9, 1e9))
    listed, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda folder: listed.append(folder) or listdir(folder))
    for path in paths:
        with open_raster(path) as raster:
            assert raster.shape == (2, 2)
    assert listed == [tmp_path]

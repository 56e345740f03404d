"""Deliveries as they really come: several ZIP files, ZIPs in ZIPs, and GBK names on disk."""

import os
import zipfile

import pytest

from catalog import import_folders, inspection, uploads
from catalog.models import Dataset
from catalog.progress import Progress
from tests.support.rasters import solid, write_raster
from tests.support.wuhan import RED, colour_of, tile_path

pytestmark = pytest.mark.databases


def gbk(name):
    return os.fsdecode(name.encode("gbk"))


def zipped(path, file):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(file, file.name)
    return path


def sheets(dataset):
    return sorted(file.name for file in dataset.source.with_suffix(".tif"))


@pytest.fixture
def delivery(imports):
    """A GBK folder with a GBK sheet, which is placed by the world file beside it."""
    folder = imports / gbk("成果")
    folder.mkdir()
    sheet = write_raster(imports / "sheet.tif", solid(RED), crs=None, transform=None)
    sheet.rename(folder / gbk("武汉.tif"))
    (folder / gbk("武汉.tfw")).write_text("2\n0\n0\n-2\n520001\n3384999\n")
    return folder


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("member", ["", "武汉.tif"])
def test_gbk_names_on_disk_are_listed_and_published(publish, get, delivery, member):
    (folder,) = import_folders.members(str(delivery.parent))
    assert [each.name for each in import_folders.members(folder.path)] == ["武汉.tfw", "武汉.tif"]
    dataset = publish(import_folders.find(f"成果/{member}"), "--crs", "EPSG:4547")["WMTS"].dataset
    assert (dataset.name, sheets(dataset)) == (member or "成果", ["武汉.tif"])
    assert colour_of(get(tile_path())) == RED
    assert sorted(os.listdir(delivery)) == [gbk("武汉.tfw"), gbk("武汉.tif")]


def test_a_document_with_a_gbk_name_leaves_the_data_in_place(publish, imports, red):
    (imports / gbk("说明.docx")).touch()
    assert publish(imports)["WMTS"].dataset.paths == [str(imports)]


@pytest.mark.parametrize("way", ["folder", "nested", "beside"])
def test_no_zip_is_passed_over(publish, red, blue, tmp_path, way):
    folder = tmp_path / "delivery"
    folder.mkdir()
    packed = [zipped(folder / "a.zip", red), zipped(folder / "b.ZIP", blue)]
    nested = zipped(tmp_path / "all.zip", packed[0]), zipped(tmp_path / "more.zip", packed[1])
    paths = {"folder": [folder], "nested": nested, "beside": [packed[0], blue]}[way]
    assert sheets(publish(*paths)["WMTS"].dataset) == ["blue.tif", "red.tif"]
    assert sorted(folder.iterdir()) == packed


def test_a_zip_among_uploads_is_still_there_after_a_correction(
    admin_user, run_jobs, red, blue, tmp_path
):
    dataset = Dataset.objects.create()
    for file in (zipped(tmp_path / "a.zip", red), blue):
        uploads.Upload(dataset, file.name).append([file.read_bytes()], 0, file.stat().st_size)
    for _round in range(2):
        inspection.correct(dataset, "", {}, admin_user)
        run_jobs()
        dataset.refresh_from_db()
        assert dataset.found and sheets(dataset) == ["blue.tif", "red.tif"]


def test_zips_without_end_are_given_up(db, red, tmp_path):
    packed = red
    for depth in range(6):
        packed = zipped(tmp_path / f"{depth}.zip", packed)
    job = inspection.start(inspection.select(Dataset(), [packed]), echo=Progress())
    assert job.status == "failed" and "is not known" in job.message

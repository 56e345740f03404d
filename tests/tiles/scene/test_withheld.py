"""Which points of a synthetic cloud are published, and how the others are accounted for."""

import io
import logging
import struct

import laspy
import numpy as np
import pytest
import rasterio
import shapely
from django.core.management import CommandError

from catalog.models import Job
from tests.support.clouds import WEST, write_cloud
from tests.tiles.scene.test_points import places, tiles_of
from tiles.scene.points import clouds, octree


def with_strays(path, point_format=6, east=5000):
    """900 points, of which the last 9 are withheld and lie 900 m up and far to the east."""
    cloud = laspy.read(write_cloud(path, 900, classification=2))
    cloud = laspy.convert(cloud, point_format_id=point_format)
    is_stray = np.arange(900) >= 891
    cloud.withheld, cloud.x, cloud.z = is_stray, cloud.x + is_stray * east, cloud.z + is_stray * 900
    cloud.write(path)
    return path


def log():
    return "\n".join(job.log for job in Job.objects.all())


@pytest.fixture(params=["in inspection", "while building"])
def noticed(request, monkeypatch):
    if request.param == "while building":
        monkeypatch.setattr(clouds, "_SAMPLE_POINTS", 100)
        monkeypatch.setattr(clouds, "CHUNK_POINTS", 297)


@pytest.mark.parametrize("point_format", range(11))
def test_withheld_points_are_left_out_in_every_format(publish, tmp_path, point_format):
    found = places(tiles_of(publish(with_strays(tmp_path / "a.las", point_format))["WSTS"]))
    assert len(found) == 891 and found[:, 2].max() < 31
    assert "900 read, 891 written; withheld: 9" in log()


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_extents_and_downloads_lack_them_too(publish, extract, tmp_path, noticed, name):
    layer = publish(with_strays(tmp_path / name))["WSTS"]
    east = places(tiles_of(layer))[:, 0].max()
    assert [layer.extent.east, layer.dataset.extent.east] == pytest.approx([east] * 2, abs=2e-5)
    assert layer.dataset.details["count"] == 891
    (told,) = layer.dataset.warnings
    assert "9 points" in told and "withheld=keep" in told
    for area in (None, shapely.box(114, 30, 114.2925, 31)):
        result, files = extract(layer, area)
        cut = laspy.read(io.BytesIO(files["a.laz"]))
        assert 0 < len(cut) == result.info["pointCount"] and cut.header.maxs[2] < 31
        assert area or len(cut) == 891


def test_a_grid_covers_only_the_others(publish, tmp_path, noticed):
    flags = ["--types=wtts", "--option=terrain_from=surface"]
    (layer,) = publish(with_strays(tmp_path / "a.las"), *flags).values()
    with rasterio.open(next(layer.dataset.folder.rglob("*.tif"))) as grid:
        assert grid.bounds.right < WEST + 120 and np.nanmax(grid.read(masked=True)) < 31
    assert "withheld=keep" in layer.dataset.warnings[0]
    assert "900 read, 891 written; withheld: 9" in log()


def test_stale_bounds_that_fit_the_first_points(publish, tmp_path, noticed):
    cloud = laspy.read(with_strays(path := tmp_path / "a.las", east=300))
    cloud.withheld = np.zeros(900, bool)
    cloud.write(path)
    data = bytearray(path.read_bytes())
    struct.pack_into("<d", data, 179, WEST + 100)
    path.write_bytes(data)
    layers = publish(path, "--types=wtts,wsts")
    east = places(tiles_of(layers["WSTS"]))[:, 0].max()
    assert layers["WTTS"].dataset.extent.east == pytest.approx(east, abs=2e-5)
    assert log().count("900 read, 900 written") == 2


def test_a_stray_in_another_zone_does_not_move_the_cloud(publish, tmp_path, noticed):
    layer = publish(with_strays(tmp_path / "a.las", east=2_100_000))["WSTS"]
    assert len(places(tiles_of(layer))) == 891 and len(layer.dataset.warnings) == 1


def test_they_can_be_kept(publish, extract, tmp_path):
    path = write_cloud(tmp_path / "a.laz", 900, withheld=1)
    with pytest.raises(CommandError, match=r"a\.laz is marked as withheld.*withheld=keep"):
        publish(path)
    layer = publish(path, "--option=withheld=keep")["WSTS"]
    assert len(places(tiles_of(layer))) == 900 and layer.dataset.warnings == []
    assert extract(layer, None)[1]["a.laz"] == path.read_bytes()


@pytest.mark.parametrize(("choice", "count"), [("", 900), ("drop", 450)])
def test_noise_is_left_out_on_request(publish, tmp_path, choice, count):
    path = write_cloud(tmp_path / "a.las", 900, classification=[2, 7, 6, 18])
    layer = publish(path, f"--option=noise={choice}")["WSTS"]
    assert len(places(tiles_of(layer))) == count and layer.dataset.warnings == []


def test_points_that_get_lost_on_the_way_are_noticed(publish, tmp_path, monkeypatch):
    monkeypatch.setattr(octree, "_joined", lambda parts: parts[0][1:])
    (told,) = publish(write_cloud(tmp_path / "a.las", 900))["WSTS"].dataset.warnings
    assert "do not add up: 900 read, 899 written" in told


@pytest.mark.parametrize(
    ("stated", "choice", "count"), [(0, "", 900), (500, "", 900), (500, "header", 500)]
)
def test_a_header_that_counts_too_few(publish, extract, tmp_path, stated, choice, count):
    data = bytearray((path := write_cloud(tmp_path / "a.las", 900)).read_bytes())
    struct.pack_into("<I", data, 107, stated)
    path.write_bytes(data)
    layer = publish(path, f"--option=point_count={choice}")["WSTS"]
    assert len(places(tiles_of(layer))) == count
    assert len(laspy.read(io.BytesIO(extract(layer, None)[1]["a.laz"]))) == count
    assert ["point_count=header" in each for each in layer.dataset.warnings] == [True] * (
        not choice
    )


def test_pointwise_compression_fails_at_the_first_try(publish, tmp_path):
    data = bytearray((path := write_cloud(tmp_path / "a.laz")).read_bytes())
    struct.pack_into("<H", data, data.index(b"laszip encoded") + 52, 1)
    path.write_bytes(data)
    with pytest.raises(CommandError, match=r"a\.laz.*this compression is too old.*LASzip 2"):
        publish(path)
    assert [job.attempts for job in Job.objects.all()] == [1]


def test_a_well_log_is_not_called_damaged(publish, tmp_path):
    (tmp_path / "well.las").write_text("~VERSION INFORMATION\nVERS. 2.0 : CWLS LOG ASCII STANDARD")
    with pytest.raises(CommandError, match=r"well\.las is not a LAS or LAZ point cloud"):
        publish(tmp_path / "well.las")


def test_laspy_logs_nothing(publish, tmp_path, caplog):
    publish(write_cloud(tmp_path / "a.las", crs="", records=[(34735, b"\1")]), "--crs=EPSG:4547")
    assert [each for each in caplog.records if each.name.startswith("laspy")] == []
    with caplog.at_level(logging.WARNING, "laspy"):
        laspy.read(tmp_path / "a.las")
    assert "Failed to parse" in caplog.text


def test_extra_fields_with_chinese_names(publish, extract, tmp_path):
    cloud = laspy.read(write_cloud(tmp_path / "a.las"))
    cloud.add_extra_dim(laspy.ExtraBytesParams("????", "f4", "!!!!"))
    cloud.vlrs.append(laspy.VLR("####", 1, record_data=b"x"))
    cloud.write(tmp_path / "a.las")
    data = (tmp_path / "a.las").read_bytes()
    for mark, name in ((b"????", "振幅"), (b"!!!!", "说明"), (b"####", "厂商")):
        data = data.replace(mark, name.encode("gbk"), 1)
    (tmp_path / "a.las").write_bytes(data)
    layer = publish(tmp_path / "a.las")["WSTS"]
    assert len(places(tiles_of(layer))) == 2000
    assert extract(layer, None)[0].info["pointCount"] == 2000

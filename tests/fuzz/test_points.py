"""LAS and LAZ. The readers are libraries, which believe the sizes that a file states."""

import struct

import laspy
import pytest

from realscene_core.errors import DataError
from tests.support.clouds import write_cloud
from tests.support.fuzzing import mutated_bytes, survive
from tiles.scene.points import clouds, laz


def count_points(path):
    return sum(len(chunk.x) for chunk in clouds.read(clouds.describe(path, path.name)))


def changed(path, offset, form, value):
    """`offset` counts from the first point."""
    data = bytearray(path.read_bytes())
    struct.pack_into(form, data, struct.unpack_from("<I", data, 96)[0] + offset, value)
    path.write_bytes(data)
    return path


def test_clouds(tmp_path, monkeypatch):
    seeds = [write_cloud(tmp_path / name, 300).read_bytes() for name in ("a.las", "a.laz")]
    layered = laspy.convert(laspy.read(tmp_path / "a.las"), point_format_id=7)
    layered.write(tmp_path / "b.laz")
    seeds.append((tmp_path / "b.laz").read_bytes())

    def make(dice):
        data = dice.choice(seeds)
        # The sizes of LAZ stand around the first point and at the end.
        at = dice.choice((0, struct.unpack_from("<I", data, 96)[0] - 56, len(data) - 16))
        return data[:at] + mutated_bytes(dice, data[at:])

    def parse(data):
        (path := tmp_path / "case.laz").write_bytes(data)
        if cloud := clouds.describe(path, path.name):
            assert sum(len(chunk.x) for chunk in clouds.read(cloud)) == cloud.count

    # The threads of the parallel decompressor do not survive a fork.
    monkeypatch.setattr(laz, "_LARGEST_PARALLEL_CHUNK", 0)
    survive(make, parse)


def test_chunks_of_any_size_are_read(tmp_path):
    assert count_points(changed(write_cloud(tmp_path / "a.laz", 300), -40, "<I", 2**32 - 2)) == 300


def test_a_panic_names_the_file(tmp_path):
    with pytest.raises(DataError, match=r"a\.laz is damaged"):
        count_points(changed(write_cloud(tmp_path / "a.laz", 300), -40, "<I", 80))


@pytest.mark.parametrize("point_format", range(11))
def test_every_point_format_is_read_over_several_chunks(tmp_path, point_format):
    cloud = laspy.read(write_cloud(tmp_path / "a.las", 100_000))
    cloud = laspy.convert(cloud, point_format_id=point_format)
    cloud.add_extra_dim(laspy.ExtraBytesParams("echo", "3u2"))
    cloud.write(tmp_path / "a.laz")
    assert count_points(tmp_path / "a.laz") == 100_000


def test_pointwise_compression_is_named(tmp_path):
    with pytest.raises(DataError, match="too old"):
        count_points(changed(write_cloud(tmp_path / "a.laz", 300), -52, "<H", 1))


def test_zeros_are_not_taken_for_points(tmp_path):
    path = write_cloud(tmp_path / "a.las")
    path.write_bytes(path.read_bytes()[:-5000] + bytes(5000))
    with pytest.raises(DataError, match="zeros"):
        count_points(path)

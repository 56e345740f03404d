"""Point clouds to 3D Tiles, and cut for downloads."""

import io
import struct

import laspy
import numpy as np
import pytest
import shapely
from django.core.management import CommandError
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyproj import CRS, Transformer

from realscene_core.errors import DataError
from tests.support.built_tiles import checked_contents, degrees, validator_errors
from tests.support.clouds import SOUTH, WEST, write_cloud
from tests.support.needs import sample
from tiles.scene.points import clouds, octree, placing
from tiles.scene.writing.frames import Frame

FOOT, US_FOOT = 0.3048, 1200 / 3937


def tiles_of(layer):
    return checked_contents(layer.dataset.product_folder("WSTS") / "tiles")


def column(tiles, name):
    return np.concatenate([tile.attribute(tile.primitives[0], name) for tile in tiles])


def places(tiles):
    return degrees(np.concatenate([tile.ecef(tile.primitives[0]) for tile in tiles]))


def screen_colours(tiles):
    linear = column(tiles, "COLOR_0") / 0xFFFF
    shares = np.where(linear <= 0.0031308, linear * 12.92, 1.055 * linear ** (1 / 2.4) - 0.055)
    return np.round(shares * 255).astype(int)


def assert_same_points(tiles, paths, unit=1.0):
    """Each axis, sorted, agrees with PROJ's answer within 2 mm."""
    expected = []
    for cloud in map(laspy.read, paths):
        move = Transformer.from_crs(cloud.header.parse_crs(), "EPSG:4326", always_xy=True)
        expected.append(np.column_stack([*move.transform(cloud.x, cloud.y), cloud.z * unit]))
    apart = np.sort(places(tiles), axis=0) - np.sort(np.concatenate(expected), axis=0)
    assert np.abs(apart * [1e5, 1e5, 1]).max() < 0.002


@pytest.mark.parametrize(
    ("name", "unit", "shift"),
    [
        ("autzen_trim.laz", FOOT, 0),
        ("fullwave.laz", 1, 8),
        ("file_with_both_wkt_and_geotiff_vlrs.las", US_FOOT, None),
    ],
)
def test_the_samples(name, unit, shift, publish, extract):
    path = sample(f"pointcloud/{name}")
    layer, source = publish(path)["WSTS"], laspy.read(path)
    tiles = tiles_of(layer)
    assert layer.dataset.data_type == "007"
    assert_same_points(tiles, [path], unit)
    assert validator_errors([tile.path for tile in tiles]) == []
    assert sorted(column(tiles, "_INTENSITY").ravel()) == sorted(source.intensity)
    if shift is None:
        assert len(np.unique(screen_colours(tiles), axis=0)) > 2
    else:
        assert sorted(screen_colours(tiles)[:, 1]) == sorted(source.green >> shift)

    west, south, east, north = layer.extent
    area = shapely.Polygon([(west, south), (east, south), (west, north)])
    (data,) = extract(layer, area)[1].values()
    cut = laspy.read(io.BytesIO(data))
    move = Transformer.from_crs(source.header.parse_crs(), "EPSG:4326", always_xy=True)
    inside = shapely.intersects_xy(area, *move.transform(source.x, source.y))
    assert 0 < inside.sum() < len(inside) and cut.header.are_points_compressed
    assert cut.points.array.tobytes() == source.points.array[inside].tobytes()
    assert cut.header.parse_crs() == source.header.parse_crs()
    assert cut.header.maxs[0] == pytest.approx(cut.x.max())


@pytest.fixture
def small_nodes(monkeypatch):
    """Make a few points go through every path that millions take."""
    for name, value in (("LEAF_POINTS", 2000), ("NODE_POINTS", 5000), ("MEMORY_POINTS", 12_000)):
        monkeypatch.setattr(octree, name, value)
    monkeypatch.setattr(octree, "_READ_POINTS", 7000)
    monkeypatch.setattr(clouds, "CHUNK_POINTS", 9000)


def test_many_files_make_one_octree(small_nodes, publish, tmp_path):
    paths = [
        write_cloud(tmp_path / "a.las", 40_000),
        write_cloud(tmp_path / "东/b.LAZ", 30_000, west=WEST + 100),
        write_cloud(tmp_path / "zoned.laz", 20_000, west=38_000_000 + WEST + 200, crs="EPSG:4526"),
    ]
    write_cloud(tmp_path / "empty.las", 0)
    layer = publish(tmp_path)["WSTS"]
    tiles = tiles_of(layer)
    assert_same_points(tiles, paths)
    assert "empty.las" in layer.dataset.facts.warnings[0]
    assert max(tile.depth for tile in tiles) >= 2
    assert max(len(column([tile], "POSITION")) for tile in tiles) <= 5000
    # The root alone shows all of the survey, evenly.
    counts = np.histogram2d(*places(tiles[:1]).T[:2], bins=(6, 2))[0]
    assert counts.min() > counts.max() * 0.6


def test_points_in_one_spot(small_nodes, publish, tmp_path):
    path = write_cloud(tmp_path / "still.las", 7000, side=0)
    assert_same_points(tiles_of(publish(path)["WSTS"]), [path])


@pytest.mark.parametrize("side", [0, 3000, 400_000])
def test_placing_agrees_with_proj_at_any_size(side):
    x, y, z = np.random.default_rng(1).random((3, 500)) * [[side], [side], [900]]
    frame = Frame(114.3, 30.5)
    moved = frame.to_ecef(placing.in_frame(frame, "EPSG:4547", WEST + x, SOUTH + y, z).T)
    move = Transformer.from_crs(CRS(4547).to_3d(), "EPSG:4479", always_xy=True)
    assert np.abs(moved.T - move.transform(WEST + x, SOUTH + y, z)).max() < 0.0005


def test_colours_where_there_are_none(publish, tmp_path):
    def painted(*flags, **fields):
        path = write_cloud(tmp_path / "a.las", **fields)
        tiles = tiles_of(publish(path, "--replace", *flags)["WSTS"])
        order = np.argsort(places(tiles)[:, 2])
        return screen_colours(tiles)[order], column(tiles, "_CLASSIFICATION").ravel()[order]

    colours, _classes = painted(classification=[1, 2])
    assert colours[0].argmax() == 2 and colours[-1].argmax() == 0
    colours, classes = painted(classification=[2, 5, 6])
    assert len(np.unique(colours, axis=0)) == 3
    assert set(colours[classes == 5].argmax(axis=1)) == {1}
    colours, _classes = painted("--option", "colour_by=intensity", red=900, intensity=[10, 500])
    assert np.unique(colours, axis=0).tolist() == [[30] * 3, [255] * 3]


@pytest.mark.parametrize(
    ("factor", "stray", "bits", "colour", "is_told"),
    [
        (1, 256, "", (200, 100, 50), True),
        (1, 256, "8", (200, 100, 50), False),
        (256, 3, "", (200, 100, 50), False),
        (16, 3200, "", (12, 6, 3), True),
        (16, 3200, "12", (200, 100, 50), False),
    ],
)
def test_most_points_decide_the_depth(publish, tmp_path, factor, stray, bits, colour, is_told):
    values = np.uint16([(200 * factor, 100 * factor, 50 * factor)] * 999 + [(stray,) * 3])
    bands = dict(zip(("red", "green", "blue"), values.T, strict=True))
    path = write_cloud(tmp_path / "a.las", **bands)
    layer = publish(path, f"--option=colour_bits={bits}")["WSTS"]
    assert np.median(screen_colours(tiles_of(layer)), axis=0) == pytest.approx(colour, abs=1)
    assert ["colour_bits" in each for each in layer.dataset.warnings] == [True] * is_told


def test_a_file_without_colours_among_others_is_told(publish, tmp_path):
    write_cloud(tmp_path / "a1.las", red=200)
    write_cloud(tmp_path / "a2.las", west=WEST + 100)
    (told,) = publish(tmp_path)["WSTS"].dataset.warnings
    assert "a2.las holds no colours" in told


def test_heights_can_be_corrected(publish, tmp_path):
    flags = ["--option", "height_unit=ft", "--option", "height_offset=-15"]
    tiles = tiles_of(publish(write_cloud(tmp_path / "a.las", side=0), *flags)["WSTS"])
    assert places(tiles)[:, 2] == pytest.approx(20 * FOOT - 15, abs=0.002)


def test_a_projection_that_only_geotiff_keys_describe(publish, tmp_path):
    """A city's own meridian on CGCS2000, with heights in feet."""
    keys = [(1024, 0, 1, 1), (2048, 0, 1, 4490), (3072, 0, 1, 32767), (3074, 0, 1, 32767)]
    keys += [(3075, 0, 1, 1), (3076, 0, 1, 9001), (3080, 34736, 1, 0), (3081, 34736, 1, 1)]
    keys += [(3082, 34736, 1, 2), (3083, 34736, 1, 1), (3092, 34736, 1, 3), (4099, 0, 1, 9002)]
    directory = np.array([(1, 1, 0, len(keys)), *keys], "<u2").tobytes()
    records = [(34735, directory), (34736, struct.pack("<4d", 113.25, 0, WEST, 1))]
    path = write_cloud(tmp_path / "a.las", side=0, crs="", records=records)
    longitude, _latitude, height = places(tiles_of(publish(path)["WSTS"]))[0]
    assert longitude == pytest.approx(113.25, abs=1e-7)
    assert height == pytest.approx(20 * FOOT, abs=0.002)


def test_a_file_with_no_coordinate_system(publish, extract, tmp_path):
    path = write_cloud(tmp_path / "a.las", crs="")
    with pytest.raises(CommandError, match="has no coordinate system"):
        publish(path)
    with pytest.raises(CommandError, match="zone number"):
        publish(path, "--crs", "EPSG:4526")
    stated = publish(path, "--crs", "EPSG:4547")["WSTS"]
    files = extract(stated, None)[1]
    assert CRS(files["a.prj"].decode()) == CRS(4547)
    path.with_suffix(".prj").write_text(CRS(4547).to_wkt("WKT1_ESRI"))
    assert publish(path, name="beside")["WSTS"].extent == pytest.approx(stated.extent)


@pytest.mark.parametrize("minor_version", [0, 1, 2])
def test_an_old_file_from_a_chinese_program(minor_version, publish, extract, tmp_path):
    cloud = laspy.convert(laspy.read(write_cloud(tmp_path / "a.las", crs="")), point_format_id=1)
    system = CRS(4547).to_wkt("WKT1_ESRI").replace("CGCS2000_3_Degree_GK_CM_114E", "武汉")
    cloud.vlrs.append(laspy.VLR("LASF_Projection", 2112, "????", system.encode("gbk")))
    cloud.add_extra_dim(laspy.ExtraBytesParams("deviation", "f4"))
    cloud.deviation = np.arange(2000)
    cloud.write(tmp_path / "a.las")
    data = bytearray((tmp_path / "a.las").read_bytes().replace(b"????", "投影".encode("gbk"), 1))
    data[25], data[58:66] = minor_version, "点云处理".encode("gbk")
    (tmp_path / "a.las").write_bytes(data)
    layer = publish(tmp_path / "a.las")["WSTS"]
    assert layer.extent.west == pytest.approx(114.2918, abs=1e-3)
    cut = laspy.read(io.BytesIO(extract(layer, None)[1]["a.laz"]))
    assert cut.points.array.tobytes() == cloud.points.array.tobytes()


def test_coordinates_in_degrees(publish, tmp_path):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales = np.array([1e-7, 1e-7, 0.01])
    header.add_crs(CRS("EPSG:4490+5737"))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = expected = np.array([[114.3, 114.31], [30.5, 30.52], [20, 45]])
    cloud.write(tmp_path / "a.laz")
    found = np.sort(places(tiles_of(publish(tmp_path / "a.laz")["WSTS"])), axis=0)
    assert np.abs((found - expected.T) * [1e5, 1e5, 1]).max() < 0.002


def test_a_header_with_no_bounds(publish, tmp_path):
    path = write_cloud(tmp_path / "a.las")
    expected = publish(path)["WSTS"].dataset.extent
    data = path.read_bytes()
    path.write_bytes(data[:179] + bytes(48) + data[227:])
    assert publish(path, "--replace")["WSTS"].dataset.extent == pytest.approx(expected)


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize("share", [0, 0.001, 0.9])
def test_a_file_that_is_cut_short(name, share, publish, tmp_path):
    path = write_cloud(tmp_path / name, 60_000)
    data = path.read_bytes()
    path.write_bytes(data[: int(len(data) * share)])
    with pytest.raises(CommandError, match=f"{name} is damaged or incomplete"):
        publish(path)


def test_a_header_with_any_damage_is_read_or_refused(tmp_path):
    path = write_cloud(tmp_path / "a.las", 50)
    sound = path.read_bytes()

    @settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=HealthCheck)
    @given(st.integers(0, 400), st.binary(min_size=1, max_size=3))
    def read(start, damage):
        path.write_bytes(sound[:start] + damage + sound[start + len(damage) :])
        try:
            cloud = clouds.describe(path, path.name)
            assert cloud is None or sum(len(chunk.x) for chunk in clouds.read(cloud)) == cloud.count
        except DataError as error:
            assert path.name in error.message

    read()


def test_only_the_files_that_the_area_touches(publish, extract, tmp_path):
    inner = write_cloud(tmp_path / "a.laz")
    write_cloud(tmp_path / "a.las", 500)
    write_cloud(tmp_path / "far.laz", west=WEST + 9000)
    layer = publish(tmp_path)["WSTS"]
    result, files = extract(layer, shapely.box(114, 30, 114.33, 31))
    assert result.info == {"pointCount": 2500} and len(files) == 2
    assert inner.read_bytes() in files.values()
    assert extract(layer, shapely.box(114.33, 30, 114.34, 31))[1] == {}

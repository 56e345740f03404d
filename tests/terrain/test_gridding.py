"""Point clouds, contour lines and spot heights as WTTS."""

import json

import laspy
import numpy as np
import pytest
import shapely
from django.core.management import CommandError
from pyproj import CRS, Transformer
from rasterio.windows import Window

from terrain.gridding.tin import Tin
from tests.support.needs import sample
from tests.support.terrain import fetch_tile, tile_at

WEST, SOUTH = 520_000, 3_384_000
to_degrees = Transformer.from_crs(4547, 4490, always_xy=True).transform


def place(x, y):
    return to_degrees(np.add(x, WEST), np.add(y, SOUTH))


def write_cloud(path, classified=True):
    """A triangle of ground at 50 + x / 10, with a flat roof at 90 m and some noise."""
    x, y = np.random.default_rng(1).uniform(0, 200, (2, 60_000))
    x, y = x[x + y < 200], y[x + y < 200]
    is_roof = (abs(x - 50) < 10) & (abs(y - 50) < 10)
    z, classes = np.where(is_roof, 90, 50 + x / 10), np.where(is_roof, 6, 2) * classified
    z[::50], classes[::50] = -300, 7
    cloud = laspy.create(point_format=6)
    cloud.header.offsets = [WEST, SOUTH, 0]
    cloud.header.add_crs(CRS(4547))
    cloud.x, cloud.y, cloud.z, cloud.classification = x + WEST, y + SOUTH, z, classes
    cloud.write(path)
    return path


def write_features(path, features):
    """Each is a shape in local metres, and its properties."""

    def feature(shape, properties):
        moved = shapely.transform(
            shape, lambda p: np.column_stack([*place(*p.T[:2]), p[:, 2:]]), include_z=shape.has_z
        )
        return {"type": "Feature", "geometry": moved.__geo_interface__, "properties": properties}

    document = {"type": "FeatureCollection", "features": [feature(*each) for each in features]}
    path.write_text(json.dumps(document))
    return path


def ring(radius):
    return shapely.LineString(shapely.Point(0, 0).buffer(radius).exterior.coords)


def test_a_cloud_gives_its_ground(tmp_path, publish, value, get, layer_json):
    path = write_cloud(tmp_path / "a.las")
    publish(path, "--types", "wtts", "--option", "height_offset=10")
    assert value(*place(120, 30)) == pytest.approx(72, abs=0.15)
    assert value(*place(50, 50)) == pytest.approx(65, abs=0.5)
    assert value(*place(120, 120)) is None
    x, y = np.reshape(place(100, 40), (2, 1))
    tile = fetch_tile(get, *tile_at(layer_json()["maxzoom"], x[0], y[0]))
    assert tile.heights_at(x, y) == pytest.approx(70, abs=0.15)


def test_a_cloud_gives_its_surface_or_its_lowest_points(tmp_path, publish, value):
    path = write_cloud(tmp_path / "a.las", classified=False)
    publish(path, "--types", "wtts", "--option=terrain_from=surface", "--option=cell_size=10")
    publish(path, "--types", "wtts", "--option=cell_size=10", name="lowest")
    assert value(*place(50, 50)) == value(*place(62, 50)) == 90
    assert value(*place(120, 30)) == pytest.approx(62.5, abs=0.05)
    assert value(*place(120, 30), layer="lowest") == pytest.approx(61.5, abs=0.05)


def test_the_autzen_sample_in_feet(publish, value):
    path = sample("pointcloud/autzen_trim.laz")
    publish(path, "--types", "wtts")
    cloud = laspy.read(path)
    ground = cloud.points[cloud.classification == 2][::1000]
    degrees = Transformer.from_crs(cloud.header.parse_crs(), 4326, always_xy=True)
    found = [value(x, y) for x, y in zip(*degrees.transform(ground.x, ground.y), strict=True)]
    assert np.median(np.abs(found - np.asarray(ground.z) * 0.3048)) < 0.1


def test_contours_and_a_spot_height_give_a_cone(tmp_path, publish, value):
    features = [(ring(radius), {"高程": f"{300 - radius / 2}"}) for radius in range(40, 401, 40)]
    features += [(shapely.Point(0, 0, 300), {}), (shapely.LineString([(0, 9, 0), (99, 9, 0)]), {})]
    path = write_features(tmp_path / "a.geojson", features)
    assert "WTTS" not in publish(path, name="plain")
    publish(path, "--types", "wtts", "--option=cell_size=2", "--option=height_offset=-10")
    for x, y in ((0, 0), (20, 9), (-150, 100), (250, -290)):
        assert value(*place(x, y)) == pytest.approx(290 - np.hypot(x, y) / 2, abs=1)
    assert value(*place(-150, 100), "slope", unitType="percent") == pytest.approx(50, abs=2)
    assert value(*place(380, 380)) is None


def test_the_attribute_and_the_classes_can_be_chosen(tmp_path, publish, value):
    corners = [(0, 0), (900, 0), (0, 900), (900, 900)]
    features = [(shapely.Point(x, y), {"h": x / 9, "classID": "720100"}) for x, y in corners]
    features.append((shapely.Point(450, 450), {"h": 999, "classID": "340100"}))
    path = write_features(tmp_path / "a.geojson", features)
    options = ["--types=wtts", "--option=elevation_field=h", "--option=cell_size=5"]
    publish(path, *options, "--option=elevation_classes=71，72")
    assert value(*place(450, 450)) == pytest.approx(50, abs=0.5)
    for extra, cause in (
        ("elevation_classes=9", "No point or line has a height"),
        ("elevation_classes=34", "too few"),
    ):
        with pytest.raises(CommandError, match=cause):
            publish(path, *options, "--option", extra, name="other")


def test_blocks_of_a_triangulation_join_up():
    points = np.random.default_rng(5).uniform(0, 700, (3000, 3))
    tin = Tin(points)
    whole = tin.heights(Window(0, 0, 700, 700))
    assert np.allclose(tin.heights(Window(300, 200, 100, 150)), whole[200:350, 300:400])
    points[:, 2] = 3 * points[:, 0] - points[:, 1]
    rows, columns = np.mgrid[50:650, 50:650]
    assert np.allclose(Tin(points).heights(Window(50, 50, 600, 600)), 3 * columns - rows, atol=1e-3)

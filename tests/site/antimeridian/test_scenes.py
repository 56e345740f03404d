"""Point clouds, meshes and buildings across 180°."""

import json

import laspy
import numpy as np
import pytest
import shapely
from pyproj import CRS, Transformer

from tests.support.built_tiles import Glb, checked_contents, degrees
from tests.support.downloads import task_of
from tests.support.vector_tiles import write_entities

UTM = "EPSG:32760"
TO_UTM = Transformer.from_crs(4326, UTM, always_xy=True).transform
EXTENT = pytest.approx([179.999, -17.001, -179.999, -17], abs=2e-4)


def write_points(path, longitudes, latitudes, crs):
    heights = np.full(len(longitudes), 20.0)
    if crs == "past 180":
        crs, points = "EPSG:4326", np.array([longitudes, latitudes, heights])
    else:
        move = Transformer.from_crs(4979, crs, always_xy=True).transform
        points = np.array(move((longitudes + 180) % 360 - 180, latitudes, heights))
    header = laspy.LasHeader(point_format=6, version="1.4")
    is_degrees = CRS(crs).is_geographic
    header.scales = np.array([1e-7, 1e-7, 1e-3] if is_degrees else [1e-3] * 3)
    header.offsets = np.zeros(3) if is_degrees else points[:, 0].round()
    header.add_crs(CRS(crs))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = points
    path.parent.mkdir(exist_ok=True)
    cloud.write(path)


def placed(layer):
    """The longitudes, from 0 to 360, of a tileset's vertices."""
    contents = checked_contents(layer.dataset.product_folder("WSTS") / "tiles")
    points = [glb.ecef(each) for glb in contents for each in glb.primitives]
    return degrees(np.concatenate(points))[:, 0] % 360


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "past 180", "EPSG:4978"])
def test_points(downloads, publish, listed_box, get, tmp_path, crs, files):
    x, y = np.meshgrid(np.linspace(179.999, 180.001, 40), np.linspace(-17.001, -17, 20))
    for number, part in enumerate(zip(np.hsplit(x, files), np.hsplit(y, files), strict=True)):
        write_points(tmp_path / f"in/{number}.las", *map(np.ravel, part), crs)
    layers = publish(tmp_path / "in", "--types", "wsts,wtts")
    assert listed_box() == EXTENT
    assert np.sort(placed(layers["WSTS"])) == pytest.approx(np.sort(x.ravel()), abs=1e-6)
    query = {"service": "WTTS", "request": "GetValues", "layer": "test", "type": "elevation"}
    for longitude in (179.9995, -179.9995):
        assert get(**query, x=longitude, y=-17.0005).json()["data"]["value"] == pytest.approx(
            20, abs=0.01
        )
    kind = layers["WSTS"].dataset.data_type
    for west, east in ((179.9995, -179.9995), (-179.9995, -179.99)):
        detail = {"dataType": kind, "boundingBox": [west, -18, east, -16]}
        (item,) = downloads.unpacked(task_of(None, detail))
        assert item["pointCount"] == ((x > west % 360) & (x < east % 360)).sum()


def test_a_mesh(downloads, publish, listed_box, tmp_path):
    x, y = TO_UTM([179.999, -179.999, -179.999, 179.999], [-17.001, -17.001, -17, -17])
    corners = "".join(f"v {a - x[0]} {b - y[0]} 5\n" for a, b in zip(x, y, strict=True))
    (tmp_path / "a.obj").write_text(corners + "f 1 2 3\nf 1 3 4\n")
    layer = publish(tmp_path / "a.obj", "--crs", UTM, "--option", f"origin={x[0]},{y[0]},0")["WSTS"]
    assert listed_box() == EXTENT
    assert np.sort(placed(layer))[[0, -1]] == pytest.approx([179.999, 180.001], abs=1e-6)
    detail = {"dataType": layer.dataset.data_type}
    (item,) = downloads.unpacked(task_of(shapely.box(-179.9995, -18, -179, -16), detail))
    assert item["tileCount"]
    again = publish(layer.dataset.product_folder("WSTS") / "tiles", name="again")["WSTS"]
    assert again.extent.written == EXTENT


def assert_buildings(layer, triangles):
    folder = layer.dataset.product_folder("WSTS") / "tiles"
    root = json.loads((folder / "tileset.json").read_text())["root"]
    assert np.degrees(root["boundingVolume"]["region"][:4]) == EXTENT
    corners = Glb(folder / root["content"]["uri"]).triangles()
    assert len(corners) in triangles
    longitudes = degrees(corners)[..., 0] % 360
    assert [longitudes.min(), longitudes.max()] == pytest.approx([179.999, 180.001], abs=1e-6)


def test_buildings(publish, listed_box, tmp_path):
    spans = (179.999, 179.9992), (179.9995, 180.0005), (-179.9992, -179.999)
    boxes = (shapely.box(west, -17.001, east, -17) for west, east in spans)
    source = write_entities(
        tmp_path / "a.geojson", *((b, "230100", "a", {"height": 9}) for b in boxes)
    )
    layer = publish(source, "--types", "wsts")["WSTS"]
    assert listed_box() == EXTENT
    # The one that crosses has two more corners, but no walls along the cut.
    assert_buildings(layer, range(36, 45))


@pytest.mark.parametrize("code", [32760, 4326])
def test_a_solid(publish, found, tmp_path, code):
    x, y = [179.999, -179.999, -179.999, 179.999], [-17.001, -17.001, -17, -17]
    x, y = TO_UTM(x, y) if code == 32760 else (x, y)
    walls = [[[i, (i + 1) % 4, (i + 1) % 4 + 4, i + 4]] for i in range(4)]
    solid = {"type": "Solid", "lod": "1", "boundaries": [[[[3, 2, 1, 0]], [[4, 5, 6, 7]], *walls]]}
    document = {
        "type": "CityJSON",
        "version": "1.0",
        "metadata": {"referenceSystem": f"EPSG:{code}"},
        "CityObjects": {"a": {"type": "Building", "geometry": [solid]}},
        "vertices": [[a, b, z] for z in (0, 9) for a, b in zip(x, y, strict=True)],
    }
    (tmp_path / "a.city.json").write_text(json.dumps(document))
    assert_buildings(publish(tmp_path / "a.city.json", "--types", "wsts,wges")["WSTS"], [12])
    assert found(bbox="-179.9995,-18,-179,-16") and not found(bbox="0,-18,1,-16")


def test_a_town_is_a_tree_of_small_regions(publish, tmp_path):
    wests = 179.99 + np.arange(2000) * 1e-5
    boxes = shapely.box(wests, -17.001, wests + 8e-6, -17)
    source = write_entities(
        tmp_path / "a.geojson", *((b, "230100", "a", {"height": 9}) for b in boxes)
    )
    folder = publish(source, "--types", "wsts")["WSTS"].dataset.product_folder("WSTS") / "tiles"
    root = json.loads((folder / "tileset.json").read_text())["root"]
    assert root["children"]
    for tile in (root, *root["children"]):
        west, _south, east, _north = np.degrees(tile["boundingVolume"]["region"][:4])
        assert max(abs(west), abs(east)) <= 180 and (east - west) % 360 < 0.021
        x = degrees(Glb(folder / tile["content"]["uri"]).triangles())[..., 0]
        assert ((x - west) % 360 <= (east - west) % 360).all()


def test_contours_become_terrain(publish, get, tmp_path):
    lines = (
        (shapely.LineString([(179.99, y), (180.01, y)]), "710100", "a", {"ELEV": height})
        for y, height in ((-17, 100), (-17.01, 200))
    )
    publish(
        write_entities(tmp_path / "a.geojson", *lines),
        "--types",
        "wtts",
        "--option",
        "cell_size=20",
    )
    query = {"service": "WTTS", "request": "GetValues", "layer": "test", "type": "elevation"}
    for longitude in (179.995, -179.995):
        value = get(**query, x=longitude, y=-17.005).json()["data"]["value"]
        assert value == pytest.approx(150, abs=2)

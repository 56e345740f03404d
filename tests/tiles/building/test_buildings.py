import json

import numpy as np
import pytest
import rasterio
import shapely
import shapely.affinity
from django.core.management import CommandError
from pyproj import Geod, Transformer
from rasterio.transform import from_origin

from catalog.layer_tools import layer_tools
from catalog.models import Layer
from tests.support.built_tiles import degrees, validator_errors
from tests.support.needs import sample
from tests.tiles.building.published import contents_of
from tiles.scene.buildings import building

GEOD = Geod(ellps="WGS84")
BLOCK = shapely.box(114.3, 30.55, 114.301, 30.551)
COURTYARD = BLOCK.difference(BLOCK.centroid.buffer(0.0002, quad_segs=2))


def geojson(path, *features):
    """From pairs of a shape and its properties."""
    members = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": properties}
        for shape, properties in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": members}))
    return path


def by_entity(contents):
    """Each feature's properties, with its earth-centred `triangles` and their `colours`."""
    found = {}
    for glb in contents:
        properties = glb.properties()
        owners, colours = (
            np.concatenate([glb.attribute(p, name)[glb.faces(p)[:, 0]] for p in glb.primitives])
            for name in ("_FEATURE_ID_0", "COLOR_0")
        )
        triangles = glb.triangles()
        for row, code in enumerate(properties["entityID"]):
            assert code not in found
            own = owners.ravel() == row
            found[code] = {name: values[row] for name, values in properties.items()}
            found[code] |= {"triangles": triangles[own], "colours": colours[own] / 65535}
    return found


def volume(feature):
    """Positive only if every face looks outwards."""
    return np.linalg.det(feature["triangles"] - feature["triangles"][0, 0] - 5).sum() / 6


def heights(feature):
    found = degrees(feature["triangles"])[..., 2]
    return found.min(), found.max()


def area(shape):
    return abs(GEOD.geometry_area_perimeter(shapely.orient_polygons(shape))[0])


@pytest.fixture
def built(publish, tmp_path):
    def run(features, **options):
        flags = [f"--option={name}={value}" for name, value in options.items()]
        layers = publish(geojson(tmp_path / "b.geojson", *features), *flags, "--types=wsts")
        return by_entity(contents_of(layers))

    return run


def test_no_suzhou_building_is_lost_or_misshapen(publish):
    path = sample("entities/suzhou_buildings.geojson")
    layers = publish(path)
    contents = contents_of(layers)
    assert len(contents) > 1 and validator_errors(glb.path for glb in contents) == []
    found = by_entity(contents)
    source = json.loads(path.read_text())["features"]
    assert len(found) == len(source) == 3076
    expected = [
        area(shapely.geometry.shape(each["geometry"])) * each["properties"]["height"]
        for each in source
    ]
    assert sorted(map(volume, found.values())) == pytest.approx(sorted(expected), rel=2e-3)
    assert all(each["modelHeight"] == each["height"] for each in found.values())
    assert 84 in contents[0].properties()["height"], "the tallest is seen from afar"


def test_class_and_entity_find_their_tiles(publish, get, tmp_path, monkeypatch):
    monkeypatch.setattr(building, "TILE_CORNERS", 10)
    features = [
        (
            shapely.affinity.translate(BLOCK, n / 100),
            {"entityID": f"e{n}", "classID": "230102" if n == 7 else "230101", "height": 50 - n},
        )
        for n in range(9)
    ]
    layers = publish(geojson(tmp_path / "b.geojson", *features), "--types=wsts")
    (holder,) = (glb for glb in contents_of(layers) if "e7" in glb.properties()["entityID"])
    call = {"service": "WSTS", "request": "GetTile", "modelType": "3dtiles"}
    place = {"rootTile": holder.path.parent.name, "tileData": holder.path.stem}
    for selector in ({"entityId": "e7"}, {"classId": "230102"}):
        reply = get("default", **call, **place, **selector)
        assert reply.getvalue() == holder.path.read_bytes()
    assert get("default", **call, **place, entityId="e0").status_code == 404


def test_holes_windings_and_parts_give_closed_solids(built):
    dart = shapely.Polygon(
        [(114.3, 30.55), (114.301, 30.5505), (114.3, 30.551), (114.3008, 30.5505)]
    )
    wings = shapely.MultiPolygon([COURTYARD, shapely.affinity.translate(BLOCK, 0.002)])
    shapes = {"hole": COURTYARD, "turned": COURTYARD.reverse(), "dart": dart, "wings": wings}
    found = built([(shape, {"entityID": name, "height": 10}) for name, shape in shapes.items()])
    for name, shape in shapes.items():
        assert volume(found[name]) == pytest.approx(area(shape) * 10, rel=1e-3), name
        surface = np.cross(
            *(found[name]["triangles"][:, 1:] - found[name]["triangles"][:, :1]).swapaxes(0, 1)
        )
        rings = shapely.get_rings(shapely.get_parts(shape))
        walls = sum(map(GEOD.geometry_length, rings)) * 10
        assert np.linalg.norm(surface, axis=1).sum() / 2 == pytest.approx(
            2 * area(shape) + walls, rel=1e-3
        )


def test_heights_as_people_write_them(built):
    written = {
        "unit": ({"高度": "12.5m"}, 12.5),
        "wide": ({"高度": "１８"}, 18),
        "floors": ({"高度": "", "层数": "砼6"}, 24),
        "unknown": ({"高度": "-9999", "层数": "2层"}, 8),
        "blank": ({}, 4),
    }
    features = [(BLOCK, {"entityID": k, "classID": "9", **v[0]}) for k, v in written.items()]
    features.append((BLOCK, {"entityID": "lake", "classID": "120200"}))
    features.append((BLOCK, {"entityID": "shed", "classID": "230103"}))
    features.append((BLOCK.centroid, {"entityID": "point", "classID": "9", "高度": "5"}))
    found = built(features, floor_height=4, base_height=20)
    expected = {name: height for name, (_properties, height) in written.items()} | {"shed": 4}
    assert found.keys() == expected.keys()
    for name, height in expected.items():
        assert heights(found[name]) == pytest.approx((20, 20 + height), abs=0.01)


def test_named_columns_and_a_default_height(built):
    features = [
        (BLOCK, {"entityID": "a", "classID": "1", "height": 99, "n": 2, "foot": -5}),
        (shapely.force_3d(BLOCK, 31), {"entityID": "lake", "classID": "2"}),
    ]
    found = built(features, floors_field="n", base_field="foot", default_height=0.5)
    assert heights(found["a"]) == pytest.approx((-5, 1), abs=0.01)
    assert heights(found["lake"]) == pytest.approx((31, 31.5), abs=0.01)


def test_attributes_keep_their_types(built):
    attributes = {"用途": "住宅", "parcel": 420106001002000123, "listed": True, "area": 80.5}
    named = {"entityID": "a", "entityName": "黄鹤楼", "classID": "230101", "height": 5}
    found = built([(BLOCK, named | attributes), (BLOCK, {"entityID": "b", "height": 5})])
    expected = named | attributes | {"parcel": "420106001002000123"}
    assert {name: found["a"][name] for name in expected} == expected
    assert found["b"]["area"] is None


def test_buildings_stand_on_a_dem(built, publish, tmp_path):
    # It rises one metre for each 0.0001° east of 114.29°.
    slope = np.tile(np.arange(600, dtype="float32") + 0.5, (200, 1))
    slope[:, 500:] = -9999
    layout = {"width": 600, "height": 200, "count": 1, "dtype": "float32", "nodata": -9999}
    place = {"crs": "EPSG:4490", "transform": from_origin(114.29, 30.56, 1e-4, 1e-4)}
    with rasterio.open(tmp_path / "dem.tif", "w", **layout, **place) as raster:
        raster.write(slope, 1)
    publish(tmp_path / "dem.tif", "--data-type=dem", "--option=height_offset=7", name="dem")
    shifts = {"near": 0, "across_blocks": 0.015, "void": 0.045, "outside": 1}
    features = [
        (shapely.affinity.translate(BLOCK, shift), {"entityID": name, "height": 10})
        for name, shift in shifts.items()
    ]
    found = built(features, ground="dem", base_height=1)
    assert heights(found["near"]) == pytest.approx((108, 123), abs=0.02)
    assert heights(found["across_blocks"]) == pytest.approx((258, 273), abs=0.02)
    for name in ("void", "outside"):
        assert heights(found[name]) == pytest.approx((1, 11), abs=0.02)


def test_areas_without_heights_are_built_only_on_request(publish, tmp_path):
    path = geojson(tmp_path / "b.geojson", (BLOCK, {"entityID": "a"}))
    assert "WSTS" not in publish(path, name="flat")
    found = by_entity(contents_of(publish(path, "--option=default_height=9")))
    assert found["a"]["modelHeight"] == 9
    with pytest.raises(CommandError, match="height_field"):
        publish(path, "--option=height_field=nothing", name="wrong")
    with pytest.raises(CommandError, match="ground"):
        publish(path, "--option=ground=nothing", name="wrong")


def test_the_admin_rebuilds_tiles_with_changed_options(publish, tmp_path, admin_client, run_jobs):
    layers = publish(geojson(tmp_path / "b.geojson", (BLOCK, {"entityID": "a", "height": 5})))
    tool = layer_tools["rebuild_tiles"]
    assert [code for code, layer in layers.items() if tool.fits(layer)] == ["WSTS"]
    form = {"service": "default", "public": "on", "option_base_height": "100"}
    assert admin_client.post(tool.url(layers["WSTS"]), form).status_code == 302
    run_jobs()
    rebuilt = by_entity(contents_of({"WSTS": Layer.objects.get(pk=layers["WSTS"].pk)}))
    assert heights(rebuilt["a"]) == pytest.approx((100, 105), abs=0.01)


def test_buildings_a_country_apart_keep_their_places(built):
    places = {"harbin": (126.6, 45.7), "kashgar": (76.0, 39.5), "sanya": (109.5, 18.2)}
    shapes = {name: shapely.Point(place).buffer(0.0002) for name, place in places.items()}
    found = built([(shape, {"entityID": name, "height": 30}) for name, shape in shapes.items()])
    for name, place in places.items():
        assert degrees(found[name]["triangles"].reshape(-1, 3)).mean(axis=0)[:2] == pytest.approx(
            place, abs=1e-4
        )
        assert heights(found[name]) == pytest.approx((0, 30), abs=0.3)


def city(name):
    path = sample(f"entities/cityjson/{name}.city.json")
    document = json.loads(path.read_text())
    transform = document["transform"]
    return (
        path,
        document,
        np.array(document["vertices"]) * transform["scale"] + transform["translate"],
    )


@pytest.mark.parametrize("name", ["delft", "rotterdam_subset", "denhaag_subset", "multi_lod_v1.1"])
def test_cityjson_objects_keep_their_finest_geometry(publish, name):
    path, document, vertices = city(name)
    layers = publish(path, "--crs=EPSG:7415", "--types=wsts")
    contents = contents_of(layers)
    assert validator_errors(glb.path for glb in contents) == []
    found = by_entity(contents)
    objects = {key: each for key, each in document["CityObjects"].items() if each.get("geometry")}
    assert found.keys() == objects.keys()
    to_degrees = Transformer.from_crs(28992, 4326, always_xy=True)
    for key, each in objects.items():
        finest = max(each["geometry"], key=lambda geometry: str(geometry["lod"]))
        used = vertices[
            np.array(str(finest["boundaries"]).replace("[", "").replace("]", "").split(","), int)
        ]
        assert heights(found[key]) == pytest.approx((used[:, 2].min(), used[:, 2].max()), abs=0.01)
        west = min(to_degrees.transform(used[:, 0], used[:, 1])[0])
        assert degrees(found[key]["triangles"])[..., 0].min() == pytest.approx(west, abs=1e-6)


def test_solids_keep_their_materials_and_holes(publish, tmp_path):
    square = [[0, 0], [10, 0], [10, 10], [0, 10]]
    wall = [[x, 0, z] for x, z in square] + [[2 + x // 2, 0, 2 + z // 2] for x, z in square]
    geometry = {
        "type": "MultiSurface",
        "lod": "3",
        "boundaries": [[[0, 1, 2, 3], [7, 6, 5, 4]], [[4, 5, 6, 7]]],
        "material": {"look": {"values": [1, 0]}},
    }
    materials = [
        {"name": "glass", "diffuseColor": [0, 0, 1], "transparency": 0.6},
        {"name": "brick", "diffuseColor": [1, 0, 0]},
    ]
    document = {
        "type": "CityJSON",
        "version": "2.0",
        "transform": {"scale": [1, 1, 1], "translate": [528000, 3381000, 0]},
        "CityObjects": {"wall": {"type": "Building", "geometry": [geometry]}},
        "vertices": wall,
        "appearance": {"materials": materials},
    }
    (tmp_path / "wall.city.json").write_text(json.dumps(document))
    contents = contents_of(publish(tmp_path / "wall.city.json", "--crs=EPSG:4547"))
    assert [each["alphaMode"] for each in contents[0].json["materials"]] == ["OPAQUE", "BLEND"]
    found = by_entity(contents)["wall"]
    edges = found["triangles"][:, 1:] - found["triangles"][:, :1]
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    for colour, expected in (((1, 0, 0, 1), 75), ((0, 0, 1, 0.4), 25)):
        painted = np.isclose(found["colours"], colour, atol=0.01).all(axis=1)
        assert areas[painted].sum() == pytest.approx(expected, rel=1e-3)


def raised(*rows):
    """Footprints from their Z and their properties."""
    return [
        (shapely.force_3d(BLOCK, z), {"entityID": f"e{n}", **row})
        for n, (z, row) in enumerate(rows)
    ]


REPEATED = raised((60, {"height": 60}), (18, {"height": 18}))
ROOFS = raised(
    (85, {"height": 60, "底面高程": 25}), (40, {"height": 18, "底面高程": 22}), (30, {"height": 9})
)
GROUNDS = raised((24, {"height": 24}), (23, {"height": 60}), (25, {"height": 9}))


@pytest.mark.parametrize(
    ("features", "options", "spans"),
    [
        (REPEATED, {}, [(0, 60), (0, 18)]),
        (REPEATED, {"base_field": "@z"}, [(60, 120), (18, 36)]),
        (ROOFS, {}, [(25, 85), (22, 40), (21, 30)]),
        (ROOFS, {"base_field": "底面高程"}, [(25, 85), (22, 40), (21, 30)]),
        (ROOFS, {"base_field": "-", "floors_field": "-"}, [(0, 60), (0, 18), (0, 9)]),
        (GROUNDS, {}, [(24, 48), (23, 83), (25, 34)]),
    ],
)
def test_z_is_the_base_only_where_it_is_the_ground(built, features, options, spans):
    found = built(features, **options)
    actual = [heights(found[code]) for code in sorted(found)]
    assert actual == pytest.approx(np.array(spans), abs=0.01)


def test_a_z_that_is_set_aside_is_warned_of(built, capsys):
    built(REPEATED)
    output = capsys.readouterr().err
    assert "Warning: The Z of 2 footprints" in output and "base_field=@z" in output


def test_z_cannot_be_forced_where_there_is_none(built):
    with pytest.raises(CommandError, match="have none"):
        built([(BLOCK, {"height": 5})], base_field="@z")

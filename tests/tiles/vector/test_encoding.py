import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from mapbox_vector_tile.Mapbox import vector_tile_pb2

from realscene_core.crs import CGCS2000, Bounds
from realscene_core.grids import View
from tests.support.vector_tiles import decode
from tiles.vector import cutting, mvt, paths

# A degree is a tile unit, with y running down as it does in a tile.
VIEW = View(CGCS2000, Bounds(0, -4096, 4096, 0), 4096, 4096)
WINDOW = shapely.box(-64, -64, 4160, 4160)


def encode(shapes, columns=None, ids=None):
    flipped = shapely.transform(np.array(shapes, object), lambda xy: xy * (1, -1))
    return mvt.encode_layer("图层", cutting.cut(paths.to_blobs(flipped), VIEW), columns or {}, ids)


def raw_features(content):
    return vector_tile_pb2.tile.FromString(content).layers[0].features


@pytest.mark.parametrize(
    ("wkt", "commands"),
    [
        ("POINT (25 17)", [9, 50, 34]),
        ("MULTIPOINT (5 7, 3 2)", [17, 10, 14, 3, 9]),
        ("LINESTRING (2 2, 2 10, 10 10)", [9, 4, 4, 18, 0, 16, 16, 0]),
        (
            "MULTILINESTRING ((2 2, 2 10, 10 10), (1 1, 3 5))",
            [9, 4, 4, 18, 0, 16, 16, 0, 9, 17, 17, 10, 4, 8],
        ),
        ("POLYGON ((3 6, 8 12, 20 34, 3 6))", [9, 6, 12, 18, 10, 12, 24, 44, 15]),
        ("POLYGON ((3 6, 20 34, 8 12, 3 6))", [9, 6, 12, 18, 10, 12, 24, 44, 15]),
        (
            "POLYGON ((11 11, 20 11, 20 20, 11 20, 11 11), (13 13, 17 13, 17 17, 13 17, 13 13))",
            [9, 22, 22, 26, 18, 0, 0, 18, 17, 0, 15, 9, 4, 13, 26, 0, 8, 8, 0, 0, 7, 15],
        ),
    ],
)
def test_commands_are_those_of_the_specifications_examples(wkt, commands):
    (feature,) = raw_features(encode([shapely.from_wkt(wkt)]))
    assert list(feature.geometry) == commands


def test_values_keep_their_types():
    columns = {
        "名称": ["长江" * 100, None],
        "whole": [-(2**63), 2**63 - 1],
        "real": [1.5, 2],
        "flag": [True, False],
        "one": [1, 0],
        "huge": [2**70, 1],
        "mixed": ["a", {"b": [1]}],
        "nothing": [None, None],
    }
    content = encode(shapely.points([(1, 1), (2, 2)]), columns, np.array([0, 2**62]))
    first, second = decode(content)["图层"]
    assert (first["id"], second["id"]) == (0, 2**62)
    assert repr(list(first["properties"].values())) == repr(
        ["长江" * 100, -(2**63), 1.5, True, 1, str(2**70), "a"]
    )
    assert repr(list(second["properties"].values())) == repr(
        [2**63 - 1, 2.0, False, 0, "1", '{"b":[1]}']
    )


def test_a_collection_gives_a_feature_for_each_type():
    mixed = shapely.from_wkt(
        "GEOMETRYCOLLECTION (POINT (5 5), MULTIPOINT (6 6), LINESTRING (0 0, 9 9), POLYGON EMPTY)"
    )
    found = decode(encode([None, mixed], {"n": [0, 1]}))["图层"]
    assert [(each["shape"].geom_type, each["properties"]) for each in found] == [
        ("MultiPoint", {"n": 1}),
        ("LineString", {"n": 1}),
    ]


def test_nothing_near_gives_no_bytes():
    assert encode([shapely.Point(-65, 5), shapely.box(5000, 0, 6000, 10), shapely.Point()]) == b""


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(10.1, 10.1, 10.2, 10.2),
        shapely.box(0, 10.1, 20, 10.2),
        shapely.LineString([(10, 10), (10.1, 10)]),
    ],
)
def test_what_is_too_small_still_leaves_a_mark(shape):
    (feature,) = decode(encode([shape]))["图层"]
    assert feature["shape"].geom_type == shape.geom_type
    assert feature["shape"].is_valid and feature["shape"].distance(shape) < 1


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(st.tuples(st.floats(-1, 1), st.floats(-1, 1)), min_size=3, max_size=25),
    st.sampled_from([3, 30, 3000]),
    st.sampled_from([-60, 2000]),
)
def test_any_polygon_comes_out_valid_and_in_place(corners, size, place):
    ring = shapely.Polygon(np.round(corners, 4) * size + place)
    shape = shapely.make_valid(ring, method="structure", keep_collapsed=False)
    expected = shape.intersection(WINDOW)
    found = [each["shape"] for each in decode(encode([shape])).get("图层", [])]
    assert all(each.is_valid and WINDOW.buffer(1).contains(each) for each in found)
    assert shapely.union_all(found).symmetric_difference(expected).area <= 3 * expected.length + 4

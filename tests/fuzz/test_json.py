"""Streamed JSON, and GeoJSON and CityJSON on top of it."""

import json
import re

import numpy as np
import orjson
import pytest
import shapely

from catalog.models import Dataset
from entities.importing import cityjson, geojson, geometry, jsonstream, plan
from entities.importing.cityjson import CityJsonTable
from entities.importing.geojson import GeoJsonTable
from entities.importing.jsonstream import JsonStream
from entities.importing.tables import open_text
from realscene_core.errors import DataError
from tests.support.fuzzing import mutated_bytes, mutated_json, mutated_text, survive

WORDS = (*'{}[],:"\\\x1e', "null", "NaN", "-Infinity", "1e", '"\\ud83d"', '"features":', "9" * 400)
RING = [[114.3, 30.5, 1], [114.31, 30.5, 1], [114.31, 30.51, 2], [114.3, 30.5, 1]]
SHAPES = [
    {"type": "Polygon", "coordinates": [RING]},
    {"type": "MultiLineString", "coordinates": [RING[:2]]},
    {"type": "GeometryCollection", "geometries": [{"type": "Point", "coordinates": RING[0]}]},
]
PROPERTIES = {"名称": '楼 "𠮷"\n', "h": -1.5e-7, "built": "2020-01-31", "more": [True, {"a": None}]}
FEATURES = [
    {"type": "Feature", "id": number, "properties": PROPERTIES, "geometry": shape}
    for number, shape in enumerate(SHAPES)
]
COLLECTION = {
    "type": "FeatureCollection",
    "crs": {"type": "name", "properties": {"name": "EPSG:4490"}},
    "features": FEATURES,
}

CORNERS = [[0, 0, 0], [900, 0, 0], [0, 900, 0], [0, 0, 900]]
ROOF = {"type": "MultiSurface", "lod": "2", "boundaries": [[[0, 1, 2]]]}
SOLID = {
    "type": "Solid",
    "lod": "2",
    "boundaries": [[[[0, 2, 1]], [[0, 1, 3]], [[1, 2, 3]], [[2, 0, 3]]]],
    "semantics": {"surfaces": [{"type": "RoofSurface"}], "values": [[0, None, 0, 0]]},
    "material": {"": {"value": 0}},
}
INSTANCE = {
    "type": "GeometryInstance",
    "template": 0,
    "boundaries": [1],
    "transformationMatrix": np.eye(4).ravel().tolist(),
}
OBJECTS = {
    "a": {"type": "Building", "attributes": PROPERTIES, "children": ["b"], "geometry": [SOLID]},
    "b": {"type": "CityFurniture", "address": [{"road": "路"}], "geometry": [INSTANCE]},
    "c": {"type": "Road", "geometry": [{"type": "MultiLineString", "boundaries": [[0, 1]]}]},
}
CITY = {
    "type": "CityJSON",
    "version": "2.0",
    "transform": {"scale": [0.01] * 3, "translate": [500_000, 3_380_000, 0]},
    "metadata": {"referenceSystem": "https://www.opengis.net/def/crs/EPSG/0/4547"},
    "appearance": {"materials": [{"name": "red", "diffuseColor": [1, 0, 0]}]},
    "geometry-templates": {"templates": [ROOF], "vertices-templates": CORNERS},
    "CityObjects": OBJECTS,
    "vertices": CORNERS,
}
CITY_HEAD = CITY | {"CityObjects": {}, "vertices": []}
CITY_FEATURE = {"type": "CityJSONFeature", "CityObjects": OBJECTS, "vertices": CORNERS}
FILES = [
    ("a.geojson", [COLLECTION]),
    ("a.geojsonl", FEATURES),
    ("a.cityjson", [CITY]),
    ("a.cityjsonl", [CITY_HEAD, CITY_FEATURE]),
]


def lines(*documents, **style):
    return "\n".join(json.dumps(document, **style) for document in documents)


def walked(stream, depth):
    """The next value, of which the outer levels are read a member at a time."""
    if depth and stream.peek() == "{":
        return {key: walked(stream, depth - 1) for key in stream.keys()}  # noqa: SIM118
    return list(stream.items()) if depth and stream.peek() == "[" else stream.value()


def streamed(path, depth):
    with JsonStream(path, "") as stream:
        return [walked(stream, depth) for _mark in iter(stream.peek, "")]


def loaded(text):
    """The values of a sequence of JSON texts, by Python's parser; None if it refuses."""
    values, at = [], 0
    try:
        while (at := re.compile(r"[ \t\r\n]*").match(text, at).end()) < len(text):
            value, at = json.JSONDecoder(strict=False).raw_decode(text, at)
            values.append(value)
    except (ValueError, RecursionError):
        return None
    return values


def forgiven(text):
    """Without record separators and last commas, which lose nothing."""
    lax = r'(?s)("(?:[^"\\]|\\.)*+")|\x1e|,(?=[ \t\r\n\x1e]*+[]}])'
    return re.sub(lax, lambda found: found[1] or " ", text)


def assert_same_as_json(path, depth):
    with open_text(path) as file:
        text = file.read()
    try:
        found = streamed(path, depth)
    except DataError as error:
        assert loaded(text) is None or "recursion" in error.message
    else:
        expected = loaded(forgiven(text))
        assert expected is not None
        # NaN differs from itself, and repr gives out sooner than the parser.
        assert text.count("[") + text.count("{") > 900 or repr(found) == repr(expected)
        assert "NaN" in text or found == expected


def imported(path):
    """The number of rows, each of which is reported or fit to be stored."""
    count = 0
    for part in plan.make(Dataset(paths=[str(path)])).parts:
        for chunk in part.table.chunks(2000):
            shapes = geometry.place(chunk, part.shapes(chunk), part.crs).shapes
            assert np.isfinite(shapely.get_coordinates(shapes)).all()
            assert orjson.dumps([chunk.columns, chunk.solids, chunk.relations])
            for solid in filter(None, chunk.solids or ()):
                assert np.isfinite(solid["vertices"]).all()
            count += len(chunk.rows)
    return count


def test_streamed_json(tmp_path, monkeypatch):
    def repair(shapes, make_valid=shapely.make_valid, **options):
        """GEOS is quadratic in the laps of a ring that retraces itself, whatever its format."""
        is_long = np.max(shapely.get_num_coordinates(shapes), initial=0) > 500
        return make_valid(shapely.convex_hull(shapes) if is_long else shapes, **options)

    monkeypatch.setattr(shapely, "make_valid", repair)

    def make(dice):
        name, documents = dice.choice(FILES)
        way = dice.randrange(8)
        if way < 4:
            documents = mutated_json(dice, documents)
        documents = documents if isinstance(documents, list) else [documents]
        style = {"ensure_ascii": dice.random() < 0.5, "indent": dice.choice((None, None, 1))}
        data = lines(*documents, **style).encode()
        if way in (4, 5, 6):
            data = mutated_text(dice, data, WORDS)
        if encoding := dice.choice(("", "", "", "gb18030", "utf-16", "utf-8-sig")):
            data = data.decode(errors="replace").encode(encoding)
        if way == 7:
            data = mutated_bytes(dice, data)
        return name, data, dice.choice((1, dice.randint(2, 300), 1 << 20)), dice.randrange(4)

    def parse(case):
        name, data, block, depth = case
        monkeypatch.setattr(jsonstream, "_BLOCK", block)
        (tmp_path / name).write_bytes(data)
        assert_same_as_json(tmp_path / name, depth)
        imported(tmp_path / name)

    survive(make, parse, 250)


def written(folder, name, *documents):
    (folder / name).write_text(lines(*documents))
    return folder / name


def nested(depth):
    return json.loads("[" * depth + "]" * depth)


def test_values_are_the_same_wherever_a_block_ends(tmp_path, monkeypatch):
    text = f'{{"a": [{lines(PROPERTIES)}, -Infinity, 1{"0" * 90}e-88], "b": {"9" * 4400}.5e-4399}}'
    (tmp_path / "a.json").write_text(text)
    for block in (*range(1, 300), *range(4500, 4700)):
        monkeypatch.setattr(jsonstream, "_BLOCK", block)
        assert streamed(tmp_path / "a.json", 1) == [json.loads(text)]


def test_a_key_must_be_a_text(tmp_path):
    (tmp_path / "a.json").write_text('{["a"]: 1}')
    with pytest.raises(DataError, match=r"a\.json is not valid JSON"):
        streamed(tmp_path / "a.json", 1)


def test_a_crs_of_the_wrong_form_is_refused(tmp_path):
    path = written(tmp_path, "a.geojson", COLLECTION | {"crs": {"properties": ["EPSG:4547"]}})
    with pytest.raises(DataError, match="not a known coordinate system"):
        imported(path)


@pytest.mark.parametrize(
    "change",
    [
        {"properties": {"deep": nested(300)}},
        {"properties": {"deep": nested(700)}},
        {"geometry": {"type": "Point", "coordinates": [10**400, 0]}},
        {"geometry": {"type": "Polygon", "coordinates": nested(700)}},
    ],
    ids=["too deep to store", "too deep to walk", "huge number", "deep coordinates"],
)
def test_an_unusable_feature_is_reported_alone(tmp_path, change):
    path = written(tmp_path, "a.geojsonl", FEATURES[0], FEATURES[0] | change)
    assert list(GeoJsonTable(path, "").head.faults) == [1]
    assert imported(path) == 2


def test_features_that_each_bring_new_names_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(geojson, "MOST_NAMES", 10)
    features = [FEATURES[0] | {"properties": {f"name{n}": n}} for n in range(11)]
    with pytest.raises(DataError, match=r"a\.geojsonl has more than 10 "):
        imported(written(tmp_path, "a.geojsonl", *features))


@pytest.mark.parametrize(
    ("change", "vertices"),
    [
        (ROOF, [[0, 0], [9, 0], [0, 9]] * 2),
        (ROOF, [[0, 0, 0], [9, 0, None], [0, 9, 0]]),
        (ROOF, [[0, 0, 0], [9, 0, 10**400], [0, 9, 0]]),
        (SOLID, [*CORNERS[:3], [2**31, 0, 900]]),
        (ROOF | {"semantics": nested(300)}, CORNERS),
        (INSTANCE | {"boundaries": [-1]}, CORNERS),
        (INSTANCE | {"template": -1}, CORNERS),
        (INSTANCE | {"transformationMatrix": [float("nan")] * 16}, CORNERS),
        (SOLID | {"material": {"": {"value": -1}}}, CORNERS),
    ],
    ids=["pairs", "null", "huge", "stray", "deep", "anchor", "template", "matrix", "material"],
)
def test_a_damaged_city_geometry_is_reported(tmp_path, change, vertices):
    objects = {"a": {"type": "Building", "geometry": [change]}}
    feature = {"CityObjects": objects, "vertices": vertices}
    path = written(tmp_path, "a.cityjsonl", CITY_HEAD, feature, CITY_FEATURE)
    assert list(CityJsonTable(path, "").head.faults) == [0]


@pytest.mark.parametrize(
    ("documents", "cause"),
    [
        ([CITY | {"transform": {"scale": [0.01], "translate": [5e5, 3e6, 0]}}], "cannot be read"),
        ([CITY_HEAD | {"transform": {}}, CITY_FEATURE], "cannot be read"),
        ([CITY_HEAD, CITY_FEATURE] * 2, "several CityJSON documents"),
    ],
    ids=["one scale", "empty transform", "joined files"],
)
def test_vertices_are_never_placed_by_a_wrong_transform(tmp_path, documents, cause):
    with pytest.raises(DataError, match=cause):
        imported(written(tmp_path, "a.cityjsonl", *documents))


def test_copies_of_a_template_come_in_chunks_of_bounded_size(tmp_path, monkeypatch):
    monkeypatch.setattr(cityjson, "_VERTICES_IN_CHUNK", 12)
    objects = {"a": {"type": "PlantCover", "geometry": [INSTANCE] * 10}, "b": OBJECTS["b"]}
    table = CityJsonTable(written(tmp_path, "a.cityjson", CITY | {"CityObjects": objects}), "")
    assert [list(chunk.rows) for chunk in table.chunks(1000)] == [[1] * 4, [1] * 4, [1, 1, 2]]

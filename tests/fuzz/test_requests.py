"""What any caller can send: filters, geometry and ranges."""

import json

import pytest
import shapely

from downloads import areas
from entities.query import criteria, matching
from entities.schema import Schema
from realscene_core import ranges
from realscene_core.geometry import read_footprint
from realscene_core.params import Params
from tests.entities import town
from tests.support.filters import any_filter
from tests.support.fuzzing import mutated_json, mutated_text, survive

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

WORDS = "( ) , ' \" - ^ NOT AND OR IN LIKE BETWEEN IS NULL TRUE CASEI( DATE( POINT EMPTY geom tags"
RING = [[114, 30], [114.2, 30], [114.2, 30.2], [114, 30.2], [114, 30]]
HOLE = [[114.05, 30.05], [114.1, 30.05], [114.1, 30.1], [114.05, 30.05]]
SHAPES = [
    {"type": "Point", "coordinates": [114.1, 30.1, 20]},
    {"type": "MultiPoint", "coordinates": HOLE},
    {"type": "MultiLineString", "coordinates": [RING, HOLE]},
    {"type": "Polygon", "coordinates": [RING, HOLE]},
    {"type": "MultiPolygon", "coordinates": [[[[*point, z] for point in RING]] for z in (0, 10)]},
]
FEATURES = [{"type": "Feature", "properties": {}, "geometry": shape} for shape in SHAPES]
SOLID = [[[[0, 1, 2]], [[0, 1, 3]], [[1, 2, 3]], [[2, 0, 3]]]]
CITY = {
    "type": "CityJSON",
    "metadata": {"referenceSystem": "https://www.opengis.net/def/crs/EPSG/0/4547"},
    "transform": {"scale": [0.01, 0.01, 0.01], "translate": [520_000, 3_385_000, 0]},
    "vertices": [[0, 0, 0], [9000, 0, 0], [0, 9000, 0], [0, 0, 900]],
    "CityObjects": {
        "a": {"geometry": [{"type": "Solid", "boundaries": SOLID}]},
        "b": {"geometry": [{"type": "MultiLineString", "boundaries": [[0, 1], [2, 3]]}]},
        "c": {"geometry": [{"type": "MultiPoint", "boundaries": [1, 2]}]},
    },
}
DOCUMENTS = [
    *SHAPES,
    CITY,
    CITY,
    {"type": "FeatureCollection", "features": FEATURES},
    {"type": "GeometryCollection", "geometries": SHAPES},
]


@pytest.fixture
def search(publish, tmp_path, settings):
    settings.QUERY_SECONDS = 5
    layer = publish(town.write(tmp_path / "town"), "--types", "wges")["WGES"]

    def run(**values):
        wanted = criteria.read(Params(values))
        for match in matching.matches([Schema(layer.dataset)], wanted, matching.query_deadline()):
            assert 0 <= match.count <= 8

    return run


def test_filters(search):
    def make(dice):
        text = any_filter(dice)
        if dice.random() < 0.6:
            return mutated_text(dice, text.encode(), WORDS.split()).decode(errors="replace")
        return mutated_json(dice, criteria.read(Params({"filter": text})).filter)

    survive(make, lambda given: search(filter=given), 600)


def test_geometry(search):
    def make(dice):
        document = dice.choice(DOCUMENTS)
        if dice.random() < 0.3:
            text = mutated_text(dice, json.dumps(document).encode())
            document = text.decode(errors="replace")
        else:
            document = mutated_json(dice, document)
        relation = dice.choice(["intersect", "contain", "within", "touch", "identity", "disjoint"])
        distance = dice.choice([0, 0, 0, 10, 2_000_000])
        return {"geometry": document, "spatialRel": relation, "distance": distance}

    def parse(values):
        search(**values)
        if values["geometry"] not in (None, ""):
            footprint = read_footprint("geometry", values["geometry"])
            assert footprint.is_valid and shapely.box(-360, -91, 360, 91).covers(footprint)

    survive(make, parse)


def test_download_ranges(settings):
    settings.QUERY_SECONDS = 5

    def make(dice):
        crs = dice.choice(["CGCS2000", "CGCS2000", "EPSG:4547", "EPSG:3857"])
        if dice.random() < 0.2:
            return {"boundingBox": mutated_json(dice, [114, 30, 115, 31]), "srs": crs}
        return {"range": mutated_json(dice, dice.choice(DOCUMENTS)), "crs": crs}

    def parse(values):
        params = Params(values)
        area, box = areas.read_area(params, "range", "rangeType"), areas.read_box(params)
        assert area is None or (area.footprint.is_valid and json.dumps(area.repeated))
        assert box is None or box.is_valid

    survive(make, parse)


def test_byte_ranges():
    def make(dice):
        header = dice.choice([b"bytes=0-99", b"bytes=-500", b"bytes=900-, 10-20,15-30 ,-1"])
        size = dice.choice([0, 1, 100, 1000, 2**40])
        return mutated_text(dice, header, ["-", ",", "="]).decode("latin-1"), size

    def parse(case):
        spans = ranges.parse_ranges(*case) or []
        assert all(0 <= start < end <= case[1] for start, end in spans)
        assert len(spans) <= 64 and sum(end - start for start, end in spans) <= case[1]

    survive(make, parse, 2000)

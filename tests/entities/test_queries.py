"""Queries against outside references: the OGC's counts, and shapely by brute force."""

import csv
import importlib
import random

import pytest
import shapely
from django.apps import apps
from django.db import transaction
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from shapely.geometry import mapping

from entities.database import db
from entities.database.base import TooSlow
from entities.database.sql import Sql
from entities.models import Entity, Primitive
from tests.entities.town import feature, write_features
from tests.support.needs import sample

pytestmark = pytest.mark.databases
seeded = settings(
    derandomize=True, max_examples=80, deadline=None, suppress_health_check=list(HealthCheck)
)
MISPRINTS = {"accenti('Ch%')": 3, "'Chiș%'": 1, "'cHis%'": 1}
RELATIONS = {
    "intersect": lambda query, entity: query.intersects(entity),
    "contain": lambda query, entity: query.contains(entity),
    "cross": lambda query, entity: query.crosses(entity),
    "disjoint": lambda query, entity: query.disjoint(entity),
    "identity": lambda query, entity: query.equals(entity),
    "innerintersect": lambda query, entity: query.relate_pattern(entity, "T********"),
    "overlap": lambda query, entity: query.overlaps(entity),
    "touch": lambda query, entity: query.touches(entity),
    "within": lambda query, entity: entity.contains(query),
}


def test_cql2_conformance_counts(load, count):
    load(sample("cql2/ne110m4cql2.gpkg"))
    with sample("cql2/expected.tsv").open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream, delimiter="\t", quoting=csv.QUOTE_NONE))
    wrong = []
    for row in rows:
        misprinted = (right for mark, right in MISPRINTS.items() if mark in row["predicate"])
        expected = next(misprinted, int(row["expected_count"]))
        if (got := count(classID=row["table"], filter=row["predicate"])) != expected:
            wrong.append((row["predicate"], got, expected))
    assert len(rows) == 351 and wrong == []


def lattice_shape(dice):
    """On a coarse lattice of exact numbers, shapes often touch, nest and coincide."""
    x, y = dice.randrange(12), dice.randrange(12)
    a, b = dice.randint(1, 4), dice.randint(1, 4)
    shape = dice.choice(
        [
            shapely.Point(x, y),
            shapely.LineString([(x, y), (x + a, y)]),
            shapely.LineString([(x, y), (x + a, y + a), (x + a, y + a + b)]),
            shapely.box(x, y, x + a, y + b),
            shapely.Polygon([(x, y), (x + a, y), (x, y + a)]),
            shapely.box(x, y, x + 5, y + 5) - shapely.box(x + 1, y + 1, x + 3, y + 3),
        ]
    )
    return shapely.transform(shape, lambda points: points / 64 + (114, 30))


def test_the_nine_relations_equal_brute_force(load, found, tmp_path):
    dice = random.Random(7)
    parts = {f"E{n}": [lattice_shape(dice)] for n in range(150)}
    for n in range(20):
        parts[f"E{n}"].append(shapely.Point(114 + n / 64, 30.5))
    features = [feature(shape, entityID=code) for code in parts for shape in parts[code]]
    load(write_features(tmp_path / "lattice.geojson", features))
    shapes = {code: shapely.union_all(members) for code, members in parts.items()}
    roots = {code: shapes[code] if p[0].length == 0 else p[0] for code, p in parts.items()}
    queries = [lattice_shape(dice) for _ in range(12)] + [roots[f"E{n}"] for n in range(16, 26)]
    matched = set()
    for query in queries:
        for name, holds in RELATIONS.items():
            judged = shapes if name in ("intersect", "disjoint", "contain") else roots
            expected = {code for code, shape in judged.items() if holds(query, shape)}
            assert set(found(geometry=mapping(query), spatialRel=name)) == expected, (name, query)
            matched |= {name} if expected else set()
    assert matched == set(RELATIONS)


def test_indexes_agree_with_a_scan_on_thousands(load, found, count, tmp_path):
    dice = random.Random(3)
    points = [shapely.Point(114 + dice.random(), 30 + dice.random()) for _ in range(4000)]
    names = ["".join(dice.choices("长安街道东西南北ab12", k=5)) for _ in points]
    rows = "".join(f"E{n},{names[n]},{p.x},{p.y}\n" for n, p in enumerate(points))
    (tmp_path / "many.csv").write_text("entityID,name,x,y\n" + rows, encoding="utf-8")
    load(tmp_path / "many.csv")
    for area in (shapely.Point(114.5, 30.5).buffer(0.45), shapely.box(114.2, 30.2, 114.3, 30.4)):
        expected = [f"E{n}" for n, point in enumerate(points) if area.intersects(point)]
        assert count(geometry=mapping(area)) == len(expected)
        pages = [
            found(
                geometry=mapping(area), startRecord=start, expectCount=900, entityProperties=False
            )
            for start in range(0, len(expected), 900)
        ]
        assert [code for page in pages for code in page] == expected
    for word in ("长", "长安", "a", "ab1", "东a2", names[17], names[3999]):
        assert count(entityName=word) == sum(word in name for name in names), word


@pytest.mark.django_db
def test_a_slow_query_is_stopped():
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n"
    with pytest.raises(TooSlow), transaction.atomic():
        db.rows(Sql(endless), deadline=0)
    assert db.rows(Sql("SELECT 1")) == [(1,)]


WORDS = "height name tags geom bornTime 'a' '2020-01-01' 1 -2.5 1e400 TRUE NULL ( ) , = < + / ^ "
WORDS += "AND OR NOT IN LIKE BETWEEN IS CASEI( S_WITHIN( T_AFTER( INTERVAL( BBOX( POINT( DATE( \" '"
NAMES = st.sampled_from(["height", "name", "tags", "geom", "bornTime", "type", "entityID", "?"])
OPERATORS = (
    "and or not = < like in between isNull + / % ^ div casei accenti s_within t_after a_equals"
)
LEAVES = st.one_of(
    st.none(), st.booleans(), st.integers(-(2**63), 2**63), st.floats(-1e300, 1e300),
    st.text(max_size=3), st.just("2020-01-01"), st.fixed_dictionaries({"property": NAMES}),
)  # fmt: skip
TREES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.lists(inner, max_size=4),
        st.dictionaries(
            st.sampled_from(["date", "interval", "bbox", "type", "op"]), inner, max_size=1
        ),
        st.fixed_dictionaries(
            {
                "op": st.sampled_from(OPERATORS.split()),
                "args": st.lists(inner, min_size=1, max_size=3),
            }
        ),
    ),
    max_leaves=6,
)
PARAMETERS = (
    "globalSearch entityName classID entityID entityStartTime geometry bbox crs distance "
    "aggregationField outFields orderType orderField startRecord expectCount polymorphicType "
    "relationType relationField depth layer"
)


def status_of(client, request, **body):
    body = {"service": "WGES", "request": request, **body}
    with transaction.atomic():
        response = client.post("/realscene/services/default", body, content_type="application/json")
        transaction.set_rollback(True)
    return response.status_code


def test_no_request_is_a_server_error(town, client):
    @seeded
    @given(st.lists(st.sampled_from(WORDS.split()), max_size=7).map(" ".join), TREES, TREES)
    def filters(text, left, right):
        for each in (text, left, {"op": "=", "args": [left, right]}):
            assert status_of(client, "GetEntity", filter=each) in (200, 400)

    @seeded
    @given(st.dictionaries(st.sampled_from(PARAMETERS.split()), TREES | NAMES, max_size=2))
    def parameters(body):
        for request in ("GetEntity", "GetPolymorphicData", "GetRelationData"):
            assert status_of(client, request, **{"entityID": "R1", **body}) in (200, 400, 404)

    filters()
    parameters()


def test_an_empty_hole_is_dropped_at_import_and_from_stored_data(load, count, tmp_path):
    square = shapely.box(114, 30, 115, 31)
    holed = {"type": "MultiPolygon", "coordinates": [[square.exterior.coords[:], []], []]}
    load(write_features(tmp_path / "a.geojson", [feature(None) | {"geometry": holed}]))

    def check():
        for model in (Entity, Primitive):
            assert "EMPTY" not in shapely.from_wkb(bytes(model.objects.get().geometry)).wkt
        assert count(geometry=mapping(shapely.Point(114.5, 30.5)), spatialRel="within") == 1

    check()
    for model in (Entity, Primitive):
        model.objects.update(geometry=shapely.from_wkt(square.wkt[:-1] + ", EMPTY)").wkb)
    importlib.import_module("entities.migrations.0002_drop_empty_parts").drop(apps, None)
    check()

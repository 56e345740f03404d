"""The text parser against the cql2 library, and deep filters against Python's own logic."""

import json
import random

import cql2
import pytest
import shapely

from entities.query import cql
from realscene_core.errors import InvalidParameter
from realscene_core.params import Params
from tests.entities.town import feature, write_features
from tests.support.filters import any_filter

pytestmark = pytest.mark.databases
HEIGHTS = {"A": 1, "B": 2, "C": 3, "D": 4, "none": None}


def parsed(text):
    return cql.read(Params({"filter": text}))


def folded(tree):
    return json.loads(json.dumps(tree).lower())


def test_text_means_what_the_cql2_library_says():
    for seed in range(1500):
        # The library refuses a sign after NOT.
        text = any_filter(random.Random(seed)).replace("NOT -", "NOT ")
        assert folded(parsed(text)) == folded(cql2.parse_text(text).to_json()), text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(" * 20 + "a=", "ends too early"),
        ("(" * 39 + "a=1 b" + ")" * 39, "character 44: b"),
        ("f(" * 39 + "a=", "ends too early"),
        ("a" + " -1" * 20_000 + ">0", "nested or chained"),
        ("a" + " LIKE b" * 28_000, "nested or chained"),
        ("a" + " IN (1)" * 28_000, "nested or chained"),
        ("-" * 1999 + "a", "nested or chained"),
        ("a = '" + "''" * 90_000, "character 5"),
        ("a = 1;", "character 6: ;"),
        ("S_WITHIN(geom, POINT(1))", "character 23"),
        ("GEOMETRYCOLLECTION(" * 41, "nested more than 40"),
    ],
    ids=range(11),
)
def test_a_fault_is_named(text, message):
    with pytest.raises(InvalidParameter, match=message):
        parsed(text)


def test_long_numbers_and_any_name_are_kept():
    assert parsed("高度（米）=-9007199254740993")["args"] == [
        {"property": "高度（米）"},
        -9007199254740993,
    ]


@pytest.fixture
def heights(load, tmp_path):
    features = [
        feature(shapely.box(114, 30, 114.1, 30.1), entityID=code, entityName="楼", h=h, tags=["a"])
        for code, h in HEIGHTS.items()
    ]
    load(write_features(tmp_path / "heights.geojson", features))


def junction(word, values):
    """SQL's three-valued AND or OR."""
    decisive = word == "OR"
    return decisive if decisive in values else None if None in values else not decisive


def nested(dice, levels, width):
    """A filter with this many levels of brackets, and its truth for each entity."""
    text, truth = "h > 2", {code: h and h > 2 for code, h in HEIGHTS.items()}
    for _level in range(levels):
        word, number = dice.choice(["AND", "OR"]), dice.randint(1, 30)
        parts = [f"({text})"]
        if dice.random() < 0.5:
            parts = [f"NOT ({text})"]
            truth = {code: None if held is None else not held for code, held in truth.items()}
        # None of the others decides, but for the entity of height `number`.
        sign = "<>" if word == "AND" else "="
        parts += [f"h {sign} {number}", *(f"h {sign} {99 + n}" for n in range(width - 2))]
        dice.shuffle(parts)
        text = f" {word} ".join(parts)
        own = {code: h and (h == number) == (word == "OR") for code, h in HEIGHTS.items()}
        truth = {code: junction(word, [truth[code], own[code]]) for code in HEIGHTS}
    return text, {code for code, held in truth.items() if held}


@pytest.mark.parametrize(("levels", "width"), [(30, 2), (40, 2), (40, 3), (40, 23), (6, 150)])
def test_deep_and_wide_filters_are_answered(heights, found, levels, width):
    answers = set()
    for seed in range(8):
        text, expected = nested(random.Random(seed), levels, width)
        assert set(found(filter=text)) == expected, text
        answers.add(frozenset(expected))
    assert len(answers) > 1


def repeated(template, innermost, times):
    for _level in range(times):
        innermost = template.format(innermost)
    return innermost


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (repeated("1 + ({})", "h", 40) + " = 42", {"B"}),
        (repeated("12 / ({})", "h", 40) + " BETWEEN 2.5 AND 3.5", {"C"}),
        ("h" + " - 1" * 120 + " = -116", {"D"}),
        ("h" + " ^ 1" * 120 + " = 2", {"B"}),
        (repeated("h ^ (1 ^ ({}))", "h", 20) + " = 2", {"B"}),
        (repeated("CASEI({})", "entityID", 40) + " = 'c'", {"C"}),
        (repeated("({}) IN (TRUE, h < 9)", "h < 3", 39), {"A", "B"}),
        (repeated("({}) BETWEEN TRUE AND TRUE", "h = 4", 40), {"D"}),
        (repeated("h > 0 AND (h = 9 OR {})", "A_EQUALS(tags, ('a')) AND h = 1", 38), {"A"}),
        (
            repeated("h > 3 AND (h = 9 OR {})", "S_TOUCHES(geom, BBOX(113, 30, 114, 31))", 38),
            {"D"},
        ),
        (" OR ".join(f"entityID LIKE '{n}'" for n in [*range(2000), "B"]), {"B"}),
        (f"h IN ({', '.join(str(-n) for n in range(19_990))}, 3)", {"C"}),
        (
            " OR ".join(
                f"S_INTERSECTS(geom, BBOX({n / 17}, 29, {n / 17 + 0.01}, 31))" for n in range(2000)
            ),
            set(HEIGHTS),
        ),
    ],
    ids=range(13),
)
def test_each_kind_of_nesting_is_answered_up_to_the_limit(heights, found, text, expected):
    assert set(found(filter=text)) == expected


def test_json_may_have_forty_levels(heights, found, ask):
    tree = {"op": "=", "args": [{"property": "h"}, 2]}
    for _level in range(40):
        tree = {"op": "not", "args": [tree]}
    assert set(found(filter=tree)) == {"B"}
    assert "40 deep" in ask(status=400, filter={"op": "not", "args": [tree]})["message"]


@pytest.mark.parametrize("name", ["name", "ENTITYNAME", "entityName"])
def test_a_field_in_both_sort_parameters_goes_the_stated_way(town, found, name):
    listed = found(orderField="entityName", orderType=f"{name} desc")
    names = [each["entityName"] for each in listed.values()]
    assert len(names) == 8 and names == sorted(names, reverse=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("serial % 2 = 0", {"even"}),
        ("serial % 10 = 5", {"odd"}),
        ("serial % 10 = -5", {"negative"}),
        ("serial div 10 = 42010619900101123", {"odd", "even"}),
        ("serial div -10 = 42010619900101123", {"negative"}),
        ("serial / 1 = 420106199001011235", {"odd"}),
        ("serial % 0 IS NULL AND 7 / 2 = 3.5", {"odd", "even", "negative"}),
    ],
)
def test_long_integers_are_divided_exactly(load, found, tmp_path, text, expected):
    serials = {"odd": 420106199001011235, "even": 420106199001011236}
    serials["negative"] = -serials["odd"]
    point = shapely.Point(114, 30)
    features = [feature(point, entityID=code, serial=serial) for code, serial in serials.items()]
    load(write_features(tmp_path / "a.geojson", features))
    assert set(found(filter=text)) == expected

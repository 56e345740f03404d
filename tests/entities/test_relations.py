import pytest
import shapely
from shapely.geometry import mapping

from tests.entities.town import HILL, HOUSE, feature, write_features

pytestmark = [pytest.mark.databases, pytest.mark.usefixtures("town")]


@pytest.fixture
def related(ask):
    """Rows of code, relation type, direction and depth."""

    def run(code, **body):
        reply = ask("GetRelationData", entityID=code, **body)
        counts = [each["relationCountInfo"] for each in reply["data"]["relationCount"]]
        listed = reply["data"]["relationList"]
        assert reply["sum"] == len(listed) == sum(each["relationSum"] for each in counts)
        keys = ("relationType", "reverseType", "depth")
        return {(each["entityInfo"]["entityID"], *map(each.get, keys)) for each in listed}

    return run


def test_the_reply_is_nested_as_in_the_annex(ask):
    data = ask("GetRelationData", version="1.0.0", entityID=HILL, reverseType=0, depth=1)["data"]
    assert data["entityID"] == HILL
    assert data["relationCount"][0]["relationCountInfo"] == {
        "relationType": "r106", "relationName": "流经关系", "classID": "120100",
        "reverseType": 2, "relationSum": 1,
    }  # fmt: skip
    assert data["relationList"][0]["entityInfo"] == {
        "entityID": "R1", "classID": "120100", "className": "河流", "entityName": "清河1段",
    }  # fmt: skip


def test_direction_depth_and_cycles(related):
    downstream = {("R2", "r101", 1, 1), ("R3", "r101", 1, 2), (HILL, "r106", 1, 1)}
    assert related("R1", reverseType=1) == downstream
    assert related("R1", reverseType=1, depth=100) == downstream | {("R4", "r101", 1, 3)}
    assert related("R1", reverseType=2, depth=1) == {("R4", "r102", 2, 1)}
    assert related("R2", depth=1) == {("R1", "r101", 2, 1), ("R3", "r101", 1, 1)}
    assert related("R3,R4", reverseType=1, depth=1) == {("R4", "r101", 1, 1), ("R1", "r102", 1, 1)}


def test_filters_choose_among_those_reached(related):
    assert related("R4", relationType="R102", depth=9) == {("R1", "r102", 1, 1)}
    only_hill = {(HILL, "r106", 1, 2)}
    assert related("R2", classID="110000") == only_hill
    assert related("R2", filter="name LIKE '太%'") == only_hill
    assert related("R2", geometry=mapping(shapely.Point(114.33, 30.585)), distance=600) == only_hill


def test_relation_field(related):
    expected = {("H2", "r111", 1, 1), ("H3", "sameValue", 1, 1)}
    assert related(HOUSE, relationField="businessid") == expected
    assert related("B2", relationField="businessId", depth=1) == {
        (HOUSE, "r111", 2, 1), ("H3", "r111", 2, 1),
    }  # fmt: skip
    assert related(HOUSE, relationField="height") == set()


def test_a_code_that_two_layers_use_means_its_own_entity(related, load, tmp_path):
    twin = [feature(shapely.Point(100, 30), entityID="R2")]
    load(write_features(tmp_path / "twin.geojson", twin), name="twin")
    assert related("R2", layer="twin") == set()
    assert len(related("R1", reverseType=1, depth=1)) == 2


def test_bad_requests(ask):
    ask("GetRelationData", 404, entityID="nobody")
    for body in (
        {"entityID": ""},
        {"depth": 0},
        {"reverseType": 3},
        {"relationType": "friend"},
        {"relationField": "x"},
    ):
        message = ask("GetRelationData", 400, **{"entityID": "R1", **body})["message"]
        assert next(iter(body)) in message

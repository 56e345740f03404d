import json

import pytest
import shapely
from django.contrib.auth.models import Group, User
from django.core.files.uploadedfile import SimpleUploadedFile
from lxml import html

from catalog.groups import PUBLISHERS
from entities.models import Entity, EntityClass, Relation
from tests.entities.town import HILL, HOUSE, feature, write_features

pytestmark = pytest.mark.databases
BASE = "/admin/entities"


@pytest.fixture
def browser(client, db):
    user = User.objects.create(username="publisher", is_staff=True)
    user.groups.add(Group.objects.get(name=PUBLISHERS))
    client.force_login(user)
    client.defaults["HTTP_ACCEPT_LANGUAGE"] = "en"
    return client


def submit(browser, url, **changes):
    """Post a page's form as it stands but for the changes; returns its errors."""
    page = html.fromstring(browser.get(url).content)
    [form] = page.xpath("//form[contains(@id, '_form')]")
    response = browser.post(url, dict(form.form_values()) | changes)
    assert response.status_code in (200, 302)
    return " ".join(
        html.fromstring(response.content or "<p/>").xpath(
            "//*[contains(@class, 'errorlist')]//text()"
        )
    )


def page_of(code):
    return f"{BASE}/entity/{Entity.objects.get(code=code).pk}/change/"


def test_lists_search_and_filter(town, browser):
    def listed(model, **query):
        return [
            str(row) for row in browser.get(f"{BASE}/{model}/", query).context["cl"].result_list
        ]

    assert listed("entity", q="长安") == ["长安街5号楼"]
    assert listed("entity", q="%_") == ["50%_off"]
    assert len(listed("entity", **{"data": town.pk, "class": "230000"})) == 3
    assert listed("entity", data=town.pk + 1) == []
    assert listed("entityclass", q="山") == ["110100 山脉"]
    assert listed("relation", q="太行山") == [f"R1 Flows through {HILL}"]


def test_a_correction_reaches_queries_and_caches(town, browser, found, ask):
    revision = town.revision
    changes = {
        "code": "HILL", "name": "<b>燕山</b>", "attributes": json.dumps({"海拔": 2116}),
        "primitives-0-wkt": "POLYGON ((100 20, 101 20, 101 21, 100 20))",
        "primitives-0-upload": SimpleUploadedFile("扫描.las", b"LASF"),
    }  # fmt: skip
    assert submit(browser, page_of(HILL), **changes) == ""
    hill = found(globalSearch="燕山", filter="海拔 > 2000", bbox="100.8,20.1,100.9,20.2")["HILL"]
    assert hill["updateStatus"] == "update" and not found(globalSearch="太行")
    assert ask("GetRelationData", entityID="HILL", depth=1)["sum"] == 1
    assert ask("GetPolymorphicData", entityID="HILL", rawData=True).getvalue() == b"LASF"
    assert "<b>燕" not in browser.get(page_of("HILL")).text
    town.refresh_from_db()
    assert town.revision > revision and town.extent.west == 100


def test_bad_corrections_are_refused(town, browser):
    for changes, cause in [
        ({"code": "H2"}, "already"),
        ({"attributes": '{"height": "tall"}'}, "type double"),
        ({"attributes": "[1]"}, "object"),
        ({"primitives-0-wkt": "POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))"}, "Self-intersection"),
        ({"primitives-0-wkt": "POINT (114 30)"}, "P needs points"),
        ({"primitives-1-wkt": "POINT (500000 3300000)"}, "outside"),
    ]:
        assert cause in submit(browser, page_of(HOUSE), **changes), changes


def test_adding_and_deleting(town, browser, found):
    point = {
        "primitives-TOTAL_FORMS": 1,
        "primitives-0-type": "P2",
        "primitives-0-wkt": "POINT (90 40)",
    }
    assert (
        submit(
            browser, f"{BASE}/entity/add/", dataset=town.pk, code="N", class_code="340101", **point
        )
        == ""
    )
    assert set(found(classID="340000", bbox="89,39,91,41")) == {"N"}
    assert (
        submit(
            browser, f"{BASE}/relation/add/", dataset=town.pk, source="N", target="R1", type="邻近"
        )
        == ""
    )
    assert Relation.objects.get(source="N").type == "r109"
    browser.post(page_of("N").replace("change", "delete"), {"post": "yes"})
    assert len(found()) == 8 and not Relation.objects.filter(source="N").exists()


def test_a_class_keeps_its_correction_when_data_is_replaced(town, browser, found, load, tmp_path):
    page = f"{BASE}/entityclass/{EntityClass.objects.get(code='230100').pk}/change/"
    assert "within itself" in submit(browser, page, parent_code="230101")
    assert submit(browser, page, name="房屋", parent_code="110100") == ""
    assert HOUSE in found(classID="110100")
    new = [feature(shapely.Point(114, 30), entityID="A", classID="230101")]
    load(write_features(tmp_path / "new.geojson", new), "--replace", name="town")
    assert found(classID="110100")["A"]["className"] == "普通房屋"


def test_adjacency_is_derived_from_geometry(load, browser, run_jobs, ask, tmp_path):
    boxes = {
        "A": (0, 0, 1, 1),
        "B": (1.0001, 0, 2, 1),
        "C": (1.99, 0, 3, 1),
        "far": (0, 1.01, 1, 2),
        "in": (0, 0, 0.5, 0.5),
    }
    rows = [
        feature(shapely.box(*(30 + edge / 1000 for edge in box)), entityID=code)
        for code, box in boxes.items()
    ]
    load(write_features(tmp_path / "a.geojson", rows))
    action = {
        "action": "derive_adjacency",
        "select_across": 1,
        "_selected_action": Entity.objects.first().pk,
    }
    for _again in range(2):
        assert "/catalog/job/" in browser.post(f"{BASE}/entity/", action).url
        run_jobs()
    pairs = {"".join(pair) for pair in Relation.objects.values_list("source", "target")}
    assert pairs == {"AB", "BA", "BC", "CB"}
    assert ask("GetRelationData", entityID="B", relationType="r108")["sum"] == 2

import pytest
from shapely.geometry import shape

from tests.entities import town as data


@pytest.fixture
def load(publish):
    """Publish as WGES alone; returns the dataset."""

    def run(*arguments, **options):
        return publish(*arguments, "--types", "wges", **options)["WGES"].dataset

    return run


@pytest.fixture
def ask(client, db):
    """POST a WGES request and return the reply, after checking its status."""

    def run(request="GetEntity", status=200, headers=None, **body):
        response = client.post(
            "/realscene/services/RealSceneService",
            {"service": "WGES", "request": request, **body},
            content_type="application/json",
            headers={"Accept-Language": "en", **(headers or {})},
        )
        assert response.status_code == status, response.getvalue()[:500]
        return response.json() if response["Content-Type"] == "application/json" else response

    return run


@pytest.fixture
def found(ask):
    """The properties of the entities that GetEntity finds, by identity code."""

    def run(**body):
        reply = ask(**{"expectCount": 10_000, "entityProperties": True, **body})
        items = (item["entityProperties"] for item in reply["data"]["entityInfo"])
        return {item["entityID"]: item for item in items}

    return run


@pytest.fixture
def entities(ask):
    """The properties of all entities in the order of their source, each with its "shape"."""

    def run():
        reply = ask(expectCount=10_000, entityProperties=True, entityGeometry=True)
        return [
            item["entityProperties"] | {"shape": shape(item["entityGeometry"])}
            for item in reply["data"]["entityInfo"]
        ]

    return run


@pytest.fixture
def count(ask):
    return lambda **body: ask(sumEntity=True, expectCount=0, **body)["totalObject"]


@pytest.fixture
def town(load, tmp_path):
    return load(data.write(tmp_path / "town"), name="town")

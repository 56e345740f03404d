import pytest

from tests.support.terrain import write_dem


@pytest.fixture
def dem(tmp_path, publish):
    """A file of synthetic hills, 2 km across, published as the layer `test`."""
    path = write_dem(tmp_path / "hills.tif")
    publish(path)
    return path


@pytest.fixture
def value(get):
    def read(x, y, type="elevation", layer="test", **query):
        response = get(request="GetValues", layer=layer, x=x, y=y, type=type, **query)
        assert response.status_code == 200, response.content
        return response.json()["data"]["value"]

    return read


@pytest.fixture
def layer_json(get):
    return lambda layer="test": get(f"default/layers/{layer}/terrain/layer.json").json()

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Transformer

from realscene_core import crs
from realscene_core.errors import BadRequest, DataError
from realscene_core.geometry import read_footprint
from tests.support.strategies import json_values

SQUARE = [[114, 30], [115, 30], [115, 31], [114, 31], [114, 30]]


def test_one_ring_at_two_heights_is_one_footprint():
    rings = [[[x, y, height] for x, y in SQUARE] for height in (0, 100)]
    assert read_footprint("range", {"type": "Polygon", "coordinates": rings}).area == 1


def test_an_empty_hole_is_left_out():
    footprint = read_footprint("range", {"type": "Polygon", "coordinates": [SQUARE, []]})
    assert footprint.area == 1 and not footprint.interiors


def test_cityjson_counts_only_what_covers_ground_and_takes_no_negative_index():
    def city(*faces):
        objects = {"a": {"geometry": [{"type": "MultiSurface", "boundaries": faces}]}}
        corners = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 9]]
        return json.dumps({"type": "CityJSON", "vertices": corners, "CityObjects": objects})

    roof, wall = [[0, 1, 2]], [[0, 1, 3]]
    assert read_footprint("range", city(roof, *[wall] * 130_000)).area == 2
    with pytest.raises(BadRequest, match="500000 vertices"):
        read_footprint("range", city(*[roof] * 130_000, "never read"))
    with pytest.raises(BadRequest, match="malformed"):
        read_footprint("range", city([[0, 1, -2]]))


def test_a_bow_tie_is_repaired():
    ring = [[0, 0], [2, 2], [2, 0], [0, 2], [0, 0]]
    assert read_footprint("range", {"type": "Polygon", "coordinates": [ring]}).area == 2


def test_projected_coordinates_need_their_system():
    point = '{"type": "Point", "coordinates": [520000, 3385000]}'
    wanted = Transformer.from_crs(4547, 4490, always_xy=True).transform(520_000, 3_385_000)
    assert read_footprint("range", point, "EPSG:4547").coords[0] == pytest.approx(wanted, abs=1e-9)
    with pytest.raises(BadRequest, match="do not fit"):
        read_footprint("range", point)


def test_a_zone_number_in_the_easting_must_match_the_system():
    with_zone = crs.Bounds(39_500_000, 4_400_000, 39_501_000, 4_401_000)
    assert crs.checked_extent("EPSG:4527", with_zone, "sheet").west == pytest.approx(117)
    with pytest.raises(DataError, match="zone number"):
        crs.checked_extent("EPSG:4548", with_zone, "sheet")


_nested_numbers = st.recursive(
    st.integers(-3, 3) | st.floats(), lambda inner: st.lists(inner, max_size=5), max_leaves=25
)
_geojson = st.fixed_dictionaries(
    {
        "type": st.sampled_from(
            ["Point", "MultiPoint", "LineString", "Polygon", "MultiPolygon", "Feature", "x"]
        ),
        "coordinates": _nested_numbers,
        "geometry": json_values,
    }
)
_solid = st.fixed_dictionaries(
    {
        "type": st.sampled_from(["Solid", "MultiPoint", "MultiLineString"]),
        "boundaries": _nested_numbers,
    }
)
_cityjson = st.fixed_dictionaries(
    {
        "type": st.just("CityJSON"),
        "vertices": st.just([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]) | _nested_numbers,
        "CityObjects": st.builds(lambda solid: {"a": {"geometry": [solid]}}, _solid),
    },
    optional={
        "metadata": st.fixed_dictionaries({"referenceSystem": json_values}),
        "transform": json_values,
    },
)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(derandomize=True, max_examples=300, deadline=None)
@given(_geojson | _cityjson | json_values)
def test_any_document_gives_a_valid_footprint_or_a_400(document):
    try:
        assert read_footprint("range", document).is_valid
    except BadRequest as error:
        assert error.locator == "range"

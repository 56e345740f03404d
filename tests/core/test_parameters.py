from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from realscene_core.errors import BadRequest
from realscene_core.params import Params, parse_query
from realscene_core.text import decode
from realscene_core.times import format_time
from tests.support.strategies import json_values


def test_names_ignore_case_and_gbk_is_understood():
    params = Params(parse_query("LAYER=%D3%B0%CF%F1&Name=%E5%BD%B1+%2B&empty="))
    assert (params.text("layer"), params.text("NAME"), "empty" in params) == ("影像", "影 +", False)


@pytest.mark.parametrize("value", [["a", "b"], "a, b", "a，b", '["a", "b"]'])
def test_an_array_has_several_spellings(value):
    assert Params({"list": value}).items("list") == ["a", "b"]


def test_text_stands_for_numbers_and_booleans():
    params = Params({"count": "10", "flag": "TRUE", "real": False})
    assert (params.integer("count"), params.boolean("flag"), params.boolean("real", True)) == (
        10,
        True,
        False,
    )


@pytest.mark.parametrize(
    "text",
    [
        "2023-12-01 00:00:00",
        "2023/12/1 0:00",
        "2023-12-01",
        "2023年12月1日",
        "2023-11-30T16:00:00Z",
        "2023-12-01T00:00:00 08:00",
    ],
)
def test_times_are_read_in_every_spelling_and_written_in_one(text):
    moment = Params({"t": text}).time("t")
    assert moment == datetime(2023, 11, 30, 16, tzinfo=UTC)
    assert format_time(moment) == "2023-12-01 00:00:00"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "gbk", "utf-16"])
def test_text_is_decoded_however_it_was_saved(encoding):
    assert decode("名称,武汉市".encode(encoding)) == "名称,武汉市"


@settings(derandomize=True, max_examples=200, deadline=None)
@given(json_values | st.from_regex(r"\d{4}-\d\d-\d\d(T\d\d:\d\d[+-]\d\d:00)?", fullmatch=True))
def test_any_value_is_read_or_refused_by_name(value):
    params = Params({"p": value})
    for read in (
        params.text,
        params.integer,
        params.number,
        params.boolean,
        params.items,
        params.json,
        params.time,
    ):
        try:
            read("p")
        except BadRequest as error:
            assert error.locator == "p"

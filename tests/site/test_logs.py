import json
import logging

import pytest

from realscene_site.logs import Formatter, request_id


def line(message, as_json=True):
    return Formatter(as_json).format(logging.makeLogRecord({"msg": message, "levelname": "ERROR"}))


@pytest.mark.parametrize(
    "text",
    [
        "GET /x?layer=a&TOKEN=s3cret&z=1",
        "/realscene/services/demo/token/s3cret/layers/a",
        "next=/%3Ftoken%3Ds3cret",
        "{'downloadTaskSecretKey': 's3cret'}",
        "Authorization: Bearer s3cret",
        "postgresql://user:s3cret@host/db",
    ],
)
@pytest.mark.parametrize("as_json", [True, False])
def test_secrets_are_masked(text, as_json):
    assert "s3cret" not in line(text, as_json) and "***" in line(text, as_json)


def test_a_record_is_one_line_of_json_with_its_request_id():
    mark = request_id.set("abc")
    written = line("two\nlines")
    request_id.reset(mark)
    assert "\n" not in written
    assert json.loads(written).items() >= {"message": "two\nlines", "request_id": "abc"}.items()

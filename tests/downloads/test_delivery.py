import base64
import email
import hashlib

import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from catalog.models import AuditEntry
from downloads import delivery
from downloads.models import DownloadTask
from realscene_core import ranges
from tests.downloads.conftest import body_of
from tests.support.downloads import SERVICE

LONG_AGO = "Fri, 01 Dec 2023 00:00:00 GMT"


@pytest.fixture
def task(downloads, layers):
    return downloads.build()


@pytest.fixture
def content(task):
    return DownloadTask.objects.get().path.read_bytes()


def chunks(downloads, task):
    listed = downloads.status(task["downloadTaskId"])["DownloadedChunks"]
    return [chunk.removesuffix(f"/{task['fileSize']}") for chunk in listed]


def test_ranges(downloads, task, content):
    size = len(content)
    for asked, start, end in [
        ("0-0", 0, 1),
        ("500-", 500, size),
        ("-500", size - 500, size),
        (f"-{size * 2}", 0, size),
        (f"10-{10**30}", 10, size),
        ("0-9,5-19", 0, 20),
        (f"3-4,{size}-", 3, 5),
    ]:
        reply = downloads.file(task, {"Range": f"bytes={asked}"})
        assert (reply.status_code, body_of(reply)) == (206, content[start:end])
        assert reply["Content-Range"] == f"bytes {start}-{end - 1}/{size}"
        assert reply["Content-Length"] == str(end - start)
    for asked in (f"bytes={size}-", "bytes=-0"):
        reply = downloads.file(task, {"Range": asked})
        assert (reply.status_code, reply["Content-Range"]) == (416, f"bytes */{size}")
    for ignored in ("bytes=9-1", "lines=1-2", "bytes=a-b"):
        reply = downloads.file(task, {"Range": ignored})
        assert (reply.status_code, body_of(reply)) == (200, content)


def test_several_ranges_come_as_multipart(downloads, task, content):
    reply = downloads.file(task, {"Range": "bytes=100-199, 0-9"})
    body = body_of(reply)
    assert (reply.status_code, int(reply["Content-Length"])) == (206, len(body))
    head = f"Content-Type: {reply['Content-Type']}\r\n\r\n".encode()
    parts = email.message_from_bytes(head + body).get_payload()
    assert [part.get_payload(decode=True) for part in parts] == [content[100:200], content[:10]]
    assert chunks(downloads, task) == ["0-9", "100-199"]


def test_head_and_conditions(downloads, task, content):
    url = f"/realscene/services/{SERVICE}?request=GetDataFile"
    head = downloads.client.head(f"{url}&downloadTaskUrl={task['downloadTaskUrl']}")
    etag, modified = head["ETag"], head["Last-Modified"]
    assert (head["Content-Length"], head["Accept-Ranges"]) == (str(len(content)), "bytes")
    assert etag.startswith('"')
    digest = base64.b64encode(hashlib.sha256(content).digest()).decode()
    assert head["Repr-Digest"] == f"sha-256=:{digest}:"
    for name, value, status in [
        ("If-None-Match", etag, 304),
        ("If-Modified-Since", modified, 304),
        ("If-Match", f"W/{etag}", 412),
        ("If-Unmodified-Since", LONG_AGO, 412),
    ]:
        assert downloads.file(task, {name: value}).status_code == status
    assert chunks(downloads, task) == []
    for name, value, status in [
        ("If-Range", etag, 206),
        ("If-Range", modified, 206),
        ("If-Match", f'"x", {etag}', 206),
        ("If-Range", f"W/{etag}", 200),
        ("If-Range", '"stale"', 200),
        ("If-Range", LONG_AGO, 200),
    ]:
        reply = downloads.file(task, {"Range": "bytes=0-1", name: value})
        assert (reply.status_code, body_of(reply)) == (
            status,
            content[:2] if status == 206 else content,
        )
    posted = downloads.client.post(
        url,
        {"downloadTaskUrl": task["downloadTaskUrl"]},
        "application/json",
        headers={"Range": "bytes=2-"},
    )
    assert body_of(posted) == content[2:]


@pytest.mark.databases
def test_what_was_sent_is_recorded(downloads, task, monkeypatch):
    for asked in ("1200-2399", "0-1199", "100-200"):
        body_of(downloads.file(task, {"Range": f"bytes={asked}"}))
    assert chunks(downloads, task) == ["0-1199", "1200-2399"]
    assert downloads.status(task["downloadTaskId"])["DownloadedDataSize"] == 3
    assert AuditEntry.objects.filter(action="download.fetch").count() == 2

    monkeypatch.setattr(ranges, "CHUNK_BYTES", 100)
    broken = delivery._recorded(DownloadTask.objects.get(), 5000, 9000)
    for _chunk in range(3):
        next(broken)
    broken.close()
    assert chunks(downloads, task) == ["0-1199", "1200-2399", "5000-5199"]


def test_nginx_is_handed_the_file(downloads, task, settings):
    settings.ACCEL_REDIRECT = "/internal/packages/"
    reply = downloads.file(task, {"Range": "bytes=10-19"})
    name = reply["X-Accel-Redirect"].removeprefix("/internal/packages/")
    assert (settings.DATA_DIR / "downloads" / name).stat().st_size == task["fileSize"]
    assert (reply.status_code, reply.content) == (200, b"")
    assert "attachment" in reply["Content-Disposition"]
    assert chunks(downloads, task) == ["10-19"]


def test_streams_past_the_limit_get_503_until_one_ends(downloads, task, monkeypatch):
    monkeypatch.setattr(delivery, "streams", delivery.Streams(4))

    def start(address):
        return downloads.client.get(task["fileUrl"], REMOTE_ADDR=address)

    held = [start(address) for address in "aaaabc"]
    assert [reply.status_code for reply in held] == [200, 200, 200, 503, 200, 503]
    assert held[-1]["Retry-After"]
    body_of(held[0])
    assert start("c").status_code == 200


@examples(max_examples=300, derandomize=True, deadline=None)
@given(st.text("0123456789-, ²x", max_size=14), st.integers(0, 200))
def test_any_range_header_gives_spans_inside_the_file(listed, size):
    try:
        spans = ranges.parse_ranges(f"bytes={listed}", size) or []
    except ranges.RangeNotSatisfiable:
        spans = []
    assert all(0 <= start < end <= size for start, end in spans)
    assert sum(end - start for start, end in spans) <= size

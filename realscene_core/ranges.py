"""Serve stored bytes with conditions and ranges (RFC 9110 §13, §14)."""

import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from django.utils.http import http_date, parse_http_date_safe
from django.utils.translation import gettext as _

from realscene_core.errors import RealsceneError
from realscene_core.replies import Reply
from realscene_core.request import Request
from realscene_core.validators import is_listed

CHUNK_BYTES = 256 * 1024
# A body up to this size is read at once, which frees the thread from a slow client.
BUFFERED_BYTES = 2 * 1024 * 1024
MAX_RANGES = 64

Span = tuple[int, int]
"""A start and an end that is not included."""
Reader = Callable[[int, int], Iterable[bytes]]

_SPEC = re.compile(r"([0-9]{0,100})-([0-9]{0,100})")


class PreconditionFailed(RealsceneError):
    status = 412


class RangeNotSatisfiable(RealsceneError):
    status = 416

    def __init__(self, size: int) -> None:
        super().__init__(_("The range lies outside the file's %d bytes.") % size, locator="Range")
        self.size = size

    @property
    def headers(self) -> list[tuple[str, str]]:
        return [("Content-Range", f"bytes */{self.size}")]


def parse_ranges(header: str, size: int) -> list[Span] | None:
    """The spans that a Range header asks for, or None where it is to be ignored."""
    unit, _equals, listed = header.partition("=")
    specs = [spec.strip() for spec in listed.split(",") if spec.strip()]
    if unit.strip().lower() != "bytes" or not 0 < len(specs) <= MAX_RANGES:
        return None
    spans = []
    for spec in specs:
        match = _SPEC.fullmatch(spec)
        if not match or spec == "-":
            return None
        first, last = match.groups()
        if first and last and int(last) < int(first):
            return None
        start = int(first) if first else max(size - int(last), 0)
        end = min(int(last) + 1, size) if first and last else size
        if start < end:
            spans.append((start, end))
    if not spans:
        raise RangeNotSatisfiable(size)
    merged = merge_spans(spans)
    overlapping = sum(b - a for a, b in spans) > sum(b - a for a, b in merged)
    return merged if overlapping else spans


def merge_spans(spans: Iterable[Span], *, neighbours: bool = True) -> list[Span]:
    """Join spans that overlap, and with `neighbours` those that only meet."""
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start < merged[-1][1] + neighbours:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged


def requested_spans(
    request: Request, size: int, etag: str, modified: int | None = None
) -> list[Span] | None:
    header = request.environ.get("HTTP_RANGE")
    if not header or request.method == "HEAD":
        return None
    condition = request.header("If-Range").strip()
    if condition not in ("", etag) and not (modified and condition == http_date(modified)):
        return None
    return parse_ranges(header, size)


def _check_preconditions(request: Request, etag: str, modified: int | None) -> None:
    if wanted := request.header("If-Match"):
        holds = not {"*", etag}.isdisjoint(tag.strip() for tag in wanted.split(","))
    else:
        since = modified and parse_http_date_safe(request.header("If-Unmodified-Since"))
        holds = not (modified and since and modified > since)
    if not holds:
        raise PreconditionFailed(_("The file is not the one that the request's condition names."))


def _client_has_it(request: Request, etag: str, modified: int | None) -> bool:
    if request.method == "POST":
        return False
    if held := request.header("If-None-Match"):
        return is_listed(etag, held)
    since = modified and parse_http_date_safe(request.header("If-Modified-Since"))
    return bool(modified and since and modified <= since)


def file_reader(path: Path | str, offset: int = 0, chunk_bytes: int = CHUNK_BYTES) -> Reader:
    """Read spans of a file, or of a part of it that begins at `offset`."""

    def read(start: int, end: int) -> Iterator[bytes]:
        with open(path, "rb", buffering=0) as file:
            file.seek(offset + start)
            while start < end:
                chunk = file.read(min(chunk_bytes, end - start))
                if not chunk:
                    raise OSError(f"{path} is shorter than expected")
                start += len(chunk)
                yield chunk

    return read


def ranged_reply(
    request: Request,
    read: Reader,
    size: int,
    etag: str,
    content_type: str,
    *,
    stream: bool = False,
    modified: int | None = None,
) -> Reply:
    """Answer with all of the content or the parts asked for.

    `stream` never reads ahead. `modified` is the content's Unix time, for clients that go by dates.
    """
    _check_preconditions(request, etag, modified)
    reply = Reply(b"", content_type, etag=etag, headers=[("Accept-Ranges", "bytes")], is_data=True)
    if modified:
        reply.headers.append(("Last-Modified", http_date(modified)))
    if _client_has_it(request, etag, modified):
        reply.status = 304
        return reply
    spans = requested_spans(request, size, etag, modified)
    if spans is None:
        body, length = read(0, size), size
    elif len(spans) == 1:
        start, end = spans[0]
        body, length = read(start, end), end - start
        reply.headers.append(("Content-Range", _content_range(start, end, size)))
    else:
        boundary = secrets.token_hex(16)
        body, length = _multipart(read, spans, size, content_type, boundary)
        reply.content_type = f"multipart/byteranges; boundary={boundary}"
    if spans is not None:
        reply.status = 206
    if stream or length > BUFFERED_BYTES:
        reply.body = body
        reply.headers.append(("Content-Length", str(length)))
    else:
        reply.body = b"".join(body)
    return reply


def _content_range(start: int, end: int, size: int) -> str:
    return f"bytes {start}-{end - 1}/{size}"


def _multipart(
    read: Reader, spans: list[Span], size: int, content_type: str, boundary: str
) -> tuple[Iterator[bytes], int]:
    heads = [
        f"\r\n--{boundary}\r\nContent-Type: {content_type}\r\n"
        f"Content-Range: {_content_range(start, end, size)}\r\n\r\n".encode()
        for start, end in spans
    ]
    tail = f"\r\n--{boundary}--\r\n".encode()

    def parts() -> Iterator[bytes]:
        for head, span in zip(heads, spans, strict=True):
            yield head
            yield from read(*span)
        yield tail

    return parts(), sum(map(len, heads)) + sum(b - a for a, b in spans) + len(tail)

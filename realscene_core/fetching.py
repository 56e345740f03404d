"""Fetch one document from another site, within limits and from that host alone."""

import socket
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import quote, urlsplit

from django.utils.translation import gettext as _

from realscene_core.errors import DataError


class Refused(DataError):
    """The other site answered 401 or 403."""


def is_web_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        has_host = bool(parts.hostname) and parts.port != 0 and "@" not in parts.netloc
    except ValueError:
        return False
    return has_host and url.lower().startswith(("http://", "https://")) and url.isprintable()


def fetch(url: str, headers: Mapping[str, str], seconds: float, max_bytes: int) -> bytes:
    """No redirect is followed and no proxy is used, since the headers may hold a token."""
    parts = urlsplit(url)
    kind = HTTPSConnection if parts.scheme == "https" else HTTPConnection
    late = threading.Event()
    try:
        with _closing(kind(parts.netloc, timeout=seconds), seconds, late) as connection:
            target = quote(f"{parts.path or '/'}?{parts.query}", safe="/?&=%+:,")
            connection.request("GET", target, headers=dict(headers))
            response = connection.getresponse()
            body = response.read(max_bytes + 1) if response.status == 200 else b""
    except (OSError, HTTPException, ValueError) as error:
        if not late.is_set() and not isinstance(error, TimeoutError):
            # A ValueError would quote the header that it refuses.
            cause = type(error).__name__ if isinstance(error, ValueError) else error
            raise DataError(_("The node cannot be reached: %s") % cause) from None
        late.set()
    if late.is_set():
        raise DataError(_("The node did not answer within %g seconds.") % seconds)
    if 300 <= response.status < 400:
        raise DataError(_("The node redirects elsewhere. Register its final address."))
    if response.status != 200:
        error_class = Refused if response.status in (401, 403) else DataError
        raise error_class(_("The node answered with status %d.") % response.status)
    if len(body) > max_bytes:
        raise DataError(_("The node's answer is larger than %d MB.") % (max_bytes >> 20))
    return body


@contextmanager
def _closing(
    connection: HTTPConnection, seconds: float, late: threading.Event
) -> Iterator[HTTPConnection]:
    """Cut the connection at the deadline: a socket's timeout starts again with every byte."""
    connection.connect()
    line = connection.sock

    def cut() -> None:
        late.set()
        with suppress(OSError):
            socket.socket.shutdown(line, socket.SHUT_RDWR)

    timer = threading.Timer(seconds, cut)
    timer.start()
    try:
        yield connection
    finally:
        timer.cancel()
        connection.close()

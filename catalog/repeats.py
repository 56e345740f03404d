"""Answer a request for data that was just answered, to the letter, without parsing it again.

The key holds the token and the catalog's version, so a reply is repeated only to a caller with the
same rights, and only until a layer, a token or a user changes.
"""

import time
from typing import NamedTuple

from django.db import DatabaseError, InterfaceError

from catalog import rate_limits, snapshot
from catalog.access import Caller
from catalog.calls import HANDLED, Call
from realscene_core.errors import RateLimited
from realscene_core.memory import MemoryCache
from realscene_core.replies import Reply
from realscene_core.request import Environ

MAX_BYTES = 1 << 20
_READ_BY_HANDLERS = (
    "QUERY_STRING",
    "HTTP_HOST",
    "HTTP_TOKEN",
    "HTTP_AUTHORIZATION",
    "HTTP_ACCEPT",
    "HTTP_ACCEPT_ENCODING",
    "HTTP_ACCEPT_LANGUAGE",
    "HTTP_IF_MATCH",
    "HTTP_IF_MODIFIED_SINCE",
    "HTTP_IF_UNMODIFIED_SINCE",
    "HTTP_IF_RANGE",
    "HTTP_IF_NONE_MATCH",
    "HTTP_RANGE",
)
_HEADER_BYTES = 1000

Key = tuple[object, ...]


class _Sent(NamedTuple):
    body: bytes
    status: int
    headers: tuple[tuple[str, str], ...]
    caller: Caller
    handled: tuple[str, str]


_sent = MemoryCache[Key, _Sent](share=0.5)


def _key(environ: Environ, path: str, version: int) -> Key:
    return (version, path, *map(environ.get, _READ_BY_HANDLERS))


def recall(environ: Environ, path: str) -> Reply | None:
    """None also where the request must now be refused, which the usual way then does."""
    if environ["REQUEST_METHOD"] != "GET":
        return None
    try:
        sent = _sent.get(_key(environ, path, snapshot.current().version))
        if sent is None or sent.caller.expires <= time.time():
            return None
        rate_limits.enforce(sent.caller, environ)
    except (RateLimited, DatabaseError, InterfaceError):
        return None
    environ[HANDLED] = sent.handled
    return Reply(sent.body, "", sent.status, headers=list(sent.headers))


def remember(call: Call, path: str, reply: Reply) -> None:
    """Keep a finished reply, if it is data that depends on nothing but the key."""
    body, environ = reply.body, call.environ
    if (
        reply.is_data
        and call.method == "GET"
        and "HTTP_RANGE" not in environ
        and call.headers_read.issubset(_READ_BY_HANDLERS)
        and isinstance(body, bytes)
        and len(body) <= MAX_BYTES
    ):
        key = _key(environ, path, call.snapshot.version)
        sent = _Sent(body, reply.status, tuple(reply.headers), call.caller, environ[HANDLED])
        _sent.put(key, sent, _HEADER_BYTES + len(repr(key)))

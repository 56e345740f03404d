"""The common protocol (§5): from a WSGI request under /realscene/services/ to a finished reply."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import nullcontext

from django.conf import settings
from django.utils import translation
from django.utils.translation import gettext as _

from catalog import rate_limits, registry, repeats
from catalog.calls import HANDLED, Call
from catalog.registry import CATALOG, DOWNLOADS, Operation, Route
from realscene_core.dictionaries import SERVICE_TYPES
from realscene_core.errors import (
    InvalidParameter,
    MethodNotAllowed,
    MissingParameter,
    NotFound,
    RealsceneError,
    excerpt,
    expected,
)
from realscene_core.faults import is_panic
from realscene_core.lanes import Lane, release_connection
from realscene_core.negotiation import prefers_english
from realscene_core.params import not_one_of
from realscene_core.replies import Reply
from realscene_core.request import Environ
from realscene_core.validators import etag_of, is_listed

logger = logging.getLogger(__name__)

_EVERY_REPLY = [
    ("Access-Control-Allow-Origin", "*"),
    ("Access-Control-Expose-Headers", "*"),
    ("X-Content-Type-Options", "nosniff"),
]
# Parsed, a body takes up to twenty times its size, so large ones take turns.
_BULKY_BYTES = 1 << 20
_bulky = Lane("bulky", threads=2, capacity=8)


def respond(environ: Environ, path: str) -> Reply:
    """Answer for `path`, the decoded part after /realscene/services/. All headers are filled in."""
    try:
        return repeats.recall(environ, path) or _respond_anew(Call(environ), path)
    finally:
        release_connection()


def _respond_anew(call: Call, path: str) -> Reply:
    languages = call.environ.get("HTTP_ACCEPT_LANGUAGE")
    is_english = languages and prefers_english(languages)
    with translation.override("en", deactivate=True) if is_english else nullcontext():
        reply = _finish(call, _answer(call, path))
    repeats.remember(call, path, reply)
    return reply


def _answer(call: Call, path: str) -> Reply:
    try:
        if call.method == "OPTIONS":
            return _preflight(call)
        body = call.receive_body() if call.method == "POST" else b""
        if len(body) > _BULKY_BYTES:
            return _bulky.run(lambda: _handle(call, path, body))
    except Exception as error:
        return _failure(call, None, error)
    return _handle(call, path, body)


def _handle(call: Call, path: str, body: bytes) -> Reply:
    target: Operation | Route | None = None
    try:
        identifier, _slash, rest = path.partition("/")
        call.name_service(identifier)
        if rest.startswith("token/"):
            call.params.values["token"], _slash, rest = rest[6:].partition("/")
        call.url_token = call.params.repeatable("token")
        if call.method == "POST":
            call.merge_body(body)
        elif call.method not in ("GET", "HEAD"):
            raise MethodNotAllowed(_("Use GET or POST, not %s.") % excerpt(call.method))
        try:
            target = _route(call, rest) if rest else _operation(call)
        except RealsceneError:
            # That there is no such service says more than what is wrong with the request to it.
            call.find_service()
            raise
        if isinstance(target, Operation):
            call.read_headers(target.in_headers)
        call.identify()
        call.environ[HANDLED] = target.service, call.caller.username
        rate_limits.enforce(call.caller, call.environ)
        return target.handler(call)
    except BaseException as error:
        if not (isinstance(error, Exception) or is_panic(error)):
            raise
        return _failure(call, target, error)


def _route(call: Call, path: str) -> Route:
    if call.identifier not in (CATALOG, DOWNLOADS):
        for route in registry.routes:
            if match := route.pattern.fullmatch(path):
                call.params.values.update(match.groupdict())
                return route
    raise NotFound(_("There is nothing at %s.") % excerpt(path))


def _operation(call: Call) -> Operation:
    # Tables 8, 17, 20 and 22 pass any parameter as a header.
    call.read_headers(["request"])
    request = call.params.required("request").lower()
    reserved = call.identifier in (CATALOG, DOWNLOADS)
    service = call.identifier if reserved else call.params.text("service").upper()
    if not service:
        return _operation_without_service(call, request)
    if not reserved and service not in SERVICE_TYPES.names:
        raise not_one_of("service", service, SERVICE_TYPES.codes)
    if operation := registry.operations.get((service.lower(), request)):
        return operation
    names = ", ".join(operation.request for operation in registry.operations_of(service))
    reason = _("%(service)s has these operations: %(names)s.") % {
        "service": service,
        "names": names,
    }
    raise InvalidParameter("request", reason, ogc_code="OperationNotSupported")


def _operation_without_service(call: Call, request: str) -> Operation:
    named = [
        operation
        for (_service, name), operation in registry.operations.items()
        if name == request and operation.service in SERVICE_TYPES.names
    ]
    meant = named if len(named) == 1 else [each for each in named if each.without_service]
    if meant:
        return meant[0]
    if named:
        raise MissingParameter("service")
    reason = _("%s is not an operation of this service.") % excerpt(call.params.text("request"))
    raise InvalidParameter("request", reason, ogc_code="OperationNotSupported")


def _preflight(call: Call) -> Reply:
    headers = [
        ("Access-Control-Allow-Methods", "GET, HEAD, POST, OPTIONS"),
        ("Access-Control-Allow-Headers", call.header("Access-Control-Request-Headers") or "*"),
        ("Access-Control-Max-Age", "86400"),
    ]
    return Reply(b"", "text/plain", 204, headers=headers)


def _failure(call: Call, target: Operation | Route | None, cause: BaseException) -> Reply:
    error = expected(cause)
    if error is None:
        logger.exception("A request to %s failed", call.identifier)
        error = RealsceneError(_("The server failed unexpectedly. Its log has the cause."))
    if target is None:
        service = str(call.params.raw("service")).lower()
        target = registry.operations.get((service, "getcapabilities"))
    reply = (target.render_error if target else registry.json_error)(call, error)
    reply.headers += error.headers
    return reply


def _finish(call: Call, reply: Reply) -> Reply:
    headers, body = reply.headers, reply.body
    headers += _EVERY_REPLY
    if reply.status >= 400:
        headers.append(("Cache-Control", "no-store"))
    elif call.method != "OPTIONS":
        age = settings.TILE_MAX_AGE if reply.is_data else 0
        freshness = f"max-age={age}" if age else "no-cache"
        headers.append(("Cache-Control", "private, " + freshness if call.token else freshness))
        if not reply.etag and isinstance(body, bytes):
            reply.etag = etag_of(body)
        if reply.etag:
            headers.append(("ETag", reply.etag))
            held = call.environ.get("HTTP_IF_NONE_MATCH")
            if held and call.method != "POST" and is_listed(reply.etag, held):
                reply.status = 304
                headers[:] = [pair for pair in headers if not pair[0].startswith("Content-")]
    if reply.status not in (204, 304):
        headers.append(("Content-Type", reply.content_type))
        if isinstance(body, bytes):
            headers.append(("Content-Length", str(len(body))))
    if call.method == "HEAD" or reply.status in (204, 304):
        getattr(body, "close", lambda: None)()
        reply.body = b""
    elif not isinstance(body, bytes):
        reply.body = _streamed(body)
    return reply


def _streamed(body: Iterable[bytes]) -> Iterator[bytes]:
    try:
        yield from body
    finally:
        release_connection()

"""The WSGI entry. Service requests take the fast lane, past Django's middleware."""

import gc
import itertools
import logging
import re
import secrets
from collections.abc import Callable, Iterable
from http import HTTPStatus
from time import perf_counter
from typing import Any

from django.core.wsgi import get_wsgi_application

from realscene_site.cli import set_up

set_up()
_django = get_wsgi_application()

from django.conf import settings  # noqa: E402
from django.utils import translation  # noqa: E402

from catalog.addresses import SERVICES_PATH  # noqa: E402
from catalog.calls import HANDLED  # noqa: E402
from catalog.dispatch import respond  # noqa: E402
from realscene_core.params import from_wire, parse_query  # noqa: E402
from realscene_core.request import Environ, client_address  # noqa: E402
from realscene_site.logs import request_id  # noqa: E402
from realscene_site.metrics import request_timer  # noqa: E402

# A query's few thousand rows would set off a collection or two.
gc.set_threshold(20_000)

access_log = logging.getLogger("realscene.access")

_STATUS_LINES = {status.value: f"{status.value} {status.phrase}" for status in HTTPStatus}
_PREFIX = settings.FORCE_SCRIPT_NAME or ""
_USABLE_ID = re.compile(r"[\w.-]{1,64}", re.ASCII)
_new_ids = map(f"{secrets.token_hex(6)}-{{:x}}".format, itertools.count())


def application(environ: Environ, start_response: Callable[..., Any]) -> Iterable[bytes]:
    began = perf_counter()
    given = environ.get("HTTP_X_REQUEST_ID")
    identifier = given if given and _USABLE_ID.fullmatch(given) else next(_new_ids)
    request_id.set(identifier)

    def start(status: str, headers: list[tuple[str, str]]) -> None:
        headers.append(("X-Request-ID", identifier))
        start_response(status, headers)
        _record(environ, status[:3], perf_counter() - began)

    path = environ["PATH_INFO"]
    # A proxy may pass the public prefix on or strip it.
    if _PREFIX and path.startswith(_PREFIX + "/") and not path.startswith(SERVICES_PATH):
        path = environ["PATH_INFO"] = path[len(_PREFIX) :]
    if not path.startswith(SERVICES_PATH):
        try:
            return _django(environ, start)  # type: ignore[arg-type]
        finally:
            translation.deactivate()
    path = path[len(SERVICES_PATH) :]
    reply = respond(environ, path if path.isascii() else from_wire(path.encode("latin-1")))
    start(_STATUS_LINES[reply.status], reply.headers)
    return [reply.body] if isinstance(reply.body, bytes) else reply.body


def _record(environ: Environ, status: str, seconds: float) -> None:
    service, user = environ.get(HANDLED, ("other", ""))
    request_timer(service, status).observe(seconds)
    if access_log.isEnabledFor(logging.INFO):
        # Of the query, only what is known to hold no secret.
        query = parse_query(environ.get("QUERY_STRING", ""))
        fields = {
            "method": environ["REQUEST_METHOD"],
            "path": from_wire(environ["PATH_INFO"].encode("latin-1", "replace"))[:500],
            **{name: query.get(name, "")[:200] for name in ("service", "request", "layer")},
            "status": int(status),
            "ms": round(seconds * 1000, 1),
            "user": user,
            "address": client_address(environ),
        }
        access_log.info("request", extra={"fields": fields})

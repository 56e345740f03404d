"""The WSGI entry. Service requests take the fast lane, past Django's middleware."""

import os
from collections.abc import Callable, Iterable
from http import HTTPStatus
from typing import Any

from django.core.wsgi import get_wsgi_application

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "realscene_site.settings")
_django = get_wsgi_application()

from django.conf import settings  # noqa: E402
from django.utils import translation  # noqa: E402

from catalog.addresses import SERVICES_PATH  # noqa: E402
from catalog.dispatch import respond  # noqa: E402
from realscene_core.params import from_wire  # noqa: E402

_STATUS_LINES = {status.value: f"{status.value} {status.phrase}" for status in HTTPStatus}
_PREFIX = settings.FORCE_SCRIPT_NAME or ""


def application(environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
    path = environ["PATH_INFO"]
    # A proxy may pass the public prefix on or strip it.
    if _PREFIX and path.startswith(_PREFIX + "/") and not path.startswith(SERVICES_PATH):
        path = environ["PATH_INFO"] = path[len(_PREFIX) :]
    if not path.startswith(SERVICES_PATH):
        try:
            return _django(environ, start_response)
        finally:
            translation.deactivate()
    path = path[len(SERVICES_PATH) :]
    reply = respond(environ, path if path.isascii() else from_wire(path.encode("latin-1")))
    start_response(_STATUS_LINES[reply.status], reply.headers)
    return [reply.body] if isinstance(reply.body, bytes) else reply.body

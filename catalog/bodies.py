"""Hold each request to the limit on bodies, before Django spools it to disk to check its form."""

from collections.abc import Callable
from typing import Any, TypeVar

from django.conf import settings
from django.http import HttpRequest

from realscene_core.request import body_too_large

View = TypeVar("View", bound=Callable[..., Any])

_FORM_BYTES = 1 << 20
"""Room for a form's other fields beside a file that is as large as it may be."""


def takes_files(*permissions: str, limit: str = "MAX_UPLOAD_BYTES") -> Callable[[View], View]:
    """Let staff with one of these permissions post files to a view, up to the setting `limit`."""

    def mark(view: View) -> View:
        vars(view)["takes_files"] = permissions, limit
        return view

    return mark


def streams_body(view: View) -> View:
    """For a view that checks its caller before it reads a PUT's body, and then bounds it."""
    vars(view)["streams_body"] = True
    return view


def check_length(request: HttpRequest, view: Callable[..., Any]) -> None:
    declared = str(request.META.get("CONTENT_LENGTH") or "")
    length, limit = int(declared) if declared.isdecimal() else 0, settings.MAX_BODY_BYTES
    if length <= limit or (request.method == "PUT" and hasattr(view, "streams_body")):
        return
    permissions, setting = getattr(view, "takes_files", ((), ""))
    if permissions and request.user.is_staff and any(map(request.user.has_perm, permissions)):
        limit = getattr(settings, setting)
        length -= _FORM_BYTES
    if length > limit:
        raise body_too_large(limit)

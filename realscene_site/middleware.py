"""Refuse what no page can take, and show expected failures with their own statuses."""

from collections.abc import Callable
from typing import Any

from django.http import HttpRequest, HttpResponse, JsonResponse
from django.template.loader import render_to_string
from django.utils.translation import gettext as _

from catalog import bodies
from realscene_core.errors import BadRequest, RealsceneError, TooLarge, expected


class BodyLimit:
    """It stands before CsrfViewMiddleware, which reads a whole form to find its token."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponse]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        return self.get_response(request)

    def process_view(self, request: HttpRequest, view: Any, *arguments: Any) -> HttpResponse | None:
        match = request.resolver_match
        # The services refuse in their own words, before they read.
        if match and match.url_name == "service":
            return None
        try:
            bodies.check_length(request, view)
        except TooLarge as error:
            if match and match.app_name == "api":
                return JsonResponse({"detail": error.message}, status=error.status)
            return _page(error)
        return None


class ExpectedErrors:
    def __init__(self, get_response: Callable[[HttpRequest], HttpResponse]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        # PostgreSQL cannot even search for this character.
        if "\0" in request.path or "%00" in request.META.get("QUERY_STRING", ""):
            return _page(BadRequest(_("The address holds a NUL character.")))
        return self.get_response(request)

    def process_exception(self, request: HttpRequest, cause: Exception) -> HttpResponse | None:
        error = expected(cause)
        return _page(error) if error else None


def _page(error: RealsceneError) -> HttpResponse:
    """Rendered without the request, whose user may be in a database that is down."""
    page = render_to_string("error.html", {"status": error.status, "message": error.message})
    return HttpResponse(page, status=error.status, headers=dict(error.headers))

"""Show expected failures on the admin's and the portal's pages, with their own statuses."""

from collections.abc import Callable

from django.http import HttpRequest, HttpResponse
from django.template.loader import render_to_string
from django.utils.translation import gettext as _

from realscene_core.errors import BadRequest, RealsceneError, expected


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

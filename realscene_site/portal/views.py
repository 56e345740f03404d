from collections.abc import Callable
from functools import wraps
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from django.core.paginator import Paginator
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import redirect, render
from django.utils.cache import get_conditional_response, patch_cache_control
from django.utils.http import url_has_allowed_host_and_scheme
from django.utils.translation import gettext as _
from django.views.decorators.clickjacking import xframe_options_sameorigin
from django.views.decorators.http import require_http_methods, require_safe
from whitenoise import WhiteNoise
from whitenoise.middleware import WhiteNoiseMiddleware

from catalog.addresses import Addresses
from catalog.models import Layer
from catalog.registry import ALL_LAYERS, CATALOG
from realscene_core import images
from realscene_core.errors import RealsceneError
from realscene_site import demo
from realscene_site.portal import assets, cards, metadata, previews, snippets, thumbnails
from realscene_site.portal.visitors import TOKEN_COOKIE, Visitor

CARDS_PER_PAGE = 36
_YEAR = 365 * 86400


def _visited(view: Callable[..., HttpResponse]) -> Callable[..., HttpResponse]:
    """Give a view its visitor. What it shows is theirs alone, so no shared cache may keep it."""

    @wraps(view)
    def visited(request: HttpRequest, **arguments: str) -> HttpResponse:
        try:
            response = view(request, Visitor.of(request), **arguments)
        except RealsceneError as error:
            headers = dict(error.headers)
            return HttpResponse(
                error.message, "text/plain; charset=utf-8", error.status, headers=headers
            )
        patch_cache_control(response, private=True, no_cache=True)
        return response

    return visited


def _page(
    request: HttpRequest, visitor: Visitor, template: str, status: int = 200, **context: Any
) -> HttpResponse:
    context |= {"visitor": visitor, "provider": settings.PROVIDER, "contact": settings.CONTACT}
    response = render(request, f"portal/{template}.html", context, status=status)
    response["Content-Security-Policy"] = _content_policy(visitor.site)
    return response


def _content_policy(site: str) -> str:
    """The browser itself refuses outside requests, such as for a URL inside a tileset."""
    places = [urlsplit(url) for url in (site, *(package.url for package in assets.PACKAGES))]
    origins = sorted({f"{place.scheme}://{place.netloc}" for place in places if place.netloc})
    own = " ".join(["'self'", "blob:", *origins])
    # Cesium compiles WebAssembly and templates, and both viewers set styles inline.
    return (
        f"default-src {own} data:; script-src {own} 'unsafe-eval'; "
        f"style-src {own} 'unsafe-inline'; object-src 'none'; base-uri 'none'"
    )


@require_safe
@_visited
def home(request: HttpRequest, visitor: Visitor) -> HttpResponse:
    query = request.GET.get("q", "").strip()
    shelves = cards.shelves(visitor, query)
    group = next((each for each in shelves.groups if each.id == request.GET.get("group")), None)
    shown = [card for card in shelves.cards if group is None or group in card.groups]
    return _page(
        request,
        visitor,
        "home",
        query=query,
        shelves=shelves,
        group=group,
        page=Paginator(shown, CARDS_PER_PAGE).get_page(request.GET.get("page")),
        demo_job=demo.open_job(),
        catalog_address=Addresses(visitor.site, CATALOG).url(request="GetData"),
        services_address=Addresses(visitor.site, ALL_LAYERS).url(),
    )


@require_safe
@_visited
def layer(request: HttpRequest, visitor: Visitor, name: str) -> HttpResponse:
    if not (layers := visitor.layers_named(name)):
        return _page(request, visitor, "absent", 404, name=name)
    return _page(
        request,
        visitor,
        "layer",
        layer=layers[0],
        about=metadata.about(visitor, layers),
        viewer=previews.viewer(visitor, layers),
        clients=snippets.for_clients(visitor, layers),
    )


@require_safe
@xframe_options_sameorigin
@_visited
def preview(request: HttpRequest, visitor: Visitor, name: str) -> HttpResponse:
    if not visitor.layers_named(name):
        # The admin frames this page, whatever token its user is trying in the portal.
        visitor = Visitor.of(request, by_session=True)
    if not (layers := visitor.layers_named(name)):
        return _page(request, visitor, "absent", 404, name=name, bare=True)
    viewer = previews.viewer(visitor, layers)
    return _page(request, visitor, "preview", layer=layers[0], viewer=viewer, bare=True)


@require_safe
@_visited
def thumbnail(request: HttpRequest, visitor: Visitor, name: str) -> HttpResponse:
    layers = visitor.layers_named(name)
    if not layers and request.user.has_perm("catalog.view_layer"):
        # The admin lists withdrawn layers too.
        layers = list(Layer.objects.filter(name=name))
    if not layers:
        raise Http404
    shown = thumbnails.subject(layers)
    etag = f'"{shown.stamp}"'
    response = get_conditional_response(request, etag) or HttpResponse(
        thumbnails.thumbnail(shown), images.MEDIA_TYPES[thumbnails.FORMAT]
    )
    response["ETag"] = etag
    return response


@require_http_methods(["GET", "HEAD", "POST"])
@_visited
def token(request: HttpRequest, visitor: Visitor) -> HttpResponse:
    """Keep a pasted token in a cookie until the browser closes; an empty one is forgotten."""
    back = request.POST.get("next") or request.GET.get("next", "")
    if not (back.startswith("/") and url_has_allowed_host_and_scheme(back, None)):
        back = ""
    if request.method != "POST":
        return _page(request, visitor, "token", next=back)
    secret = request.POST.get("token", "").strip()
    if secret and not (secret.isprintable() and visitor.snapshot.caller(secret)):
        error = _("The token is unknown, expired or revoked.")
        return _page(request, visitor, "token", next=back, error=error)
    response = redirect(back or "portal:home")
    response.set_cookie(
        TOKEN_COOKIE,
        secret,
        max_age=None if secret else 0,
        path=settings.SESSION_COOKIE_PATH,
        secure=settings.SESSION_COOKIE_SECURE,
        httponly=True,
        samesite="Lax",
    )
    return response


@require_safe
def asset(request: HttpRequest, path: str) -> HttpResponseBase:
    """Looked up for each request, since the viewers may be installed while the server runs."""
    folder = WhiteNoise(None, root=str(assets.root()), autorefresh=True, max_age=_YEAR)
    file = folder.find_file(f"/{path}")
    if file is None:
        raise Http404
    response: HttpResponseBase = WhiteNoiseMiddleware.serve(file, request)
    return response

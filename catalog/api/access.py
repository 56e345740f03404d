"""Who may call the management API, and how its errors look."""

from typing import Any

from django.db.models import ProtectedError, Q
from django.utils import timezone
from django.utils.translation import gettext as _
from drf_spectacular.extensions import OpenApiAuthenticationExtension
from rest_framework import authentication, exceptions, parsers, permissions
from rest_framework.request import Request
from rest_framework.response import Response

from catalog.models import Token
from catalog.models.tokens import digest_of
from realscene_core.errors import Conflict, expected
from realscene_core.request import json_body, read_bounded

_ACTIONS = {"POST": "add", "PUT": "change", "PATCH": "change", "DELETE": "delete"}


class TokenAuthentication(authentication.TokenAuthentication):
    """From a header only: a management token has no place in a URL."""

    keyword = "Bearer"

    def authenticate_credentials(self, key: str) -> tuple[Any, Token]:
        valid = Token.objects.filter(
            Q(expires_at=None) | Q(expires_at__gt=timezone.now()),
            revoked=False,
            user__is_active=True,
        )
        token = valid.filter(digest=digest_of(key)).select_related("user").first()
        if token is None:
            raise exceptions.AuthenticationFailed(_("The token is unknown, expired or revoked."))
        if not token.can_manage:
            raise exceptions.PermissionDenied(
                _("This token only reads data. Make one with: realscene token create USER --manage")
            )
        return token.user, token


class TokenScheme(OpenApiAuthenticationExtension):
    target_class = TokenAuthentication
    name = "token"

    def get_security_definition(self, auto_schema: Any) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer"}


class AdminPermissions(permissions.BasePermission):
    """Staff with the model's permission for the method, or with the view's `rights[action]`."""

    def has_permission(self, request: Request, view: Any) -> bool:
        if not request.user.is_staff:
            return False
        rights = getattr(view, "rights", {}).get(getattr(view, "action", None))
        if rights is None and getattr(view, "queryset", None) is not None:
            action = _ACTIONS.get(request.method or "")
            model = view.queryset.model._meta.model_name
            # As in the admin, whoever may change a row may read it.
            rights = [f"{verb}_{model}" for verb in ([action] if action else ["view", "change"])]
        return rights is None or any(request.user.has_perm(f"catalog.{each}") for each in rights)


class BoundedJsonParser(parsers.BaseParser):
    """Reads a body as the services do: of bounded size and depth, in any usual encoding."""

    media_type = "application/json"

    def parse(self, stream: Any, media_type: Any = None, parser_context: Any = None) -> Any:
        return json_body(read_bounded(stream, stream.META))


def explain(cause: Exception, context: dict[str, Any]) -> Response | None:
    if isinstance(cause, ProtectedError):
        users = ", ".join(str(row) for row in list(cause.protected_objects)[:10])
        cause = Conflict(_("It is still used by: %s.") % users)
    if error := expected(cause):
        body = {"detail": error.message, **({"parameter": error.locator} if error.locator else {})}
        return Response(body, error.status, headers=dict(error.headers))
    # DRF's views import this module as they load.
    from rest_framework.views import exception_handler

    return exception_handler(cause, context)

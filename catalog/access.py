"""Who is calling, and what they may see."""

import math
import time
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import get_user_model
from django.core import signing
from django.db.models import Q

from catalog.models import Layer, Token
from catalog.models.tokens import digest_of

PREVIEW_SECONDS = 4 * 3600
_PREVIEW_PREFIX = "preview."
_PREVIEW_SALT = "realscene.preview"


@dataclass(frozen=True, slots=True)
class Caller:
    user_id: int | None = None
    username: str = ""
    is_staff: bool = False
    token_id: int | None = None
    all_layers: bool = False
    service_ids: frozenset[int] = frozenset()
    layer_ids: frozenset[int] = frozenset()
    expires: float = math.inf
    rate_limit: int | None = None

    def may_see(self, layer: Layer) -> bool:
        return layer.public or self.is_granted(layer)

    def is_granted(self, layer: Layer) -> bool:
        return self.all_layers or layer.id in self.layer_ids or layer.service_id in self.service_ids

    @property
    def visible(self) -> Q:
        """`may_see`, as a filter on layers."""
        if self.all_layers:
            return Q()
        return Q(public=True) | Q(pk__in=self.layer_ids) | Q(service__in=self.service_ids)


ANONYMOUS = Caller()


def caller_for_secret(secret: str) -> Caller | None:
    """None for a token that is unknown or revoked. Expiry is left to be checked on use."""
    if secret.startswith(_PREVIEW_PREFIX):
        return _previewer(secret.removeprefix(_PREVIEW_PREFIX))
    tokens = Token.objects.select_related("user")
    token = tokens.filter(digest=digest_of(secret), revoked=False, user__is_active=True).first()
    return caller_for_token(token) if token else None


def caller_for_token(token: Token) -> Caller:
    scoped = not token.all_layers
    return Caller(
        user_id=token.user_id,
        username=token.user.get_username(),
        is_staff=token.user.is_staff and not scoped,
        token_id=token.pk,
        all_layers=token.all_layers,
        service_ids=frozenset(token.services.values_list("pk", flat=True) if scoped else ()),
        layer_ids=frozenset(token.layers.values_list("pk", flat=True) if scoped else ()),
        expires=token.expires_at.timestamp() if token.expires_at else math.inf,
        rate_limit=token.rate_limit,
    )


def caller_for_user(user: Any, expires: float = math.inf) -> Caller:
    """A signed-in user sees every layer with the right to view layers, else the public ones."""
    if not user.is_active:
        return ANONYMOUS
    return Caller(
        user_id=user.pk,
        username=user.get_username(),
        is_staff=user.is_staff,
        all_layers=user.has_perm("catalog.view_layer"),
        expires=expires,
    )


def preview_token(user: Any) -> str:
    """A short-lived token for pages, since service routes read no cookies. Empty if anonymous."""
    if not user.is_active:
        return ""
    # Whole hours keep tile URLs, and so the browser's cache, the same from page to page.
    expires = int(time.time() + PREVIEW_SECONDS) // 3600 * 3600
    return _PREVIEW_PREFIX + _signer(user).sign(f"{user.pk}.{expires}")


def _signer(user: Any) -> signing.Signer:
    """A new password ends the user's preview tokens, as it ends their sessions."""
    return signing.Signer(salt=_PREVIEW_SALT + user.get_session_auth_hash(), sep=".")


def _previewer(signed: str) -> Caller | None:
    user_id = signed.partition(".")[0]
    if not (user_id.isascii() and user_id.isdecimal() and len(user_id) < 10):
        return None
    user = get_user_model().objects.filter(pk=int(user_id), is_active=True).first()
    try:
        expires = _signer(user).unsign(signed).partition(".")[2] if user else None
    except signing.BadSignature:
        return None
    return caller_for_user(user, float(expires)) if expires else None

"""Issue, change and end tokens, with a note of each act in the audit log."""

from collections.abc import Iterable
from typing import Any

from django.db import transaction

from catalog.models import AuditEntry, Layer, Service, Token


@transaction.atomic
def issue(
    token: Token, layers: Iterable[Layer] = (), services: Iterable[Service] = (), actor: Any = None
) -> str:
    """Save a new token, limited to the layers and services if any are given; returns its secret."""
    secret = token.make_secret()
    scope = _save(token, list(layers), list(services))
    AuditEntry.record("token.create", token, actor, scope=scope, can_manage=token.can_manage)
    return secret


@transaction.atomic
def change(
    token: Token,
    layers: Iterable[Layer],
    services: Iterable[Service],
    actor: Any,
    changed: Iterable[str],
) -> None:
    fields = sorted(changed)
    scope = _save(token, list(layers), list(services))
    action = "token.revoke" if token.revoked and "revoked" in fields else "token.change"
    AuditEntry.record(action, token, actor, scope=scope, fields=fields)


def _save(token: Token, layers: list[Layer], services: list[Service]) -> str | list[str]:
    """Returns the token's scope, for the log."""
    if layers or services:
        token.all_layers = False
    token.save()
    token.layers.set(layers)
    token.services.set(services)
    return "all" if token.all_layers else [str(each) for each in (*services, *layers)]


@transaction.atomic
def revoke(token: Token, actor: Any = None) -> None:
    token.revoked = True
    token.save(update_fields=["revoked"])
    AuditEntry.record("token.revoke", token, actor)


@transaction.atomic
def delete(token: Token, actor: Any) -> None:
    AuditEntry.record("token.delete", token, actor)
    token.delete()


def may_hold_management(actor: Any, holder: Any) -> bool:
    """Such a token acts as its holder, so only a superuser makes or edits one for another."""
    return bool(actor.is_superuser or actor == holder)

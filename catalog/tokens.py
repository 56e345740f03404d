"""Issue and revoke tokens."""

from collections.abc import Iterable
from typing import Any

from django.db import transaction

from catalog.models import AuditEntry, Layer, Service, Token


@transaction.atomic
def issue(
    token: Token, layers: Iterable[Layer] = (), services: Iterable[Service] = (), actor: Any = None
) -> str:
    """Save a new token, limited to the layers and services if any are given; returns its secret."""
    layers, services = list(layers), list(services)
    if layers or services:
        token.all_layers = False
    secret = token.make_secret()
    token.save()
    token.layers.set(layers)
    token.services.set(services)
    scope = "all" if token.all_layers else [str(each) for each in (*services, *layers)]
    AuditEntry.record("token.create", token, actor, scope=scope)
    return secret


@transaction.atomic
def revoke(token: Token, actor: Any = None) -> None:
    token.revoked = True
    token.save(update_fields=["revoked"])
    AuditEntry.record("token.revoke", token, actor)

"""Each process's copy of the catalog, so that a tile costs no query.

It is checked against the database at most once a second. Treat what it holds as read-only.
"""

import os
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from django.contrib.auth.models import Group, User
from django.db import DatabaseError, InterfaceError
from django.db.models import Model
from django.db.models.signals import m2m_changed, post_delete, post_save

from catalog import access
from catalog.models import CatalogState, DirectoryNode, Layer, Service, Token
from catalog.models.state import catalog_changed

CHECK_SECONDS = 1.0
MAX_CALLERS = 100_000

Value = TypeVar("Value")


class Snapshot:
    def __init__(self, version: int, previous: "Snapshot | None" = None) -> None:
        self.version = version
        self.services = {service.identifier: service for service in Service.objects.all()}
        layers = Layer.objects.filter(published=True).select_related("service")
        self.layers = {
            (layer.service_type, layer.name): layer for layer in layers.prefetch_related("dataset")
        }
        self._callers: dict[str, access.Caller | None] = {}
        self._memos: dict[Hashable, Any] = {}
        if previous:
            self._keep_sources(previous)

    def _keep_sources(self, previous: "Snapshot") -> None:
        for key, layer in self.layers.items():
            old = previous.layers.get(key)
            if old and "source" in vars(old) and old.stamp == layer.stamp:
                layer.source = old.source
                layer.source.layer = layer

    def caller(self, secret: str) -> access.Caller | None:
        try:
            caller = self._callers[secret]
        except KeyError:
            if len(secret) > 200:
                return None
            if len(self._callers) >= MAX_CALLERS:
                self._callers.clear()
            caller = self._callers[secret] = access.caller_for_secret(secret)
        return caller if caller and caller.expires > time.time() else None

    def memo(self, key: Hashable, load: Callable[[], Value]) -> Value:
        """Keep something read from watched models until the catalog next changes."""
        if key not in self._memos:
            self._memos[key] = load()
        value: Value = self._memos[key]
        return value


class _Holder:
    def __init__(self) -> None:
        self.snapshot: Snapshot | None = None
        self.checked = -CHECK_SECONDS
        self.failed = -CHECK_SECONDS
        self.lock = threading.Lock()

    def current(self) -> Snapshot:
        snapshot, age = self.snapshot, time.monotonic() - self.checked
        if snapshot and age < CHECK_SECONDS:
            return snapshot
        # While one thread checks, others go on with a copy that is still inside the promised 2 s.
        if not self.lock.acquire(blocking=not snapshot or age > 1.8 * CHECK_SECONDS):
            assert snapshot
            return snapshot
        try:
            return self._check()
        finally:
            self.lock.release()

    def _check(self) -> Snapshot:
        now = time.monotonic()
        if self.snapshot and now - self.checked < CHECK_SECONDS:
            return self.snapshot
        if now - self.failed < CHECK_SECONDS / 2:
            raise InterfaceError("the database did not answer a moment ago")
        try:
            version = CatalogState.current()
            if not self.snapshot or self.snapshot.version != version:
                self.snapshot = Snapshot(version, self.snapshot)
        except (DatabaseError, InterfaceError):
            self.failed = time.monotonic()
            raise
        self.checked = now
        return self.snapshot

    def expire(self, **kwargs: Any) -> None:
        self.checked = self.failed = -2 * CHECK_SECONDS


_holder = _Holder()
current = _holder.current
expire = _holder.expire
os.register_at_fork(after_in_child=lambda: setattr(_holder, "lock", threading.Lock()))


def watch(*models: type[Model]) -> None:
    """Renew every process's snapshot when a row of these models is saved or deleted."""
    for model in models:
        post_save.connect(_changed, model)
        post_delete.connect(_changed, model)


def _changed(
    update_fields: frozenset[str] | None = None, action: str = "post", **kwargs: Any
) -> None:
    if update_fields != {"last_login"} and action.startswith("post"):
        CatalogState.bump()


def register() -> None:
    catalog_changed.connect(expire)
    watch(Service, Layer, DirectoryNode, Token, User, Group)
    scopes = (Token.layers, Token.services, User.groups, User.user_permissions, Group.permissions)
    for relation in scopes:
        m2m_changed.connect(_changed, relation.through)

"""Ready-made groups. Each app grants them the rights to its own models."""

from collections import defaultdict
from fnmatch import fnmatch
from typing import Any

from django.apps import AppConfig
from django.contrib.auth.management import create_permissions
from django.contrib.auth.models import Group, Permission
from django.db.models.signals import post_migrate

PUBLISHERS = "发布员 (publisher)"
DATA_MANAGERS = "数据管理员 (data manager)"

_grants: dict[str, list[str]] = defaultdict(list)


def grant(group: str, *patterns: str) -> None:
    """Patterns read like "catalog.view_layer", "catalog.*_layer" or "entities.*"."""
    _grants[group] += patterns


def _fill_groups(app_config: AppConfig, using: str, **kwargs: Any) -> None:
    create_permissions(app_config, verbosity=0, using=using)
    permissions = Permission.objects.filter(content_type__app_label=app_config.label)
    for name, patterns in _grants.items():
        granted = [
            permission
            for permission in permissions
            if any(fnmatch(f"{app_config.label}.{permission.codename}", each) for each in patterns)
        ]
        if granted:
            Group.objects.get_or_create(name=name)[0].permissions.add(*granted)


def register() -> None:
    models = ("dataset", "layer", "service", "directorynode", "job")
    grant(PUBLISHERS, *(f"catalog.*_{model}" for model in models))
    grant(PUBLISHERS, "catalog.view_coordinatesystem")
    post_migrate.connect(_fill_groups)

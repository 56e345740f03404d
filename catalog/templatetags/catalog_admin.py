"""Parts of the admin's pages."""

import shutil
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

from django import template
from django.conf import settings
from django.db.models import Q
from django.http import HttpRequest
from django.utils import timezone

from catalog import disk_use
from catalog.addresses import Addresses
from catalog.models import Job, Layer
from realscene_core.dictionaries import SERVICE_TYPES
from realscene_core.request import site_url

register = template.Library()

_FAILURES_SHOWN_FOR = timedelta(days=7)
_JOBS_SHOWN = 8


@register.inclusion_tag("admin/catalog/parts/jobs.html")
def jobs_panel() -> dict[str, Any]:
    failed = Q(status=Job.Status.FAILED, finished_at__gt=timezone.now() - _FAILURES_SHOWN_FOR)
    jobs = Job.objects.defer("log", "params")
    return {
        "jobs": [
            *jobs.filter(status__in=Job.OPEN)[:_JOBS_SHOWN],
            *jobs.filter(failed)[:_JOBS_SHOWN],
        ]
    }


@register.inclusion_tag("admin/catalog/parts/disk.html")
def disk_panel() -> dict[str, Any]:
    return {"disk": shutil.disk_usage(settings.DATA_DIR), "folders": disk_use.by_folder()}


@register.inclusion_tag("admin/catalog/parts/links.html")
def layer_links(request: HttpRequest, layers: Iterable[Layer]) -> dict[str, Any]:
    """URLs to copy and the preview, for layers of one name."""
    layers, site = list(layers), site_url(request.META)
    return {
        "groups": [
            (
                layer,
                SERVICE_TYPES.label(layer.service_type),
                layer.offering.links(layer, Addresses.of(layer, site)),
            )
            for layer in layers
        ],
        "previewed": next((layer for layer in layers if layer.published), None),
        "protected": ",".join(str(layer.pk) for layer in layers if not layer.public),
        "may_add_token": request.user.has_perm("catalog.add_token"),
    }

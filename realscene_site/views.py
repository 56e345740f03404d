"""Endpoints for load balancers and monitoring."""

import os

from django.conf import settings
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.views.decorators.cache import never_cache
from prometheus_client import CONTENT_TYPE_LATEST

from realscene_site import health, metrics


@never_cache
def healthz(request: HttpRequest) -> JsonResponse:
    return JsonResponse({"status": "ok"})


@never_cache
def readyz(request: HttpRequest) -> JsonResponse:
    """The queue is reported but not required: jobs wait in the database while it is down."""
    checks = {
        "database": health.database_answers(),
        "storage": os.access(settings.DATA_DIR, os.W_OK),
        "queue": health.queue_answers(),
    }
    if checks["database"] and checks["storage"]:
        return JsonResponse({"status": "ok" if checks["queue"] else "degraded", **checks})
    return JsonResponse({"status": "down", **checks}, status=503, headers={"Retry-After": "2"})


@never_cache
def prometheus(request: HttpRequest) -> HttpResponse:
    return HttpResponse(metrics.exposition(), content_type=CONTENT_TYPE_LATEST)

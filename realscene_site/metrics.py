"""Prometheus metrics: this node's requests, summed over its processes, and the site's state."""

import os
import shutil
from collections.abc import Iterator
from functools import cache

from django.conf import settings
from django.db.models import Count
from prometheus_client import CollectorRegistry, Histogram, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from catalog.models import Job, Layer
from realscene_site import health

_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10)
_requests = Histogram(
    "realscene_request_seconds",
    "Time until a reply begins.",
    ("service", "status"),
    buckets=_BUCKETS,
    registry=None,
)


@cache
def request_timer(service: str, status: str) -> Histogram:
    return _requests.labels(service, status)


class _Site(Collector):
    def collect(self) -> Iterator[Metric]:
        database, queue = health.database_answers(), health.queue_answers()
        yield GaugeMetricFamily("realscene_database_up", "The database answers.", database)
        yield GaugeMetricFamily("realscene_queue_up", "The queue answers.", queue)
        free = shutil.disk_usage(settings.DATA_DIR).free
        yield GaugeMetricFamily("realscene_disk_free_bytes", "On the data volume.", free)
        if database:
            published = Layer.objects.filter(published=True).count()
            yield GaugeMetricFamily("realscene_layers", "Published layers.", published)
            yield _jobs()


def _jobs() -> Metric:
    gauge = GaugeMetricFamily("realscene_jobs", "Jobs on record.", labels=["status"])
    counts = dict(Job.objects.order_by().values_list("status").annotate(Count("pk")))
    for status in Job.Status.values:
        gauge.add_metric([status], counts.get(status, 0))
    return gauge


def exposition() -> bytes:
    registry = CollectorRegistry()
    registry.register(_Site())
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        multiprocess.MultiProcessCollector(registry)
    else:
        registry.register(_requests)
    return generate_latest(registry)

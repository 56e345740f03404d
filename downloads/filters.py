"""Table 23's conditions."""

from typing import Any

import django_filters
from django.db.models import QuerySet

from downloads.models import Detail, DownloadTask
from downloads.orders import data_type_code
from realscene_core.dictionaries import DOWNLOAD_STATUSES
from realscene_core.params import Params, not_one_of

_TIMES = ("createStartTime", "createEndTime", "finishStartTime", "finishEndTime")


class TaskFilter(django_filters.FilterSet):
    downloadTaskStatus = django_filters.MultipleChoiceFilter(
        "status", choices=DOWNLOAD_STATUSES.choices(), distinct=False
    )
    downloadTaskName = django_filters.CharFilter("name", "icontains")
    dataType = django_filters.Filter(method="with_data_types")
    createStartTime = django_filters.DateTimeFilter("create_date", "gte")
    createEndTime = django_filters.DateTimeFilter("create_date", "lte")
    finishStartTime = django_filters.DateTimeFilter("ended_at", "gte")
    finishEndTime = django_filters.DateTimeFilter(method="ended_by")

    def with_data_types(self, tasks: Any, name: str, codes: list[str]) -> Any:
        return tasks.filter(pk__in=Detail.objects.filter(data_type__in=codes).values("task"))

    def ended_by(self, tasks: Any, name: str, moment: Any) -> Any:
        """A job's end has a fraction of a second that replies leave out."""
        return tasks.filter(ended_at__lte=moment.replace(microsecond=999_999))


def matching(tasks: QuerySet[DownloadTask], params: Params) -> QuerySet[DownloadTask]:
    """The standard's spellings are read here, so the filter set gets clean values."""
    values = {
        "downloadTaskStatus": list({*map(_status_code, params.items("downloadTaskStatus"))}),
        "downloadTaskName": params.text("downloadTaskName"),
        "dataType": list(map(data_type_code, set(params.items("dataType")))),
        **{name: params.time(name) for name in _TIMES},
    }
    found: QuerySet[DownloadTask] = TaskFilter(values, tasks).qs
    return found


def _status_code(text: str) -> str:
    if text.zfill(3) not in DOWNLOAD_STATUSES.names:
        raise not_one_of("downloadTaskStatus", text, DOWNLOAD_STATUSES.codes)
    return text.zfill(3)

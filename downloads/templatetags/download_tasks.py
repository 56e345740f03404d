from django import template

from downloads.models import DownloadTask
from realscene_core.dictionaries import DOWNLOAD_STATUSES

register = template.Library()


@register.simple_tag
def recent_downloads(count: int = 8) -> list[DownloadTask]:
    return list(DownloadTask.objects.defer("range")[:count])


@register.filter
def status_name(task: DownloadTask) -> str:
    return DOWNLOAD_STATUSES.label(task.status)

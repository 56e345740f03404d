from django import template
from django.utils.html import format_html

from catalog.admin.display import badge
from catalog.models import Job
from downloads.models import CANCELLED, EXPIRED, OPEN, QUEUED, READY, STOPPED, DownloadTask
from realscene_core.dictionaries import DOWNLOAD_STATUSES

register = template.Library()

_TONES = {
    **dict.fromkeys(OPEN, Job.Status.RUNNING),
    **dict.fromkeys(STOPPED, Job.Status.FAILED),
    **dict.fromkeys((CANCELLED, EXPIRED), Job.Status.CANCELLED),
    QUEUED: Job.Status.QUEUED,
    READY: Job.Status.DONE,
}


@register.simple_tag
def recent_downloads(count: int = 8) -> list[DownloadTask]:
    return list(DownloadTask.objects.defer("range")[:count])


@register.filter
def status_badge(task: DownloadTask) -> str:
    label = badge(_TONES[task.status], f"{task.status} {DOWNLOAD_STATUSES.label(task.status)}")
    return format_html('<span title="{}">{}</span>', task.reason, label)

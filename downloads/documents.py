"""A task as tables 19 and 24 describe it."""

import math
from typing import Any

from catalog.addresses import Addresses
from downloads.models import OPEN, READY, DownloadTask
from realscene_core.dictionaries import DOWNLOAD_STATUSES
from realscene_core.times import format_time


def describe(task: DownloadTask, addresses: Addresses, *, with_link: bool = True) -> dict[str, Any]:
    details = [detail.members for detail in task.details.all()]
    link = str(task.link) if task.status == READY and with_link else None
    return {
        "downloadTaskId": str(task.pk),
        "downloadTaskStatus": task.status,
        "downloadTaskName": task.name,
        "downloadTaskDesc": task.description,
        "downloadTaskCreateDate": format_time(task.create_date),
        "rangeType": task.range_type,
        "downloadTaskRange": task.range,
        "downloadTaskEndTime": format_time(task.ended_at),
        "downloadTaskUrl": link,
        # The tables have an object here, where the request has an array.
        "downloadTaskDetails": details[0],
        "downloadTaskDetailList": details,
        "totalDataSize": _kilobytes(task.size),
        "DownloadedChunks": chunks(task),
        "DownloadedDataSize": _kilobytes(task.sent_bytes),
        "statusName": DOWNLOAD_STATUSES.label(task.status),
        "progress": task.percent,
        "reason": task.reason or None,
        "note": remark(task) or None,
        "fileUrl": link and addresses.url(request="GetDataFile", downloadTaskUrl=link),
        "fileSize": task.size,
        "sha256": task.sha256 or None,
        "expireTime": format_time(task.expires_at),
    }


def remark(task: DownloadTask) -> str:
    """The step that an open task is at, or what a package lacks."""
    return task.job.message if task.job and task.status in OPEN else task.note


def chunks(task: DownloadTask) -> list[str]:
    return [f"{start}-{end - 1}/{task.size}" for start, end in task.sent]


def _kilobytes(size: int) -> int:
    return math.ceil(size / 1024)

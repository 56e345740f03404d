"""DataDownloadService (§7)."""

import math
import uuid
from collections.abc import Callable
from typing import Any

from django.db.models import Prefetch
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.calls import Call
from catalog.registry import DOWNLOADS, Operation, register_operation
from downloads import access, delivery, documents, filters, orders, tasks
from downloads.access import SECRET_KEY, Rights
from downloads.models import CREATION_FAILED, NOT_CREATED, Detail, DownloadTask
from realscene_core import lanes
from realscene_core.dictionaries import RESERVED_SERVICES
from realscene_core.errors import BadRequest, NotFound, RealsceneError, excerpt
from realscene_core.replies import Reply, envelope, error_envelope
from realscene_core.request import Request

PAGE_SIZE = 100
MAX_PAGE_SIZE = 1000
# Tables 17, 20 and 22 pass parameters in headers too, which keeps a key out of URLs.
_IN_HEADERS = (
    *("downloadTaskId", "downloadTaskUrl", SECRET_KEY, "startRecord", "expectCount"),
    *filters.TaskFilter.declared_filters,
)


class UnknownTask(NotFound):
    """B.4's 001."""


def get_capabilities(call: Call) -> Reply:
    return envelope(call.describe(DOWNLOADS, RESERVED_SERVICES.label(DOWNLOADS)))


def add_data(call: Call) -> Reply:
    call.refuse_bad_token()
    if call.method == "HEAD":
        raise BadRequest(_("HEAD makes no task. Use POST."))
    wanted = lanes.querying.run(lambda: orders.read_orders(call.params, Rights.of_call(call)))
    ids = [str(task.pk) for task in tasks.create(wanted)]
    return envelope({"downloadTaskId": ids[0], "downloadTaskIds": ids})


def get_data(call: Call) -> Reply:
    task = _task(call, "downloadTaskId", "pk")
    return envelope({"downloadTask": documents.describe(task, call.addresses)})


def get_data_file(call: Call) -> Reply:
    task = _task(call, "downloadTaskUrl", "link")
    Rights.of_call(call).check_package(task)
    return delivery.send(call, task, call.caller)


def query_data(call: Call) -> Reply:
    call.refuse_bad_token()
    return lanes.querying.run(lambda: _page(call))


def _page(call: Call) -> Reply:
    found = filters.matching(access.listed_tasks(call.caller), call.params)
    start = call.params.integer("startRecord", 0, low=0, high=2**31)
    size = call.params.integer("expectCount", PAGE_SIZE, low=1, high=MAX_PAGE_SIZE)
    key, addresses, total = call.params.text(SECRET_KEY), call.addresses, found.count()
    page = found.prefetch_related(Prefetch("details", Detail.objects.defer("area")))
    return envelope(
        [
            {"downloadTask": documents.describe(task, addresses, with_link=task.opens_with(key))}
            for task in page[start : start + size]
        ],
        totalObject=total,
        totalPages=math.ceil(total / size),
        currentPage=start // size + 1,
        pageSize=size,
    )


def _task(call: Call, parameter: str, field: str) -> DownloadTask:
    call.refuse_bad_token()
    given = call.params.required(parameter)
    try:
        task = DownloadTask.objects.seen_by(call.caller).get(**{field: uuid.UUID(given)})
    except (ValueError, DownloadTask.DoesNotExist):
        message = _("No task has the %(name)s %(value)s.")
        facts = {"name": parameter, "value": excerpt(given)}
        raise UnknownTask(message % facts, locator=parameter) from None
    access.check_task(call, task)
    return task


def _creation_error(request: Request, error: RealsceneError) -> Reply:
    return error_envelope(error, {"downloadTaskStatus": CREATION_FAILED, "reason": error.message})


def _task_error(request: Request, error: RealsceneError) -> Reply:
    unknown = {"downloadTask": {"downloadTaskStatus": NOT_CREATED}}
    return error_envelope(error, unknown if isinstance(error, UnknownTask) else None)


def register() -> None:
    def add(request: str, handler: Callable[[Call], Reply], description: Any) -> None:
        render_error = _creation_error if handler is add_data else _task_error
        in_headers = () if handler is add_data else _IN_HEADERS
        register_operation(
            Operation(DOWNLOADS, request, handler, description, render_error, in_headers=in_headers)
        )

    add("GetCapabilities", get_capabilities, gettext_lazy("Metadata of the download service"))
    add("AddData", add_data, gettext_lazy("Make download tasks"))
    add("GetData", get_data, gettext_lazy("Read a download task's status"))
    add("GetDataFile", get_data_file, gettext_lazy("Download a task's package"))
    add("QueryData", query_data, gettext_lazy("List download tasks"))

"""Download tasks for data managers."""

from collections.abc import Callable
from typing import Any
from urllib.parse import urlencode

from django.contrib import admin, messages
from django.contrib.admin.helpers import AdminForm
from django.core.exceptions import PermissionDenied
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseBase, StreamingHttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.template.defaultfilters import filesizeformat
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.html import format_html
from django.utils.translation import gettext, gettext_lazy
from django.views.decorators.http import require_POST

from catalog.bodies import takes_files
from catalog.layer_tools import LayerTool, register_layer_tool
from catalog.models import AuditEntry, Layer
from downloads import area_map, delivery, documents, tasks
from downloads.access import Rights
from downloads.forms import TaskForm, choice_of
from downloads.models import OPEN, READY, STOPPED, Detail, DownloadTask
from downloads.templatetags.download_tasks import status_badge
from realscene_core.dictionaries import DATA_TYPES, DOWNLOAD_STATUSES
from realscene_core.errors import RealsceneError
from realscene_core.request import Request

Act = Callable[[DownloadTask, Any], bool]


class StatusFilter(admin.SimpleListFilter):
    title = gettext_lazy("status")
    parameter_name = "status"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [each for each in DOWNLOAD_STATUSES.choices() if each[0] in (*OPEN, READY, *STOPPED)]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        return queryset.filter(status=self.value()) if self.value() else queryset


class DataTypeFilter(admin.SimpleListFilter):
    title = gettext_lazy("data type")
    parameter_name = "data_type"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return DATA_TYPES.choices()

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        having = Detail.objects.filter(data_type=self.value() or "").values("task")
        return queryset.filter(pk__in=having) if self.value() else queryset


@admin.register(DownloadTask)
class DownloadTaskAdmin(admin.ModelAdmin):
    list_display = (
        "name",
        "state",
        "progress",
        "made_by",
        "package_size",
        "created_at",
    )
    list_filter = (
        StatusFilter,
        DataTypeFilter,
        ("owner", admin.RelatedOnlyFieldListFilter),
        "created_at",
    )
    search_fields = ("name", "description", "owner__username", "=id")
    actions = ("retry_tasks", "cancel_tasks")

    class Media:
        css = {"all": ("downloads/task.css",)}

    def get_queryset(self, request: HttpRequest) -> QuerySet[DownloadTask]:
        return super().get_queryset(request).defer("range")

    @admin.display(description=gettext_lazy("status"), ordering="status")
    def state(self, task: DownloadTask) -> str:
        return status_badge(task)

    @admin.display(description=gettext_lazy("progress"))
    def progress(self, task: DownloadTask) -> str:
        return format_html('<progress max="100" value="{0}"></progress> {0}%', task.percent)

    @admin.display(description=gettext_lazy("owner"), ordering="owner__username")
    def made_by(self, task: DownloadTask) -> str:
        return str(task.owner or gettext("No token"))

    @admin.display(description=gettext_lazy("size"), ordering="size")
    def package_size(self, task: DownloadTask) -> str:
        return filesizeformat(task.size) if task.size else "-"

    @admin.action(description=gettext_lazy("Retry the selected tasks"), permissions=["change"])
    def retry_tasks(self, request: HttpRequest, queryset: QuerySet[DownloadTask]) -> None:
        self._apply(request, tasks.retry, list(queryset))

    @admin.action(description=gettext_lazy("Cancel the selected tasks"), permissions=["change"])
    def cancel_tasks(self, request: HttpRequest, queryset: QuerySet[DownloadTask]) -> None:
        self._apply(request, tasks.cancel, list(queryset))

    def _apply(self, request: HttpRequest, act: Act, chosen: list[DownloadTask]) -> None:
        done = sum(act(task, request.user) for task in chosen)
        if act is tasks.retry:
            message = gettext("Tasks queued again: %d.")
            skipped = gettext("Only a failed, cancelled or expired task can be retried.")
        else:
            message = gettext("Tasks cancelled: %d.")
            skipped = gettext("Only a queued or running task can be cancelled.")
        if done:
            messages.success(request, message % done)
        if done < len(chosen):
            messages.warning(request, skipped)

    def log_deletions(self, request: HttpRequest, queryset: Any) -> Any:
        for task in queryset:
            AuditEntry.record("download.delete", task, request.user, task=str(task.pk))
        return super().log_deletions(request, queryset)

    def get_urls(self) -> list[URLPattern]:
        def page(name: str, view: Any, **arguments: Any) -> URLPattern:
            guarded = self.admin_site.admin_view(view)
            return path(f"<uuid:pk>/{name}/", guarded, arguments, f"downloads_downloadtask_{name}")

        return [
            page("retry", require_POST(self.act_view), act=tasks.retry),
            page("cancel", require_POST(self.act_view), act=tasks.cancel),
            page("file", self.file_view),
            *super().get_urls(),
        ]

    def act_view(self, request: HttpRequest, pk: Any, act: Act) -> HttpResponse:
        if not self.has_change_permission(request):
            raise PermissionDenied
        self._apply(request, act, [get_object_or_404(DownloadTask, pk=pk)])
        return redirect("admin:downloads_downloadtask_change", pk)

    def file_view(self, request: HttpRequest, pk: Any) -> HttpResponseBase:
        if not self.has_view_permission(request):
            raise PermissionDenied
        task, rights = get_object_or_404(DownloadTask, pk=pk), Rights.of_user(request.user)
        try:
            rights.check_package(task)
            if not task.opens_with(request.POST.get("key", "").strip()):
                raise RealsceneError(gettext("The secret key is missing or wrong."))
            reply = delivery.send(Request(request.META), task, rights.caller)
        except RealsceneError as error:
            if error.status in (412, 416):
                return HttpResponse(status=error.status, headers=dict(error.headers))
            messages.error(request, error.message)
            return redirect("admin:downloads_downloadtask_change", pk)
        body = [] if isinstance(reply.body, bytes) or request.method == "HEAD" else reply.body
        headers = {**dict(reply.headers), "Content-Type": reply.content_type, "ETag": reply.etag}
        return StreamingHttpResponse(body, status=reply.status, headers=headers)

    @takes_files("downloads.add_downloadtask", limit="MAX_BODY_BYTES")
    def add_view(
        self, request: HttpRequest, form_url: str = "", extra_context: Any = None
    ) -> HttpResponse:
        if not self.has_add_permission(request):
            raise PermissionDenied
        initial = {"layers": request.GET.getlist("layers"), "name": request.GET.get("name")}
        given = (request.POST, request.FILES) if request.method == "POST" else ()
        form = TaskForm(Rights.of_user(request.user), *given, initial=initial)
        if form.is_valid():
            try:
                (task,) = tasks.create([form.order()])
                return redirect("admin:downloads_downloadtask_change", task.pk)
            except RealsceneError as error:
                form.add_error(None, error.message)
        sections = AdminForm(form, form.SECTIONS, {})  # type: ignore[arg-type]
        return self._page(request, "add", title=gettext("New download task"), sections=sections)

    def change_view(
        self, request: HttpRequest, object_id: str, form_url: str = "", extra_context: Any = None
    ) -> HttpResponse:
        task = self.get_object(request, object_id)
        if task is None or not self.has_view_permission(request):
            # Django's own refusal, or its message about a deleted object.
            return super().change_view(request, object_id)
        details = list(task.details.all())
        layers = Layer.objects.select_related("dataset").in_bulk(
            [ids[0] for detail in details for ids in detail.sources]
        )
        areas = list(dict.fromkeys(filter(None, (detail.footprint for detail in details))))
        return self._page(
            request,
            "task",
            title=task.name,
            task=task,
            owner=self.made_by(task),
            is_open=task.status in OPEN,
            is_ready=task.status == READY,
            is_stopped=task.status in STOPPED,
            remark=task.reason or documents.remark(task),
            chunks=documents.chunks(task),
            details=[_detail_row(detail, layers) for detail in details],
            map=area_map.draw(areas, list(layers.values())),
        )

    def _page(self, request: HttpRequest, name: str, **context: Any) -> TemplateResponse:
        context = {**self.admin_site.each_context(request), "opts": self.opts, **context}
        return TemplateResponse(request, f"admin/downloads/{name}.html", context)


def _detail_row(detail: Detail, layers: dict[int, Layer]) -> dict[str, Any]:
    return {
        "type": detail,
        "layers": [layers[ids[0]].name for ids in detail.sources if ids[0] in layers],
        "conditions": [
            (name, value)
            for name, value in detail.members.items()
            if name not in ("dataType", "geometry")
        ],
    }


def _form_url(layer: Layer) -> str:
    query = {"layers": choice_of(layer.dataset.data_type, layer.name), "name": layer.label}
    return f"{reverse('admin:downloads_downloadtask_add')}?{urlencode(query)}"


register_layer_tool(
    LayerTool(
        "download",
        gettext_lazy("Download"),
        _form_url,
        fits=lambda layer: layer.published and layer.downloadable,
        permission="downloads.add_downloadtask",
    )
)

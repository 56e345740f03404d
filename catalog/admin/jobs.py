from collections.abc import Iterable
from typing import Any

from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db.models import QuerySet
from django.http import Http404, HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import get_object_or_404, redirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from catalog import jobs, publishing
from catalog.admin.display import badge
from catalog.changes import correcting
from catalog.changes.comparison import Comparison
from catalog.models import Job, Layer


@admin.register(Job)
class JobAdmin(admin.ModelAdmin):
    list_display = ("title", "state", "share", "message", "user", "created_at", "finished_at")
    list_filter = ("status", "type")
    search_fields = ("title", "message")
    actions = ("cancel", "retry")

    def get_queryset(self, request: HttpRequest) -> QuerySet[Job]:
        return Job.objects.select_related("user").defer("log", "params")

    def get_urls(self) -> list[URLPattern]:
        view = self.admin_site.admin_view(self.progress_view)
        return [path("<int:pk>/progress/", view, name="catalog_job_progress"), *super().get_urls()]

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Job | None = None) -> bool:
        """Jobs are the record of work, and go by themselves when they are old."""
        return False

    def _check_view(self, request: HttpRequest, job: Job) -> None:
        if job.user_id != request.user.pk and not self.has_view_permission(request):
            raise PermissionDenied

    def change_view(
        self, request: HttpRequest, object_id: str, *args: Any, **kwargs: Any
    ) -> HttpResponse:
        job = self.get_object(request, object_id)
        if job is None:
            raise Http404
        self._check_view(request, job)
        may_change = self.has_change_permission(request)
        if request.method == "POST":
            if not may_change:
                raise PermissionDenied
            (self.cancel if "cancel" in request.POST else self.retry)(request, [job])
            return redirect(request.path)
        is_correction = job.type == correcting.CORRECT
        is_publication = job.type == publishing.PUBLISH
        result = job.result if is_publication or is_correction else {}
        context = {
            **self.admin_site.each_context(request),
            "title": job.title,
            "job": job,
            "may_change": may_change,
            "step": 4 if is_publication else 0,
            "layers": Layer.objects.filter(pk__in=result.get("layers", ())),
            "comparison": "comparison" in result and Comparison.from_json(result["comparison"]),
            "is_correction": is_correction,
            "corrected": is_correction and correcting.layer_of(job),
        }
        return TemplateResponse(request, "admin/catalog/job.html", context)

    def progress_view(self, request: HttpRequest, pk: int) -> JsonResponse:
        job = get_object_or_404(Job, pk=pk)
        self._check_view(request, job)
        shown = {name: getattr(job, name) for name in ("status", "percent", "message", "log")}
        return JsonResponse({**shown, "label": job.get_status_display(), "open": job.is_open})

    @admin.display(description=_("status"), ordering="status")
    def state(self, job: Job) -> str:
        return badge(job.status, job.get_status_display())

    @admin.display(description=_("progress"), ordering="progress")
    def share(self, job: Job) -> str:
        return format_html('<progress max="100" value="{}"></progress>', job.percent)

    @admin.action(description=_("Cancel the selected jobs"), permissions=["change"])
    def cancel(self, request: HttpRequest, selected: Iterable[Job]) -> None:
        count = sum(map(jobs.cancel, selected))
        self.message_user(request, _("Jobs cancelled: %d.") % count, messages.INFO)

    @admin.action(description=_("Run the selected jobs again"), permissions=["change"])
    def retry(self, request: HttpRequest, selected: Iterable[Job]) -> None:
        count = sum(map(jobs.retry, selected))
        self.message_user(request, _("Jobs queued again: %d.") % count, messages.INFO)

"""Seeding, clearing and exporting a layer's tiles."""

from collections import Counter
from typing import Any

from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db.models import Prefetch, QuerySet
from django.http import FileResponse, Http404, HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import get_object_or_404, redirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from catalog.admin.display import badge, page_of
from catalog.layer_tools import LayerTool, register_layer_tool
from catalog.models import AuditEntry, Job, Layer
from realscene_core.errors import RealsceneError
from realscene_core.lanes import rendering
from tiles.admin.run_form import RunForm
from tiles.models import TileRun
from tiles.seeding import jobs, seed
from tiles.seeding.export import EXPORTED_TYPES
from tiles.seeding.plan import TILED_TYPES

_TYPES = {TileRun.Action.SEED: TILED_TYPES, TileRun.Action.EXPORT: EXPORTED_TYPES}
_LISTED_JOBS = 20


@admin.register(TileRun)
class TileRunAdmin(admin.ModelAdmin):
    list_display = ("__str__", "tile_count", "state", "share", "user", "created_at")
    list_filter = ("action",)
    search_fields = ("layer__name",)
    list_per_page = 30

    def get_queryset(self, request: HttpRequest) -> QuerySet[TileRun]:
        parts = Prefetch("jobs", Job.objects.defer("log", "params"))
        return TileRun.objects.select_related("layer", "user").prefetch_related(parts)

    def get_urls(self) -> list[URLPattern]:
        view = self.admin_site.admin_view
        ordering = [
            path(
                f"{action}/<int:pk>/", view(self.order_view), {"action": action}, f"tiles_{action}"
            )
            for action in _TYPES
        ]
        return [
            *ordering,
            path("<int:pk>/progress/", view(self.progress_view), name="tiles_tilerun_progress"),
            path("<int:pk>/file/", view(self.file_view), name="tiles_tilerun_file"),
            *super().get_urls(),
        ]

    def has_add_permission(self, request: HttpRequest) -> bool:
        """A run begins on its layer's page."""
        return False

    def delete_model(self, request: HttpRequest, obj: TileRun) -> None:
        jobs.cancel(obj)
        obj.delete()

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[TileRun]) -> None:
        for run in queryset:
            self.delete_model(request, run)

    @admin.display(description=_("status"))
    def state(self, run: TileRun) -> str:
        return badge(run.status, run.status.label)

    @admin.display(description=_("progress"))
    def share(self, run: TileRun) -> str:
        return format_html('<progress max="100" value="{}"></progress>', run.percent)

    def order_view(self, request: HttpRequest, pk: int, action: TileRun.Action) -> HttpResponse:
        if not request.user.has_perm("tiles.add_tilerun"):
            raise PermissionDenied
        layer = get_object_or_404(Layer, pk=pk, service_type__in=_TYPES[action])
        if "clear" in request.POST:
            jobs.clear_cache(layer, request.user)
            messages.success(request, _("The cached tiles of %s were cleared.") % layer)
            return redirect(request.path)
        form, estimate = RunForm(layer, action, request.POST or None), None
        if form.is_valid():
            if "start" in request.POST:
                workers = form.cleaned_data.get("workers") or jobs.DEFAULT_WORKERS
                return redirect(
                    page_of(jobs.start(layer, action, form.order, request.user, workers))
                )
            try:
                estimate = rendering.run(lambda: seed.estimate(form.plan))
            except RealsceneError as error:
                form.add_error(None, error.message)
        context = {
            "title": f"{action.label}: {layer}",
            "layer": layer,
            "form": form,
            "estimate": estimate,
            "is_seeding": action == TileRun.Action.SEED,
            "runs": self.get_queryset(request).filter(layer=layer, action=action)[:10],
        }
        return self._page(request, "maps/order.html", context)

    def _visible_run(self, request: HttpRequest, pk: object) -> TileRun:
        run = self.get_object(request, str(pk))
        is_own = run and run.user_id == request.user.pk
        if not is_own and not self.has_view_permission(request):
            raise PermissionDenied
        if run is None:
            raise Http404
        return run

    def change_view(
        self, request: HttpRequest, object_id: str, *args: Any, **kwargs: Any
    ) -> HttpResponse:
        run = self._visible_run(request, object_id)
        may_change = self.has_change_permission(request)
        if request.method == "POST":
            if not may_change:
                raise PermissionDenied
            (jobs.cancel if "cancel" in request.POST else jobs.resume)(run)
            return redirect(request.path)
        context = {
            "title": str(run),
            "layer": run.layer,
            "run": run,
            "state": _state(run),
            "may_change": may_change,
            "size": run.file.stat().st_size if run.file.exists() else None,
            "parts": [job for job in run.jobs.all() if job.status != "done"][:_LISTED_JOBS],
        }
        return self._page(request, "maps/run.html", context)

    def progress_view(self, request: HttpRequest, pk: int) -> JsonResponse:
        return JsonResponse(_state(self._visible_run(request, pk)))

    def file_view(self, request: HttpRequest, pk: int) -> FileResponse:
        run = self._visible_run(request, pk)
        if run.status != Job.Status.DONE or not run.file.exists():
            raise Http404
        AuditEntry.record("tiles.download", run.layer, request.user)
        name = f"{run.layer.name}.mbtiles"
        return FileResponse(run.file.open("rb"), as_attachment=True, filename=name)

    def _page(self, request: HttpRequest, template: str, context: dict[str, Any]) -> HttpResponse:
        return TemplateResponse(request, template, self.admin_site.each_context(request) | context)


def _state(run: TileRun) -> dict[str, Any]:
    """In the form in which the admin's script follows a job."""
    parts, status = run.jobs.all(), run.status
    done = [job for job in parts if job.status == Job.Status.DONE]
    failures = (job.message for job in parts if job.status == Job.Status.FAILED)
    message = next(failures, f"{run.percent}%")
    lines = [f"{name}: {str(value)[:200]}" for name, value in run.order.items()]
    if run.action == TileRun.Action.SEED:
        counts = Counter[str]()
        for job in done:
            counts.update(job.result)
        lines.append(
            _("Parts done: %(done)d of %(all)d.") % {"done": len(done), "all": run.part_count}
        )
        lines.append(seed.summary(counts))
    return {
        "status": status,
        "label": status.label,
        "percent": run.percent,
        "message": message,
        "log": "\n".join(lines),
        "open": status in Job.OPEN,
    }


def _tool(action: TileRun.Action, label: Any) -> LayerTool:
    return LayerTool(
        action.value,
        label,
        lambda layer: reverse(f"admin:tiles_{action}", args=[layer.pk]),
        lambda layer: layer.service_type in _TYPES[action],
        "tiles.add_tilerun",
    )


register_layer_tool(_tool(TileRun.Action.SEED, _("Seed or clear the cache")))
register_layer_tool(_tool(TileRun.Action.EXPORT, TileRun.Action.EXPORT.label))

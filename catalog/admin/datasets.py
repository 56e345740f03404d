import json
from collections.abc import Iterable
from typing import Any

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db.models import QuerySet
from django.http import FileResponse, HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.urls import URLPattern, path
from django.utils.translation import gettext_lazy as _

from catalog import editing, options
from catalog.admin import wizard
from catalog.admin.display import badge, links_to
from catalog.models import Dataset, Layer


@admin.register(Dataset)
class DatasetAdmin(admin.ModelAdmin):
    list_display = ("name", "data_type", "format", "state", "served_as", "created_by", "created_at")
    list_filter = ("data_type", "status")
    search_fields = ("name",)
    fields = ("name", "state", "served_as", "paths", "settings", "created_by", "created_at")
    readonly_fields = fields[1:]
    change_form_template = "admin/catalog/dataset.html"

    def get_queryset(self, request: HttpRequest) -> QuerySet[Dataset]:
        datasets = Dataset.objects.exclude(status=Dataset.Status.RETIRED)
        return datasets.select_related("created_by").prefetch_related("layers")

    def get_urls(self) -> list[URLPattern]:
        report = self.admin_site.admin_view(self.report_view)
        return [
            *wizard.urls(),
            path("<int:pk>/reports/<path:name>", report, name="catalog_dataset_report"),
            *super().get_urls(),
        ]

    def add_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        return redirect("admin:publish")

    def report_view(self, request: HttpRequest, pk: int, name: str) -> FileResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        report = get_object_or_404(self.get_queryset(request), pk=pk).report(name)
        return FileResponse(report.open("rb"), as_attachment=True)

    @admin.display(description=_("format"))
    def format(self, dataset: Dataset) -> str:
        return dataset.facts.format

    @admin.display(description=_("status"), ordering="status")
    def state(self, dataset: Dataset) -> str:
        tone = "done" if dataset.status == Dataset.Status.READY else "queued"
        return badge(tone, dataset.get_status_display())

    @admin.display(description=_("layers"))
    def served_as(self, dataset: Dataset) -> str:
        return links_to(dataset.layers.all())

    @admin.display(description=_("options"))
    def settings(self, dataset: Dataset) -> str:
        return json.dumps(options.concealed(dataset.options), ensure_ascii=False)

    def save_model(self, request: HttpRequest, obj: Dataset, form: Any, change: bool) -> None:
        # A job may be writing the other columns.
        obj.save(update_fields=["name"])

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Django's own would list each of a dataset's entities."""
        layers = [links_to([layer]) for layer in Layer.objects.filter(dataset__in=list(objs))]
        return list(map(str, objs)), {Dataset._meta.verbose_name_plural: len(objs)}, set(), layers

    def delete_model(self, request: HttpRequest, obj: Dataset) -> None:
        editing.delete_dataset(obj, request.user)

    def delete_queryset(self, request: HttpRequest, queryset: Iterable[Dataset]) -> None:
        for dataset in queryset:
            self.delete_model(request, dataset)

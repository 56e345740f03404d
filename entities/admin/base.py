"""What the three lists share: they show the data that layers serve, a layer at a time."""

from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from catalog.models import Dataset
from entities import editing
from entities.schema import KIND


def served() -> QuerySet[Dataset]:
    return Dataset.objects.filter(kind=KIND, status=Dataset.Status.READY).prefetch_related("layers")


def chosen(request: HttpRequest) -> list[Dataset]:
    """The dataset that the list is filtered by, or else all."""
    wanted = request.GET.get(LayerFilter.parameter_name)
    return [dataset for dataset in served() if wanted in (None, str(dataset.pk))]


def layer_names(dataset: Dataset) -> str:
    return ", ".join(sorted({layer.name for layer in dataset.layers.all()})) or dataset.name


class LayerFilter(admin.SimpleListFilter):
    title = _("layer")
    parameter_name = "data"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(str(dataset.pk), layer_names(dataset)) for dataset in served()]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        """`DataAdmin.get_queryset` has narrowed the rows already."""
        return queryset


class LayerField(forms.ModelChoiceField):
    def __init__(self) -> None:
        super().__init__(served(), label=_("Layer"))

    def label_from_instance(self, dataset: Any) -> str:
        return layer_names(dataset)


class DataAdmin(admin.ModelAdmin):
    show_full_result_count = False
    show_facets = admin.ShowFacets.NEVER
    list_per_page = 50
    list_select_related = ()

    def within(self, queryset: QuerySet[Any], dataset_ids: list[int]) -> QuerySet[Any]:
        return queryset.filter(dataset_id__in=dataset_ids)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        rows = self.within(super().get_queryset(request), [each.pk for each in chosen(request)])
        return rows.prefetch_related("dataset__layers")

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        """A row's layer is chosen once."""
        (title, first), *others = super().get_fieldsets(request, obj)
        fields = ["layer" if obj and name == "dataset" else name for name in first["fields"]]
        return [(title, {**first, "fields": fields}), *others]

    def formfield_for_dbfield(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        if db_field.name == "dataset":
            return LayerField()
        return super().formfield_for_dbfield(db_field, request, **kwargs)

    @admin.display(description=_("layer"))
    def layer(self, row: Any) -> str:
        return layer_names(row.dataset)

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        obj.save()
        editing.recount(obj.dataset)

    def delete_model(self, request: HttpRequest, obj: Any) -> None:
        self.delete_queryset(request, self.model.objects.filter(pk=obj.pk))

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        datasets = list(served().filter(pk__in=queryset.values("dataset_id")))
        queryset.delete()
        for dataset in datasets:
            editing.recount(dataset)


class DataForm(forms.ModelForm):
    """Checks uniqueness itself, since Django skips a constraint on a field that is not shown."""

    unique_by: tuple[str, ...] = ("code",)

    @property
    def dataset(self) -> Dataset | None:
        dataset: Dataset | None = self.cleaned_data.get("dataset")
        return self.instance.dataset if self.instance.dataset_id else dataset

    def clean(self) -> dict[str, Any]:
        values = {name: self.cleaned_data.get(name) for name in self.unique_by}
        twins = type(self.instance).objects.filter(dataset=self.dataset, **values)
        if twins.exclude(pk=self.instance.pk).exists():
            self.add_error(self.unique_by[0], _("The layer has this one already."))
        return self.cleaned_data

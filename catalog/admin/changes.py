"""The pages and buttons that correct a layer's data, roll it back or discard what is kept."""

from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.admin.helpers import AdminForm
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path
from django.utils.translation import gettext_lazy as _
from django.views.decorators.http import require_POST

from catalog.admin.declared import DeclaredFields
from catalog.admin.display import page_of
from catalog.bodies import takes_files
from catalog.changes import correcting, history, rollback
from catalog.changes.correcting import Correction
from catalog.models import Dataset, Layer
from realscene_core import files
from realscene_core.dictionaries import DATA_TYPES
from realscene_core.errors import RealsceneError
from realscene_core.params import Params

_COLUMN_OPTION = "option_field_"


class CorrectionForm(forms.Form):
    data_type = forms.ChoiceField(label=_("Data type"))
    confirm = forms.BooleanField(label=_("Correct it all the same"))

    def __init__(self, data: Any, uploads: Any, *, layer: Layer) -> None:
        dataset = layer.dataset
        super().__init__(data, uploads, initial={"data_type": dataset.data_type})
        self.fields["data_type"].choices = [  # type: ignore[attr-defined]
            (code, DATA_TYPES.label(code)) for code in dataset.data_kind.data_types
        ]
        self.options = DeclaredFields(
            self, "option", correcting.option_fields(layer), dataset.options
        )
        self.cautions = correcting.cautions(dataset)
        if not self.cautions:
            del self.fields["confirm"]

    def fieldsets(self) -> list[Any]:
        columns = [name for name in self.options.names if name.startswith(_COLUMN_OPTION)]
        plain = ["data_type", *(name for name in self.options.names if name not in columns)]
        folded = (_("Roles of columns"), {"fields": columns, "classes": ["collapse"]})
        return [(None, {"fields": plain}), *([folded] if columns else [])]

    def correction(self, heir: Dataset) -> Correction:
        values = self.options.read(heir)
        changes = {name: values.get(name) for name in self.options.changed}
        return Correction(self.cleaned_data["data_type"], changes, bool(self.cautions))


def _layer(request: HttpRequest, pk: int, *further_rights: str) -> Layer:
    if not request.user.has_perms(["catalog.change_layer", *further_rights]):
        raise PermissionDenied
    return get_object_or_404(Layer, pk=pk)


@takes_files("catalog.change_layer")
def correct(request: HttpRequest, pk: int) -> HttpResponse:
    layer = _layer(request, pk)
    context = {"title": _("Correct %s") % layer.name, "layer": layer, "dataset": layer.dataset}
    try:
        correcting.require_correctable(layer.dataset)
    except RealsceneError as error:
        context["refusal"] = error.message
    else:
        posted = (request.POST, request.FILES) if request.method == "POST" else (None, None)
        form, heir = CorrectionForm(*posted, layer=layer), Dataset()
        if form.is_valid():
            try:
                job = correcting.start(layer, form.correction(heir), request.user, heir=heir)
                return redirect(page_of(job))
            except RealsceneError as error:
                files.remove(heir.source_folder)
                form.add_error(None, error.message)
        context |= {"form": form, "fieldsets": AdminForm(form, form.fieldsets(), {})}  # type: ignore[arg-type]
    context |= admin.site.each_context(request)
    return TemplateResponse(request, "admin/catalog/changes/correct.html", context)


def _chosen(request: HttpRequest) -> int:
    """A button names its change, so that a second click or an old page does no other thing."""
    return Params(request.POST.dict()).integer("change", low=1)


@require_POST
def roll_back(request: HttpRequest, pk: int) -> HttpResponse:
    layer = _layer(request, pk)
    try:
        outcome = rollback.roll_back(layer.name, _chosen(request), request.user)
    except RealsceneError as error:
        messages.error(request, error.message)
    else:
        names = {"name": layer.name, "dataset": outcome.comparison.new.name}
        messages.success(
            request, _("%(name)s serves its earlier data (%(dataset)s) again.") % names
        )
        for warning in outcome.warnings:
            messages.warning(request, warning)
    return redirect(page_of(layer))


@require_POST
def discard(request: HttpRequest, pk: int) -> HttpResponse:
    layer = _layer(request, pk, "catalog.delete_dataset")
    try:
        rollback.discard(layer.name, _chosen(request), request.user)
    except RealsceneError as error:
        messages.error(request, error.message)
    else:
        messages.success(request, _("The previous data is discarded."))
    return redirect(page_of(layer))


def history_context(layer: Layer, most: int | None = None) -> dict[str, Any]:
    entries = history.entries(layer.name)
    return {
        "changed_layer": layer,
        "changes": entries[:most],
        "has_more_changes": len(entries[:most]) < len(entries),
        "can_roll_back": any(entry.kept_until for entry in entries),
    }


def urls() -> list[URLPattern]:
    views = {"correct": correct, "rollback": roll_back, "discard": discard}
    return [
        path(f"<int:pk>/{name}/", admin.site.admin_view(view), name=f"catalog_layer_{name}")
        for name, view in views.items()
    ]

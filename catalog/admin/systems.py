"""Saved coordinate systems. Their parameters are shown only to those who may change them."""

import copy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.http import HttpRequest
from django.template.loader import render_to_string
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from catalog.georeferencing import control_points, saved_systems
from catalog.georeferencing.fields import shift_fields
from catalog.models import AuditEntry, CoordinateSystem, Dataset
from realscene_core import crs as systems
from realscene_core.errors import RealsceneError

_SHIFT = shift_fields()


class CoordinateSystemForm(forms.ModelForm):
    datum_shift, shift_convention = _SHIFT["datum_shift"], _SHIFT["shift_convention"]
    plane_shift, plane_axes = _SHIFT["plane_shift"], _SHIFT["plane_axes"]
    control_fit = _SHIFT["control_fit"]
    control_file = forms.FileField(
        label=_SHIFT["control_points"].label,
        help_text=_SHIFT["control_points"].help_text,
        required=False,
    )
    forget_points = forms.BooleanField(label=_("Forget the stored points"), required=False)

    class Meta:
        model = CoordinateSystem
        fields = (
            *("name", "description", "is_open", "definition", "accuracy", "datum_shift"),
            *("shift_convention", "plane_shift", "plane_axes", "control_fit"),
        )
        widgets = {"definition": forms.Textarea({"rows": 3, "class": "vLargeTextField"})}

    def clean_name(self) -> str:
        name: str = self.cleaned_data["name"]
        others = CoordinateSystem.objects.exclude(pk=self.instance.pk)
        taken = {saved_systems.key_of(each.name) for each in others}
        if systems.is_reserved(name) or saved_systems.key_of(name) in taken or _is_registered(name):
            raise forms.ValidationError(
                _("This name is taken, or looks like a code or definition.")
            )
        return name

    def clean_definition(self) -> str:
        definition: str = self.cleaned_data["definition"]
        if saved_systems.parameters_named(definition):
            raise forms.ValidationError(_("Give a code or a definition, not another saved system."))
        try:
            systems.resolve(definition)
        except RealsceneError as error:
            raise forms.ValidationError(error.message) from None
        return definition

    def clean_accuracy(self) -> float | None:
        return forms.FloatField(required=False, min_value=0).clean(self.cleaned_data["accuracy"])  # type: ignore[no-any-return]

    def clean(self) -> None:
        super().clean()
        values, self.warnings = self.cleaned_data, list[str]()
        if self.errors:
            return
        try:
            if upload := values["control_file"]:
                pairs = _read(upload)
                self.instance.control_points, self.warnings = pairs.to_json(), pairs.warnings
            elif values["forget_points"]:
                self.instance.control_points = {}
            trial = copy.copy(self.instance)
            for name in values.keys() - {"control_file", "forget_points"}:
                setattr(trial, name, values[name])
            self.warnings += saved_systems.tried(trial)[1].warnings
        except RealsceneError as error:
            field = error.locator if error.locator in self.fields else None
            self.add_error(field, error.message)


def _is_registered(name: str) -> bool:
    """PROJ also takes a name that only resembles one of its own, which is free to use."""
    try:
        known = systems.definition(systems.resolve(name)).name
    except RealsceneError:
        return False
    return known.casefold() == name.casefold() and not saved_systems.parameters_named(name)


def _read(upload: Any) -> control_points.Pairs:
    with TemporaryDirectory(prefix="realscene-") as folder:
        file = Path(folder, upload.name)
        file.write_bytes(upload.read())
        return control_points.read(file)


@admin.register(CoordinateSystem)
class CoordinateSystemAdmin(admin.ModelAdmin):
    form = CoordinateSystemForm
    list_display = ("name", "description", "is_open", "updated_at")
    search_fields = ("name", "description")
    readonly_fields = ("operation",)

    def get_fieldsets(self, request: HttpRequest, obj: CoordinateSystem | None = None) -> Any:
        public = (None, {"fields": ["name", "description", "is_open", *["operation"] * bool(obj)]})
        if obj and not self.has_change_permission(request, obj):
            return [public]
        shifts = ["definition", "datum_shift", "shift_convention", "plane_shift", "plane_axes"]
        points = ["control_file", *["forget_points"] * bool(obj and obj.control_points)]
        return [
            public,
            (_("Confidential parameters"), {"fields": [*shifts, "accuracy"]}),
            (_("Control points"), {"fields": [*points, "control_fit"]}),
        ]

    @admin.display(description=_("To CGCS2000"))
    def operation(self, system: CoordinateSystem) -> str:
        facts = saved_systems.tried(system)[1]
        return render_to_string("admin/catalog/parts/operation.html", {"facts": facts})

    def save_model(
        self, request: HttpRequest, obj: CoordinateSystem, form: Any, change: bool
    ) -> None:
        obj.save()
        action = "system.change" if change else "system.add"
        AuditEntry.record(
            action, obj.name, request.user, changed=form.changed_data, open=obj.is_open
        )
        for warning in form.warnings:
            self.message_user(request, warning, messages.WARNING)
        served = Dataset.objects.filter(status=Dataset.Status.READY, options__has_key="crs")
        key = saved_systems.key_of(form.initial.get("name", obj.name))
        names = [each.name for each in served if saved_systems.key_of(each.options["crs"]) == key]
        if names and set(form.changed_data) - {"description", "is_open"}:
            message = gettext(
                "These datasets stay where they were published, until each is corrected: %s."
            )
            self.message_user(request, message % ", ".join(names[:20]), messages.WARNING)

    def delete_model(self, request: HttpRequest, obj: CoordinateSystem) -> None:
        AuditEntry.record("system.delete", obj.name, request.user)
        obj.delete()

    def delete_queryset(self, request: HttpRequest, queryset: Any) -> None:
        for system in queryset:
            self.delete_model(request, system)

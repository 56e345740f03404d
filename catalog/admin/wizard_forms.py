"""The forms of the first two steps of publishing (§9.3)."""

from pathlib import Path
from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from catalog import import_folders, kinds, options
from catalog.admin.declared import DeclaredFields
from catalog.admin.metadata_form import Fieldsets, MetadataForm
from catalog.models import Dataset
from realscene_core.dictionaries import DATA_TYPES, SERVICE_TYPES
from realscene_core.errors import RealsceneError

__all__ = ["DatasetChoice", "Fieldsets", "MetadataForm", "SelectDataForm", "ServiceTypesForm"]


class DatasetChoice(forms.ModelChoiceField):
    def label_from_instance(self, dataset: Any) -> str:
        return f"{dataset.name} · {dataset.facts.format} · {dataset.created_at:%Y-%m-%d}"


class SelectDataForm(forms.Form):
    """Step 1. Scripts in the page upload in pieces; without them, files come with the form."""

    paths = forms.CharField(
        label=_("Paths"),
        required=False,
        widget=forms.Textarea({"rows": 2}),
        help_text=_("Files or folders, one to a line. They are read in place and never changed."),
    )
    dataset = DatasetChoice(
        Dataset.objects.exclude(status=Dataset.Status.RETIRED).exclude(found={}),
        label=_("Dataset"),
        required=False,
    )

    def clean_paths(self) -> list[Path]:
        lines = filter(None, map(str.strip, self.cleaned_data["paths"].splitlines()))
        try:
            return [import_folders.find(line) for line in dict.fromkeys(lines)]
        except RealsceneError as error:
            raise forms.ValidationError(error.message) from None

    def clean(self) -> None:
        chosen = ("files" in self.files, *map(self.cleaned_data.get, ("paths", "dataset")))
        if not self.errors and sum(map(bool, chosen)) != 1:
            raise forms.ValidationError(_("Choose the data in exactly one of the three ways."))


class ServiceTypesForm(forms.Form):
    """Step 2, with the corrections to what was detected."""

    data_type = forms.ChoiceField(
        label=_("Data type"),
        choices=[("", _("As detected")), *DATA_TYPES.choices()],
        required=False,
    )
    service_types = forms.MultipleChoiceField(
        label=_("Service types"), widget=forms.CheckboxSelectMultiple, required=False
    )

    def __init__(
        self, data: Any, files: Any, *, dataset: Dataset, chosen: list[str], presets: dict[str, Any]
    ) -> None:
        super().__init__(data, files, initial={"data_type": dataset.data_type})
        fitting = kinds.offerings_for(dataset) if dataset.found else []
        codes = [offering.service_type for offering in fitting]
        self.fields["service_types"].choices = [  # type: ignore[attr-defined]
            (code, f"{code} · {SERVICE_TYPES.label(code)}") for code in codes
        ]
        self.initial["service_types"] = [code for code in chosen if code in codes] or [
            offering.service_type for offering in fitting if offering.is_default(dataset)
        ]
        self.is_unready = not dataset.found or not dataset.extent
        failure = None if dataset.found else dataset.jobs.first()
        self.lacks_columns = bool(failure and "--field" in failure.message)
        is_draft = dataset.status == Dataset.Status.DRAFT
        fields = dataset.data_kind.option_fields(dataset) if is_draft and dataset.kind else {}
        given = {name: presets.get(f"option_{name}") for name in fields}
        self.presets = options.still_valid(fields, options.without_blanks(given))
        self.options = DeclaredFields(self, "option", fields, dataset.options | self.presets)
        self.corrections = ["data_type", *self.options.names] if is_draft else []

    @property
    def is_corrected(self) -> bool:
        return bool(self.presets) or any(name in self.corrections for name in self.changed_data)

    def fieldsets(self) -> Fieldsets:
        """The roles of columns are many, and are folded once more."""
        roles = [name for name in self.corrections if name.startswith("option_field_")]
        rest = [name for name in self.corrections if name not in roles]
        is_set = any(self[name].errors or name[7:] in self.options.values for name in roles)
        folded = {"fields": roles, "classes": [] if is_set or self.lacks_columns else ["collapse"]}
        return [(None, {"fields": rest}), *([(_("Roles of columns"), folded)] if roles else [])]

    @property
    def needs_correction(self) -> bool:
        is_set = self.initial["data_type"] or self.options.values
        return bool(self.is_unready or is_set or any(map(self.has_error, self.corrections)))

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
        return [(None, {"fields": self.corrections})]

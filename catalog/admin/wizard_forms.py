"""The forms of the first two steps of publishing (§9.3)."""

from pathlib import Path
from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from catalog import import_folders, kinds, options
from catalog.admin.declared import DeclaredFields
from catalog.admin.metadata_form import Fieldsets, MetadataForm
from catalog.georeferencing import heights
from catalog.georeferencing.fields import SHIFT_OPTIONS
from catalog.models import Dataset
from realscene_core.dictionaries import DATA_TYPES, SERVICE_TYPES
from realscene_core.errors import RealsceneError
from realscene_core.georeference.heights import UNKNOWN

__all__ = ["DatasetChoice", "Fieldsets", "MetadataForm", "SelectDataForm", "ServiceTypesForm"]

_DATUM = "option_height_datum"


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
        self.lacks_shift = bool(dataset.facts.unshifted)
        is_draft = dataset.status == Dataset.Status.DRAFT
        fields = dataset.data_kind.option_fields(dataset) if is_draft and dataset.kind else {}
        given = {name: presets.get(f"option_{name}") for name in fields}
        self.presets = options.still_valid(fields, options.without_blanks(given))
        self.options = DeclaredFields(self, "option", fields, dataset.options | self.presets)
        self.corrections = ["data_type", *self.options.names] if is_draft else []
        self.asks_datum = "geoid" in fields and bool(dataset.found)
        self.clash = ""
        if self.asks_datum and not self.is_bound:
            datum = self.options.values.get("height_datum") or heights.suggested(dataset.facts)
            self.initial[_DATUM] = datum
            name = presets.get("replace", "")
            self.clash = heights.clash(dataset, "" if datum == UNKNOWN else datum, name)

    @property
    def is_corrected(self) -> bool:
        return bool(self.presets) or any(name in self.corrections for name in self.changed_data)

    def fieldsets(self) -> Fieldsets:
        """The parameters of shifts and the roles of columns are many, and are folded once more."""
        roles = [name for name in self.corrections if name.startswith("option_field_")]
        shifts = [name for name in self.corrections if name[7:] in SHIFT_OPTIONS]
        apart = {*roles, *shifts, *[_DATUM] * self.asks_datum}

        def folded(names: list[str], is_wanted: bool) -> dict[str, Any]:
            is_set = any(self[name].errors or name[7:] in self.options.values for name in names)
            return {"fields": names, "classes": [] if is_set or is_wanted else ["collapse"]}

        groups = [
            (None, {"fields": [name for name in self.corrections if name not in apart]}),
            (_("Old datums and local systems"), folded(shifts, self.lacks_shift)),
            (_("Roles of columns"), folded(roles, self.lacks_columns)),
        ]
        return [group for group in groups if group[1]["fields"]]

    @property
    def needs_correction(self) -> bool:
        is_set = self.initial["data_type"] or self.options.values.keys() - {"height_datum"}
        return bool(
            self.is_unready
            or self.lacks_shift
            or is_set
            or any(map(self.has_error, self.corrections))
        )

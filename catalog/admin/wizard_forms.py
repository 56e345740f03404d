"""The forms of the three steps of publishing (§9.3)."""

from pathlib import Path
from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from catalog import directory, import_folders, kinds, options, publishing
from catalog.admin.declared import DeclaredFields
from catalog.kinds import Offering
from catalog.models import Dataset, DirectoryNode, Layer, Service
from catalog.models.layers import validate_identifier, validate_layer_name
from catalog.publishing import Publication
from realscene_core.dictionaries import DATA_TYPES, SERVICE_TYPES
from realscene_core.errors import RealsceneError

Fieldsets = list[tuple[Any, dict[str, Any]]]
_WIDE = {"class": "vTextField"}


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


class MetadataForm(forms.Form):
    """Step 3."""

    name = forms.CharField(
        label=_("Layer name"),
        max_length=200,
        validators=[validate_layer_name],
        widget=forms.TextInput(_WIDE),
        help_text=_("Stands in URLs, such as whDom. Chinese is fine."),
    )
    title = forms.CharField(
        label=_("Title"), max_length=200, required=False, widget=forms.TextInput(_WIDE)
    )
    abstract = forms.CharField(
        label=_("Description"), required=False, widget=forms.Textarea({"rows": 3, "cols": 60})
    )
    group = forms.ModelChoiceField(
        DirectoryNode.objects.filter(layer=None).select_related("parent__parent"),
        label=_("Directory node"),
        required=False,
    )
    service = forms.CharField(
        label=_("Service identifier"),
        max_length=100,
        validators=[validate_identifier],
        widget=forms.TextInput({**_WIDE, "list": "services"}),
        help_text=_("A new service, or one that exists."),
    )
    provider = forms.CharField(
        label=_("Provider"), max_length=200, required=False, widget=forms.TextInput(_WIDE)
    )
    contact = forms.CharField(
        label=_("Contact"), max_length=200, required=False, widget=forms.TextInput(_WIDE)
    )
    public = forms.BooleanField(
        label=_("Public"), required=False, help_text=_("Anyone may read it without a token.")
    )
    downloadable = forms.BooleanField(
        label=_("Downloadable"),
        required=False,
        help_text=_("Those who may see it may also download it."),
    )

    def __init__(
        self,
        data: Any,
        files: Any,
        *,
        dataset: Dataset,
        offerings: list[Offering],
        replaced: Layer | None,
    ) -> None:
        super().__init__(data, files, initial=_kept(replaced) if replaced else _suggested(dataset))
        self.dataset, self.offerings, self.replaces = dataset, offerings, replaced is not None
        self.fields["name"].disabled = self.replaces
        building = options.building_fields(dataset, offerings)
        # Layers that get new data keep their styles.
        styling = {} if replaced else options.style_fields(dataset, offerings)
        own = {name: value for name, value in dataset.options.items() if name in building}
        self.options = DeclaredFields(self, "option", building, own)
        self.style = DeclaredFields(self, "style", styling, {})

    def fieldsets(self) -> Fieldsets:
        fieldsets: Fieldsets = [
            (_("Layer"), {"fields": ["name", "title", "abstract", "group"]}),
            (_("Service"), {"fields": ["service", "provider", "contact"]}),
            (_("Access"), {"fields": ["public", "downloadable"]}),
            (_("Processing"), {"fields": self.options.names}),
            (_("Style"), {"fields": self.style.names, "classes": ["collapse"]}),
        ]
        return [fieldset for fieldset in fieldsets if fieldset[1]["fields"]]

    def publication(self) -> Publication:
        """The form shows one of the replaced layers, so the others get only what was changed."""
        values = {
            name: value
            for name, value in self.cleaned_data.items()
            if name in self.changed_data or not self.replaces
        }
        plain = ("title", "abstract", "service", "provider", "contact", "public", "downloadable")
        return Publication(
            self.cleaned_data["name"],
            **{name: values[name] for name in plain if name in values},
            service_types=[offering.service_type for offering in self.offerings],
            directory_id=values["group"].pk if values.get("group") else "",
            options=dict.fromkeys(self.options.changed) | self.options.read(self.dataset),
            style=self.style.read(self.dataset),
            replace=self.replaces,
        )

    @staticmethod
    def services() -> list[str]:
        return list(Service.objects.values_list("identifier", flat=True))


def _suggested(dataset: Dataset) -> dict[str, Any]:
    return {
        "name": Path(dataset.name).stem,
        "service": publishing.DEFAULT_SERVICE,
        "group": directory.default_group(dataset.facts.data_type),
        "downloadable": True,
    }


def _kept(layer: Layer) -> dict[str, Any]:
    node = layer.nodes.first()
    own = ("name", "title", "abstract", "public", "downloadable")
    return {
        **{name: getattr(layer, name) for name in own},
        "service": layer.service.identifier,
        "provider": layer.service.provider,
        "contact": layer.service.contact,
        "group": node and node.parent,
    }

"""The form of the third step of publishing (§9.3)."""

from pathlib import Path
from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from catalog import directory, options, publishing
from catalog.admin.declared import DeclaredFields
from catalog.changes import comparison, history
from catalog.kinds import Offering
from catalog.models import Dataset, DirectoryNode, Layer, Service
from catalog.models.layers import validate_identifier, validate_layer_name
from catalog.publishing import Publication

Fieldsets = list[tuple[Any, dict[str, Any]]]
_WIDE = {"class": "vTextField"}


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
    confirm = forms.BooleanField(
        label=_("Replace the data all the same"),
        error_messages={"required": _("The new data is unlike the old. Tick this to go on.")},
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
        codes = [offering.service_type for offering in offerings]
        served = history.served(replaced.name, codes) if replaced else None
        self.comparison = comparison.preview(served, dataset) if served else None
        if not (self.comparison and self.comparison.mismatches):
            del self.fields["confirm"]

    @property
    def confirmation(self) -> forms.BoundField | None:
        return self["confirm"] if "confirm" in self.fields else None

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

"""The admin's form for a new task. It writes the request that AddData would get."""

import re
from typing import Any

import shapely
from django import forms
from django.conf import settings
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.options import without_blanks
from downloads import area_files, areas, orders
from downloads.access import SECRET_KEY, Rights
from realscene_core import crs as systems
from realscene_core.dictionaries import DATA_TYPES, ENTITY
from realscene_core.errors import RealsceneError
from realscene_core.params import Params

_ENTITY_FORMATS = [
    ("", "GeoPackage"),
    ("geojson", "GeoJSON"),
    ("shp", "Shapefile"),
    ("cityjson", "CityJSON"),
]
_WIDE = {"class": "vLargeTextField"}


class TaskForm(forms.Form):
    name = forms.CharField(
        label=gettext_lazy("Name"),
        max_length=orders.MAX_NAME,
        widget=forms.TextInput({"class": "vTextField"}),
    )
    description = forms.CharField(
        label=gettext_lazy("Description"), required=False, widget=forms.TextInput(_WIDE)
    )
    layers = forms.MultipleChoiceField(
        label=gettext_lazy("Layers"), widget=forms.CheckboxSelectMultiple
    )
    area = forms.CharField(
        label=gettext_lazy("Area"),
        required=False,
        widget=forms.Textarea({"rows": 3, **_WIDE}),
        help_text=gettext_lazy(
            "West, south, east and north, such as 114.29, 30.54, 114.31, 30.56; or GeoJSON. "
            "Without an area, all of the data is packed."
        ),
    )
    area_file = forms.FileField(
        label=gettext_lazy("Or an area file"),
        required=False,
        help_text=gettext_lazy("GeoJSON, CityJSON, or a Shapefile in a ZIP file."),
    )
    crs = forms.CharField(
        label=gettext_lazy("Coordinate system"),
        required=False,
        help_text=gettext_lazy(
            "Of the area and of delivered entities, such as EPSG:4547. Empty for CGCS2000 degrees."
        ),
    )
    secret_key = forms.CharField(
        label=gettext_lazy("Secret key"),
        required=False,
        widget=forms.PasswordInput({"autocomplete": "new-password"}, render_value=True),
        help_text=gettext_lazy("With a key, the package is given only to requests that carry it."),
    )
    format = forms.ChoiceField(
        label=gettext_lazy("Format"), required=False, choices=_ENTITY_FORMATS
    )
    classID = forms.CharField(
        label=gettext_lazy("Class codes"),
        required=False,
        help_text=gettext_lazy("Separated by commas."),
    )
    filter = forms.CharField(
        label=gettext_lazy("Filter"),
        required=False,
        widget=forms.TextInput(_WIDE),
        help_text=gettext_lazy("CQL2, such as height > 30."),
    )

    ENTITY_FIELDS = ("format", "classID", "filter")
    SECTIONS: Any = (
        (
            None,
            {"fields": ("name", "description", "layers", "area", "area_file", "crs", "secret_key")},
        ),
        (gettext_lazy("For entities"), {"fields": ENTITY_FIELDS}),
    )

    def __init__(self, rights: Rights, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.rights = rights
        choices = {
            choice_of(layer.dataset.data_type, layer.name): (
                f"{layer.label} ({DATA_TYPES.label(layer.dataset.data_type)})"
            )
            for layer in rights.layers
            if rights.allows(layer)
        }
        self.fields["layers"].choices = sorted(choices.items())  # type: ignore[attr-defined]

    def clean_area(self) -> Any:
        written = self.cleaned_data["area"]
        if not written or written.startswith("{"):
            return written
        try:
            west, south, east, north = map(float, re.split(r"[\s,，;；]+", written.strip("[]() ")))
        except ValueError:
            raise forms.ValidationError(_("Give four numbers, or GeoJSON.")) from None
        if not (-1e9 < west < east < 1e9 and -1e9 < south < north < 1e9):
            raise forms.ValidationError(
                _("West must be less than east, and south less than north.")
            )
        return areas.as_geojson(shapely.box(west, south, east, north))

    def clean_area_file(self) -> Any:
        upload, limit = self.cleaned_data["area_file"], settings.MAX_BODY_BYTES
        if upload is None:
            return None
        if self.cleaned_data.get("area"):
            raise forms.ValidationError(_("Give the area as text or as a file, not both."))
        if upload.size > limit:
            raise forms.ValidationError(_("The file is larger than %d MB.") % (limit >> 20))
        try:
            return area_files.read(upload.read(), upload.name)
        except RealsceneError as error:
            raise forms.ValidationError(error.message) from None

    def order(self) -> orders.Order:
        """For a valid form. Raises the errors that AddData would answer with."""
        values = self.cleaned_data
        area, area_crs = values["area_file"] or (values["area"], "")
        for_entities = {name: values[name] for name in ("crs", *self.ENTITY_FIELDS)}
        details = []
        for choice in values["layers"]:
            data_type, _colon, name = choice.partition(":")
            extra = for_entities if data_type == ENTITY else {}
            details.append({"dataType": data_type, "layer": name, **without_blanks(extra)})
        request = {
            "downloadTaskName": values["name"],
            "downloadTaskDesc": values["description"],
            "downloadTaskRange": area,
            "downloadTaskDetails": details,
            SECRET_KEY: values["secret_key"],
        }
        crs = area_crs or systems.resolve(values["crs"] or systems.CGCS2000)
        return orders.read_order(Params(request), self.rights, range_crs=crs, needs_range=False)


def choice_of(data_type: str, layer_name: str) -> str:
    return f"{data_type}:{layer_name}"

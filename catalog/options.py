"""Validate a dataset's options and a layer's style against the fields that apps declare."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from django import forms
from django.conf import settings
from django.utils.crypto import salted_hmac
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog import storage
from catalog.kinds import Fields, Offering
from catalog.models import Dataset
from realscene_core import crs
from realscene_core.errors import DataError, InvalidParameter, excerpt
from realscene_core.files import is_inside
from realscene_core.georeference.definitions import without_parameters

CONCEALED = "••••"
_CONFIDENTIAL = ("datum_shift", "plane_shift")


class CrsField(forms.CharField):
    """The `crs` option, for data that states no coordinate system or a wrong one."""

    def __init__(self, **kwargs: Any) -> None:
        kwargs.setdefault("label", gettext_lazy("Coordinate system"))
        kwargs.setdefault(
            "help_text",
            gettext_lazy(
                "Only if the data has none or a wrong one: EPSG:4547, WKT, or a saved name."
            ),
        )
        super().__init__(required=False, **kwargs)

    def validate(self, value: str) -> None:
        try:
            if value and not crs.find_saved(value):
                crs.resolve_source(value)
        except DataError as error:
            raise forms.ValidationError(error.message) from None


class SourceFileField(forms.CharField):
    """A further file, such as a table of relations. `storage.resolve` finds it from the value."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"required": False, **kwargs})

    def validate(self, value: str) -> None:
        if value and not os.path.isfile(storage.resolve(value)):
            raise forms.ValidationError(_("%s does not exist.") % value)


def confined(dataset: Dataset, fields: Fields, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values from a user of the site, whose files must be uploads or in an import folder."""
    checked = dict(values)
    for name, field in fields.items():
        if isinstance(field, SourceFileField) and (given := str(values.get(name) or "")):
            places = (dataset.upload_folder, settings.DATA_DIR, *settings.IMPORT_DIRS)
            usable = [
                path
                for path in (Path(place, given) for place in places)
                if (storage.is_importable(path) or is_inside(path, dataset.source_folder))
                and os.path.isfile(path)
            ]
            if not usable:
                reason = _("%s is neither uploaded nor in an import folder.") % excerpt(given)
                raise InvalidParameter(name, reason)
            checked[name] = storage.reference(usable[0])
    return checked


def stated_crs(dataset: Dataset) -> str:
    """The resolved `crs` option, or "" if the user gave none."""
    name = dataset.options.get("crs")
    return crs.resolve(str(name)) if name else ""


def option_fields(dataset: Dataset, offerings: Iterable[Offering]) -> Fields:
    return dataset.data_kind.option_fields(dataset) | building_fields(dataset, offerings)


def building_fields(dataset: Dataset, offerings: Iterable[Offering]) -> Fields:
    """The options that can still be changed once a dataset is prepared."""
    return {name: field for one in offerings for name, field in one.option_fields(dataset).items()}


def style_fields(dataset: Dataset, offerings: Iterable[Offering]) -> Fields:
    return {name: field for each in offerings for name, field in each.style_fields(dataset).items()}


def clean(fields: Fields, values: Mapping[str, Any]) -> dict[str, Any]:
    """Clean the values that were given, refusing any that nothing would read."""
    cleaned = {}
    for name, value in values.items():
        if name not in fields:
            reason = _("this data has no such setting; it has: %s.") % (", ".join(fields) or "-")
            raise InvalidParameter(name, reason)
        field = fields[name]
        if isinstance(field, forms.MultipleChoiceField) and isinstance(value, str):
            value = [part.strip() for part in value.split(",") if part.strip()]
        try:
            cleaned[name] = field.clean(value)
        except forms.ValidationError as error:
            raise InvalidParameter(name, " ".join(error.messages)) from None
        except (TypeError, AttributeError):
            # Django's fields expect text, and the API may send any JSON.
            raise InvalidParameter(name, _("a single value is expected.")) from None
    return without_blanks(cleaned)


def concealed(values: Mapping[str, Any]) -> dict[str, Any]:
    """For pages, replies and logs. A short keyed digest shows whether two values are the same."""

    def shown(name: str, value: Any) -> Any:
        if name in _CONFIDENTIAL and value and not str(value).startswith(CONCEALED):
            return CONCEALED + salted_hmac(name, str(value), algorithm="sha256").hexdigest()[:4]
        return without_parameters(value) if isinstance(value, str) else value

    return {name: shown(name, value) for name, value in values.items()}


def without_blanks(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value not in (None, "", [], {})}


def still_valid(fields: Fields, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values that these fields accept, such as the part of a style that suits new data."""
    valid: dict[str, Any] = {}
    for name, value in values.items():
        with suppress(InvalidParameter):
            valid |= clean(fields, {name: value})
    return valid

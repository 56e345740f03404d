"""Show the fields that data kinds and offerings declare inside the admin's own forms."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from django import forms

from catalog import options, storage
from catalog.kinds import Fields
from catalog.models import Dataset
from realscene_core.files import replacing


class DeclaredFields:
    """Adds `fields` to a form under a prefix, and reads back only what the user changed.

    What is left alone stays unset, so that a detected value or a default goes on applying.
    """

    def __init__(
        self, form: forms.BaseForm, prefix: str, fields: Fields, values: Mapping[str, Any]
    ) -> None:
        self.form, self.values = form, dict(values)
        self.keys = {name: f"{prefix}_{name}" for name in fields}
        for name, field in fields.items():
            form.fields[self.keys[name]] = _shown(field, values.get(name))

    @property
    def names(self) -> list[str]:
        return list(self.keys.values())

    @property
    def changed(self) -> list[str]:
        return [name for name, key in self.keys.items() if key in self.form.changed_data]

    def read(self, dataset: Dataset) -> dict[str, Any]:
        """The earlier values with the changes. Uploaded files are stored with the dataset."""
        values = dict(self.values)
        for name in self.changed:
            value = self.form.cleaned_data[self.keys[name]]
            is_file = isinstance(self.form.fields[self.keys[name]], forms.FileField)
            values[name] = _store(value, dataset) if is_file else value
        return options.without_blanks(values)


class _StoredFile(str):
    """The file widget offers to clear a value that has a URL."""

    url = "#"


def _shown(field: forms.Field, value: Any) -> forms.Field:
    if isinstance(field, options.SourceFileField):
        initial = _StoredFile(Path(value).name) if value else None
        return forms.FileField(
            label=field.label, help_text=field.help_text, required=False, initial=initial
        )
    field = copy.deepcopy(field)
    if value is not None:
        field.initial = value
    return field


def _store(upload: Any, dataset: Dataset) -> str:
    if not upload:
        return ""
    target = dataset.source_folder / "further" / upload.name
    with replacing(target) as temporary, temporary.open("wb") as file:
        file.writelines(upload.chunks())
    return storage.reference(target)

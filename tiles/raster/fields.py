"""Form fields for the options and styles of imagery."""

import re
from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from catalog.kinds import Fields
from catalog.models import Dataset
from tiles.raster import dates, examining, nodata, placing
from tiles.raster.files import FORMAT_NAMES

MAX_TAGS_LENGTH = 1000


def split_tags(text: str) -> list[str]:
    parts = (part.strip() for part in re.split("[,，;；、]", text[:MAX_TAGS_LENGTH]))
    return list(dict.fromkeys(filter(None, parts)))


class _ListField(forms.CharField):
    """Cleans to a list, and shows one with commas."""

    def prepare_value(self, value: Any) -> Any:
        return ",".join(map(str, value)) if isinstance(value, list) else value

    def to_python(self, value: Any) -> Any:
        return super().to_python(self.prepare_value(value))


class TagsField(_ListField):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(label=_("Tags"), required=False, max_length=MAX_TAGS_LENGTH, **kwargs)

    def clean(self, value: Any) -> list[str]:
        return split_tags(super().clean(value))


class BandsField(_ListField):
    def __init__(self, count: int, file_with_alpha: str = "") -> None:
        help_text = _("One band for grey, or three for red, green and blue: 3,2,1.")
        super().__init__(label=_("Bands"), required=False, help_text=help_text)
        self.count, self.file_with_alpha = count, file_with_alpha

    def clean(self, value: Any) -> list[int]:
        parts = re.split(r"[\s,，;]+", super().clean(value))
        if parts == [""]:
            return []
        if len(parts) not in (1, 3) or not set(parts) <= set(map(str, range(1, self.count + 1))):
            message = _("Give one or three band numbers from 1 to %d.") % self.count
            if self.file_with_alpha and str(self.count + 1) in parts:
                hint = _(
                    "The alpha band of %s is not counted. If it is data, publish it with the "
                    "option alpha=data."
                )
                message = f"{message} {hint % self.file_with_alpha}"
            raise forms.ValidationError(message)
        return [int(part) for part in parts]


class NodataField(_ListField):
    """Cleans to a number, or to text if there is more than one."""

    def __init__(self, help_text: Any) -> None:
        super().__init__(
            label=_("No-data value"), required=False, max_length=200, help_text=help_text
        )

    def clean(self, value: Any) -> float | str | None:
        try:
            values, word = nodata.Stated.parse(super().clean(value))
        except ValueError:
            message = _("Give one or more numbers, such as 0,255, or “declared” or “none”.")
            raise forms.ValidationError(message) from None
        if len(values) == 1 and not word:
            return values[0]
        parts = [word, *(repr(each).removesuffix(".0") for each in values)]
        return ",".join(filter(None, parts)) or None


def reading_fields() -> Fields:
    """What overrides the guesses about a picture's pixels."""

    def choice(label: Any, help_text: Any, *choices: tuple[str, Any]) -> forms.ChoiceField:
        every = [("", _("Automatic")), *choices]
        return forms.ChoiceField(label=label, required=False, choices=every, help_text=help_text)

    return {
        "alpha": choice(
            _("Alpha band"),
            _("Many programs mark a fourth, infrared band as alpha."),
            (examining.TRANSPARENCY, _("It is transparency")),
            (examining.DATA, _("It is data, such as infrared")),
        ),
        "bit_depth": choice(
            _("Bit depth"),
            _("Only for pixels of more than 8 bits."),
            ("8", _("They hold 8-bit colours")),
            ("full", _("They are to be stretched")),
        ),
        "resampling": choice(
            _("Zooming out of a palette"),
            _("Only for pictures with a palette."),
            (examining.NEAREST, _("Keep its colours, as for classes")),
            (examining.AVERAGE, _("Blend them, which keeps thin lines")),
        ),
    }


class TableField(forms.CharField):
    def __init__(self) -> None:
        help_text = _("Of a GeoPackage with several raster tables, the one to publish.")
        super().__init__(label=_("Raster table"), required=False, help_text=help_text)


def table_option(dataset: Dataset) -> Fields:
    """Not once the files are known to hold no GeoPackage."""
    applies = dataset.options.get("table") or not dataset.found
    applies = applies or FORMAT_NAMES["GPKG"] in dataset.facts.format
    return {"table": TableField()} if applies else {}


class GeoreferencingField(forms.ChoiceField):
    def __init__(self) -> None:
        super().__init__(
            label=_("Georeferencing"),
            required=False,
            choices=[
                ("", _("Automatic")),
                (placing.FILE, _("The raster's own, without adjustments")),
                (placing.SIDECAR, _("That of the files beside it")),
            ],
            help_text=_("Only where a raster and its world file, .prj or .aux.xml disagree."),
        )


class SceneTimeField(forms.CharField):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(label=_("Time taken"), required=False, **kwargs)

    def to_python(self, value: Any) -> str:
        text = super().to_python(value)
        try:
            return dates.normalise(text) if text else ""
        except ValueError:
            raise forms.ValidationError(
                _("Give a year, a month, a day or a time, such as 2023-12-01.")
            ) from None

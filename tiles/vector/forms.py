"""The style settings that the admin shows for vector layers."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import orjson
from django import forms
from django.template.loader import render_to_string
from django.utils.safestring import SafeString
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog import options
from catalog.kinds import Fields
from realscene_core.errors import InvalidParameter, excerpt
from tiles.vector import symbols

MAX_WIDTH = 20
MAX_SIZE = 64


class ColourField(forms.CharField):
    """Takes any CSS colour, and gives #rrggbb."""

    def to_python(self, value: Any) -> str:
        text = super().to_python(value) or ""
        try:
            return text and "#" + bytes(symbols.rgb(text)).hex()
        except ValueError:
            message = _("%s is not a colour such as #3a82c4.") % excerpt(text)
            raise forms.ValidationError(message) from None


_SYMBOL_FIELDS: Fields = {
    "fill": ColourField(),
    "stroke": ColourField(),
    "opacity": forms.FloatField(min_value=0, max_value=1),
    "width": forms.FloatField(min_value=0, max_value=MAX_WIDTH),
    "size": forms.FloatField(min_value=1, max_value=MAX_SIZE),
    "visible": forms.BooleanField(required=False),
}


class SymbolsWidget(forms.Widget):
    """A table with a row for each class. Its script posts only what was changed, as one value."""

    def __init__(self, classes: Mapping[str, str]) -> None:
        super().__init__()
        self.classes = classes

    def render(self, name: str, value: Any, attrs: Any = None, renderer: Any = None) -> SafeString:
        rows = [
            {"code": code, "name": label, "default": asdict(symbols.default_symbol(code))}
            for code, label in self.classes.items()
        ]
        context = {
            "name": name,
            "id": (attrs or {}).get("id", ""),
            "value": value if isinstance(value, str) else orjson.dumps(value or {}).decode(),
            "rows": rows,
            "max_width": MAX_WIDTH,
            "max_size": MAX_SIZE,
        }
        return render_to_string("vector/symbols.html", context)


class SymbolsField(forms.Field):
    """By class code, the members of its Symbol that differ from the default.

    Codes that the data lacks are kept, so that a style outlives an update of the data.
    """

    def __init__(self, classes: Mapping[str, str]) -> None:
        widget = SymbolsWidget(classes)
        super().__init__(label=gettext_lazy("Symbols"), required=False, initial={}, widget=widget)

    def to_python(self, value: Any) -> dict[str, Any]:
        try:
            changes = orjson.loads(value or "{}") if isinstance(value, str | None) else value
        except orjson.JSONDecodeError:
            changes = None
        if not isinstance(changes, dict) or not all(isinstance(v, dict) for v in changes.values()):
            example = '{"230101": {"fill": "#e3a587"}}'
            raise forms.ValidationError(_("Give symbols by class, such as %s.") % example)
        return {code: _clean_symbol(code, members) for code, members in changes.items() if members}


def _clean_symbol(code: str, members: dict[str, Any]) -> dict[str, Any]:
    try:
        return options.clean(_SYMBOL_FIELDS, members)
    except InvalidParameter as error:
        raise forms.ValidationError(f"{excerpt(code)}: {error.message}") from None


def drawing_fields(classes: Mapping[str, str]) -> Fields:
    """`classes` holds names by code."""
    return {
        "symbols": SymbolsField(classes),
        "labels": forms.BooleanField(label=gettext_lazy("Label with names"), required=False),
        "label_size": forms.IntegerField(
            label=gettext_lazy("Label size"),
            required=False,
            min_value=8,
            max_value=32,
            help_text=_("In pixels; %d if left empty.") % symbols.LABEL_SIZE,
        ),
    }

"""The options that place a dataset, which every data kind with coordinates shares."""

import re
import unicodedata
from typing import Any

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.kinds import Fields
from catalog.options import CONCEALED, CrsField, SourceFileField
from realscene_core.georeference import Method
from realscene_core.georeference.heights import DATUMS, datum_named

POSITION_VECTOR, COORDINATE_FRAME = "position_vector", "coordinate_frame"
EAST_FIRST, NORTH_FIRST = "east_first", "north_first"
SHIFT_OPTIONS = (
    *("datum_shift", "shift_convention", "plane_shift", "plane_axes"),
    *("control_points", "control_fit"),
)
HEIGHT_OPTIONS = ("height_datum", "geoid")
CONFIDENTIAL_FILES = ("control_points", "geoid")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", re.IGNORECASE)


def numbers_in(value: str) -> list[float]:
    """None at all if any is unreadable."""
    text = unicodedata.normalize("NFKC", value).replace("−", "-").strip(" []()")
    parts = re.split(r"\s*[,;、]\s*|\s+", text)
    return list(map(float, parts)) if all(map(_NUMBER.fullmatch, parts)) else []


class _ParametersField(forms.CharField):
    """Its errors never repeat the value, since they are logged."""

    def __init__(self, **kwargs: Any) -> None:
        kwargs["widget"] = forms.TextInput({"class": "vTextField", "autocomplete": "off"})
        super().__init__(**{"required": False, "max_length": 300, **kwargs})

    def to_python(self, value: Any) -> str:
        is_list = isinstance(value, list)
        return super().to_python(",".join(map(str, value)) if is_list else value) or ""

    def validate(self, value: str) -> None:
        if value.startswith(CONCEALED):
            raise forms.ValidationError(_("Give the parameters themselves, or leave this out."))
        if value and (fault := self.fault(numbers_in(value))):
            raise forms.ValidationError(fault)

    def fault(self, numbers: list[float]) -> str:
        raise NotImplementedError


class DatumShiftField(_ParametersField):
    def fault(self, numbers: list[float]) -> str:
        if len(numbers) not in (3, 7):
            return _("Give three or seven numbers: dx,dy,dz or dx,dy,dz,rx,ry,rz,ppm.")
        limits = (10_000,) * 3 + (600,) * 3 + (2000,)
        if any(abs(number) > limit for number, limit in zip(numbers, limits, strict=False)):
            return _("These are too large for metres, arc seconds and parts per million.")
        # 0.000003 is a rotation in radians or a scale as a ratio, which would quietly vanish.
        if any(numbers[3:6]) and max(map(abs, numbers[3:6])) < 2e-4:
            return _("The rotations look like radians. Give them in arc seconds (× 206264.806).")
        if numbers[6:] and 0 < abs(numbers[6]) < 2e-4:
            return _("The scale looks like a ratio. Give it in parts per million (× 1000000).")
        if numbers[6:] and 0 < abs(numbers[6] - 1) < 1e-4:
            return _("The scale looks like a factor. Give it in parts per million: 1.000002 is 2.")
        return ""


class PlaneShiftField(_ParametersField):
    def fault(self, numbers: list[float]) -> str:
        if len(numbers) != 4:
            return _("Give four numbers: dx,dy,rotation,scale.")
        if max(map(abs, numbers[:2])) > 1e8 or abs(numbers[2]) > 1_296_000 or abs(numbers[3]) > 1e4:
            return _("These are too large for metres, arc seconds and parts per million.")
        if 0 < abs(numbers[3]) < 2e-4:
            return _("The scale looks like a ratio. Give it in parts per million (× 1000000).")
        return ""


class _WordField(forms.ChoiceField):
    """Takes coordinate-frame for coordinate_frame."""

    def __init__(self, label: Any, *choices: tuple[str, Any]) -> None:
        super().__init__(label=label, required=False, choices=choices)

    def to_python(self, value: Any) -> str:
        return re.sub(r"[- ]", "_", (super().to_python(value) or "").strip().lower())


def shift_fields() -> Fields:
    return {
        "datum_shift": DatumShiftField(
            label=gettext_lazy("Datum shift to CGCS2000"),
            help_text=gettext_lazy(
                "dx,dy,dz or dx,dy,dz,rx,ry,rz,scale, in metres, arc seconds and ppm."
            ),
        ),
        "shift_convention": _WordField(
            gettext_lazy("Sign of its rotations"),
            ("", gettext_lazy("Default: position vector")),
            (POSITION_VECTOR, gettext_lazy("Position vector")),
            (COORDINATE_FRAME, gettext_lazy("Coordinate frame (Bursa in most Chinese programs)")),
        ),
        "plane_shift": PlaneShiftField(
            label=gettext_lazy("Plane shift of a local system"),
            help_text=gettext_lazy(
                "dx,dy,rotation,scale, in metres, arc seconds and ppm. It leads into the "
                "projection that is given as the coordinate system."
            ),
        ),
        "plane_axes": _WordField(
            gettext_lazy("Its axes"),
            ("", gettext_lazy("Default: x is east")),
            (EAST_FIRST, gettext_lazy("x is east, and the rotation counter-clockwise")),
            (NORTH_FIRST, gettext_lazy("x is north, and the rotation clockwise")),
        ),
        "control_points": SourceFileField(
            label=gettext_lazy("Control points"),
            help_text=gettext_lazy(
                "In place of parameters: CSV or XLSX, with each point's x and y in the data's "
                "system and in CGCS2000."
            ),
        ),
        "control_fit": _WordField(
            gettext_lazy("Fit to them"),
            ("", gettext_lazy("Automatic")),
            (Method.SEVEN.value, gettext_lazy("Seven parameters")),
            (Method.THREE.value, gettext_lazy("Three parameters")),
            (Method.PLANE.value, gettext_lazy("Four plane parameters")),
        ),
    }


def position_fields() -> Fields:
    fallback = CrsField(
        label=gettext_lazy("Coordinate system where none is stated"),
        help_text=gettext_lazy("For just those files that state none."),
    )
    return {"crs": CrsField(), "fallback_crs": fallback, **shift_fields()}


class HeightDatumField(forms.ChoiceField):
    def __init__(self, takes_any: bool = False, current: Any = None) -> None:
        """With `takes_any`, the name of another datum is kept for the record."""
        choices: list[tuple[str, Any]] = [("", gettext_lazy("Not stated")), *DATUMS.items()]
        if takes_any and current and isinstance(current, str) and current not in DATUMS:
            choices.append((current, current))
        help_text = gettext_lazy(
            "What the heights count from. Terrain and 3D tiles are raised or lowered to the "
            "ellipsoid, so that all layers meet."
        )
        label = gettext_lazy("Height datum")
        super().__init__(label=label, required=False, choices=choices, help_text=help_text)
        self.takes_any = takes_any
        self.error_messages["invalid_choice"] = gettext_lazy(
            "%(value)s is not one of ellipsoid, 1985, egm96 and unknown."
        )

    def to_python(self, value: Any) -> str:
        text = (super().to_python(value) or "").strip()
        return datum_named(text) or text

    def valid_value(self, value: str) -> bool:
        return value in DATUMS or (self.takes_any and len(value) <= 100 and "\0" not in value)


def height_fields(takes_any: bool = False, current: Any = None) -> Fields:
    return {
        "height_datum": HeightDatumField(takes_any, current),
        "geoid": SourceFileField(
            label=gettext_lazy("Geoid grid"),
            help_text=gettext_lazy(
                "The bureau's own, in place of the approximate EGM96: GTX, GeoTIFF, ASCII or "
                "Surfer grid, or a table of longitude, latitude and height anomaly."
            ),
        ),
    }

"""Colour tables (table 74): values with their colours."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy
from numpy.typing import NDArray
from PIL import Image

from realscene_core.errors import InvalidParameter, excerpt
from realscene_core.once import cached_property
from realscene_core.params import Params
from terrain.elevation.cells import Values

MAX_STOPS = 256

Colour = tuple[int, ...]

_NUMBER = r"[-+]?(?:\d{1,9}(?:\.\d{0,20})?|\.\d{1,20})(?:[eE][-+]?\d)?"
_SEPARATOR = re.compile(rf"[;|\r\n]|,(?= ?{_NUMBER} ?:)")
_STOP = re.compile(rf"({_NUMBER})(?: ?[:,] ?| )(.+)", re.ASCII)
_CHANNELS = re.compile(r"\d{1,3}(?:(?: ?, ?| )\d{1,3}){2,3}", re.ASCII)
_HEXADECIMAL = re.compile(r"#((?:[0-9a-fA-F]{2}){3,4})")
_PUNCTUATION = str.maketrans("：，；\t\u3000", ":,;  ", "[]\"'“”")
_MAX_CHARACTERS = 64 * MAX_STOPS
_SHADES = 4096


class Stop(NamedTuple):
    value: float
    colour: Colour
    """Red, green, blue and alpha."""

    def __str__(self) -> str:
        channels = self.colour[:3] if self.colour[3] == 255 else self.colour
        return f"{self.value:.10g}:{','.join(map(str, channels))}"


@dataclass(frozen=True)
class ColourTable:
    stops: tuple[Stop, ...]
    """In rising order. Values beyond the first and the last take their colours."""
    is_stepped: bool = False
    """A colour holds from its value up to the next, instead of blending into it."""

    def paint(self, values: Values) -> Image.Image:
        """An RGBA picture that is clear where a value is NaN."""
        limits = np.array([stop.value for stop in self.stops], np.float32)
        if self.is_stepped:
            indexes = np.searchsorted(limits[1:], values, side="right")
        else:
            scale = (_SHADES - 1) / max(float(limits[-1] - limits[0]), 1e-9)
            shades = (values - limits[0]) * scale + 0.5
            with np.errstate(invalid="ignore"):
                indexes = np.clip(shades, 0, _SHADES - 1, out=shades).astype(np.intp)
        pixels = self._palette.take(indexes, mode="clip")
        pixels[np.isnan(values)] = 0
        return Image.frombuffer("RGBA", values.shape[::-1], pixels, "raw", "RGBA", 0, 1)

    @cached_property
    def _palette(self) -> NDArray[np.uint32]:
        colours = np.array([stop.colour for stop in self.stops])
        if not self.is_stepped:
            limits = [stop.value for stop in self.stops]
            values = np.linspace(limits[0], limits[-1], _SHADES)
            colours = np.stack([np.interp(values, limits, each) for each in colours.T], axis=1)
        return np.rint(colours).astype(np.uint8).view(np.uint32).ravel()


@lru_cache(maxsize=64)
def parse(text: str) -> tuple[Stop, ...]:
    """Read `500:255,0,0` or `500:#ff0000`, with or without alpha. Raises ValueError."""
    too_many = _("a colour table has from 1 to %d entries.") % MAX_STOPS
    if len(text) > _MAX_CHARACTERS:
        raise ValueError(too_many)
    plain = re.sub(" +", " ", text.translate(_PUNCTUATION))
    entries = [entry for part in _SEPARATOR.split(plain) if (entry := part.strip(" ,"))]
    if not 1 <= len(entries) <= MAX_STOPS:
        raise ValueError(too_many)
    stops = sorted(map(_stop, entries))
    for lower, upper in pairwise(stops):
        if lower.value == upper.value:
            raise ValueError(_("the value %g has two colours.") % lower.value)
    return tuple(stops)


def _stop(entry: str) -> Stop:
    channels = []
    if match := _STOP.fullmatch(entry):
        if digits := _HEXADECIMAL.fullmatch(match[2]):
            channels = list(bytes.fromhex(digits[1]))
        elif _CHANNELS.fullmatch(match[2]):
            channels = [int(channel) for channel in re.findall(r"\d+", match[2])]
    if not match or not channels or max(channels) > 255:
        message = _("%s is not a value and a colour such as 500:255,0,0, with channels up to 255.")
        raise ValueError(message % excerpt(entry))
    return Stop(float(match[1]), (*channels, 255)[:4])


def requested_stops(params: Params) -> tuple[Stop, ...] | None:
    given = params.raw("colortable")
    if given is None or given in ([], "[]"):
        return None
    try:
        return parse(_as_text(given))
    except ValueError as error:
        raise InvalidParameter("colortable", str(error)) from None


def _as_text(table: object) -> str:
    return "\n".join(map(str, table)) if isinstance(table, list) else str(table)


class ColourTableField(forms.CharField):
    """Cleans to table 74's list of entries."""

    widget = forms.Textarea(attrs={"rows": 6, "cols": 30})

    def __init__(self, label: Any) -> None:
        help_text = gettext_lazy(
            "One value and colour to a line: 500:255,0,0 or 500:#ff0000. A fourth channel is "
            "opacity. Empty for the default."
        )
        super().__init__(label=label, required=False, help_text=help_text)

    def prepare_value(self, value: Any) -> Any:
        return value and _as_text(value)

    def clean(self, value: Any) -> list[str]:
        text = super().clean(self.prepare_value(value) or "")
        try:
            return [str(stop) for stop in parse(text)] if text else []
        except ValueError as error:
            raise forms.ValidationError(str(error)) from None

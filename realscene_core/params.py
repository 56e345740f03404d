"""Request parameters (§5): names ignore case, and values may be text or JSON."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, overload
from urllib.parse import quote, unquote_to_bytes

import orjson
from django.conf import settings
from django.utils.translation import gettext as _

from realscene_core.errors import BadRequest, InvalidParameter, MissingParameter, excerpt
from realscene_core.times import parse_time

_BOOLEANS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_LARGEST = 2**63 - 1
# Each piece of a body becomes an object that is many times its size.
MAX_TEXT = 20_000
MAX_LIST_TEXT, MAX_ITEMS = 2_000_000, 100_000
MAX_REPEATED = 8000
MAX_VERTICES = 500_000
_BYTES_PER_CONTAINER, _LEAST_CONTAINERS = 16, 2_000_000
_ESCAPED_RUN = re.compile(rb".{1,65536}[^%]{0,2}", re.DOTALL)


def from_wire(raw: bytes) -> str:
    """Decode part of a URL. Older Chinese clients send GBK."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("gb18030", errors="replace")


def parse_query(query: str) -> dict[str, Any]:
    """Split a WSGI query string or form body into values by lower-case name."""
    values = {}
    for pair in query.split("&"):
        name, _equals, value = pair.partition("=")
        if "%" in pair or "+" in pair or not pair.isascii():
            name, value = _unescape(name), _unescape(value)
        values[name.lower()] = value
    return values


def _unescape(text: str) -> str:
    escaped = text.replace("+", " ").encode("latin-1", "replace")
    return from_wire(b"".join(map(unquote_to_bytes, _ESCAPED_RUN.findall(escaped))))


def check_json_size(document: bytes | str) -> None:
    """Refuse, before it is parsed, JSON that would take far more memory than its bytes."""
    encoded = document.encode(errors="replace") if isinstance(document, str) else document
    most = max(settings.MAX_BODY_BYTES // _BYTES_PER_CONTAINER, _LEAST_CONTAINERS)
    if len(encoded) > most and encoded.count(b"[") + encoded.count(b"{") > most:
        message = _(
            "The JSON holds more than %(most)d arrays and objects. "
            "A geometry may have %(vertices)d vertices."
        )
        raise BadRequest(message % {"most": most, "vertices": MAX_VERTICES})


class Params:
    """Typed access to parameters. An empty value counts as absent; a bad one raises a 400."""

    __slots__ = ("values",)

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        self.values: dict[str, Any] = {}
        if values:
            self.update(values)

    def update(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            self.values[name.lower()] = value

    def __contains__(self, name: str) -> bool:
        return self.raw(name) is not None

    def raw(self, name: str) -> Any:
        value = self.values.get(name.lower())
        return None if value == "" else value

    def spelling(self, *names: str) -> str:
        """The first of several names for one parameter that the caller used."""
        return next((name for name in names if name in self), names[0])

    def text(self, name: str, default: str = "", *, longest: int = MAX_TEXT) -> str:
        value = self.values.get(name.lower())
        if value is None:
            return default
        return _as_text(name, value, longest) or default

    def repeatable(self, name: str) -> str:
        """A value to write into URLs, of which one document may hold thousands."""
        is_list = isinstance(self.raw(name), list)
        text = ",".join(self.items(name)) if is_list else self.text(name)
        # Escaped, a character takes at most 12.
        if (
            len(text) * 12 > MAX_REPEATED
            and len(quote(text, ",:", errors="replace")) > MAX_REPEATED
        ):
            raise InvalidParameter(name, _("it is too long to stand in a URL."))
        return text

    def required(self, name: str) -> str:
        value = self.text(name)
        if not value:
            raise MissingParameter(name)
        return value

    def integer(
        self, name: str, default: int | None = None, *, low: int = -_LARGEST, high: int = _LARGEST
    ) -> int:
        """A whole number; required when there is no default."""
        text = self.text(name)
        if not text:
            if default is None:
                raise MissingParameter(name)
            return default
        try:
            value = int(text.removesuffix(".0"))
        except ValueError:
            raise InvalidParameter(name, _("%s is not a whole number.") % excerpt(text)) from None
        if not low <= value <= high:
            raise _out_of_range(name, text, low, high)
        return value

    def number(
        self,
        name: str,
        default: float | None = None,
        *,
        low: float = -math.inf,
        high: float = math.inf,
    ) -> float:
        """A finite number; required when there is no default."""
        if default is not None and name not in self:
            return default
        text = self.required(name)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InvalidParameter(name, _("%s is not a number.") % excerpt(text))
        if not low <= value <= high:
            raise _out_of_range(name, text, low, high)
        return value

    def boolean(self, name: str, default: bool = False) -> bool:
        text = self.text(name)
        if not text:
            return default
        if text.lower() not in _BOOLEANS:
            raise InvalidParameter(name, _("%s is neither true nor false.") % excerpt(text))
        return _BOOLEANS[text.lower()]

    @overload
    def choice(self, name: str, choices: Iterable[str], default: str = ...) -> str: ...
    @overload
    def choice(self, name: str, choices: Iterable[str], default: None) -> str | None: ...
    def choice(self, name: str, choices: Iterable[str], default: str | None = "") -> str | None:
        """One of `choices` in its own spelling; required when no default is given."""
        text = self.text(name)
        if not text:
            if default == "":
                raise MissingParameter(name)
            return default
        choices = list(choices)
        for choice in choices:
            if choice.lower() == text.lower():
                return choice
        raise not_one_of(name, text, choices)

    def items(self, name: str) -> list[str]:
        """A JSON array or a comma list."""
        value = self.raw(name)
        if value is None:
            return []
        if isinstance(value, str) and value.lstrip().startswith("["):
            value = self.json(name)
        if not isinstance(value, list):
            value = _as_text(name, value, MAX_LIST_TEXT).replace("，", ",").split(",", MAX_ITEMS)
        if len(value) > MAX_ITEMS:
            raise InvalidParameter(name, _("it holds more than %d values.") % MAX_ITEMS)
        return [text for item in value if (text := _as_text(name, item))]

    def json(self, name: str) -> Any:
        """An object or array, given as such or as JSON text."""
        value = self.raw(name)
        if not isinstance(value, str):
            return value
        check_json_size(value)
        try:
            return orjson.loads(value)
        except orjson.JSONDecodeError as error:
            raise InvalidParameter(name, _("it is not valid JSON: %s") % error) from None

    def time(self, name: str) -> datetime | None:
        text = self.text(name)
        try:
            return parse_time(text) if text else None
        except ValueError:
            reason = _("%s is not a time such as 2023-12-01 00:00:00.") % excerpt(text)
            raise InvalidParameter(name, reason) from None


def not_one_of(name: str, value: object, choices: Iterable[str]) -> InvalidParameter:
    reason = _("%(value)s is not one of: %(choices)s.")
    return InvalidParameter(name, reason % {"value": excerpt(value), "choices": ", ".join(choices)})


def _as_text(name: str, value: object, longest: int = MAX_TEXT) -> str:
    if isinstance(value, str):
        if len(value) > longest:
            raise InvalidParameter(name, _("it is longer than %d characters.") % longest)
        if "\0" in value:
            raise InvalidParameter(name, _("it holds a NUL character."))
        return value.strip()
    if isinstance(value, int | float):
        return str(value)
    raise InvalidParameter(name, _("a single value is expected."))


def _out_of_range(name: str, text: str, low: float, high: float) -> InvalidParameter:
    reason = _("%(value)s is outside %(low)s to %(high)s.")
    return InvalidParameter(name, reason % {"value": excerpt(text), "low": low, "high": high})

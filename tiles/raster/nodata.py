"""The option `nodata`, and the values that programs write where they have no data."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

DECLARED, NONE = "declared", "none"
WILD = 1e30
"""No measurement is as large, so floats from here on are empty, as NaN is."""
WHOLE_LIMIT = 2**53
"""A whole no-data value past this is changed on its way through rasterio, which holds a float."""

_NINES = (-999_999, -99_999, -9999.9, -9999, -9998, -999.9, -999, 9999, 99_999)
_LIMITS = (-(2**31), 1 - 2**31, -32768, -32767, 32767, 65535, 2**31 - 1, 2**32 - 1)
USUAL_FILLS = (*_NINES, -8888, -7777, 8888, *_LIMITS)


class Stated(NamedTuple):
    values: tuple[float, ...] = ()
    word: str = ""
    """DECLARED or NONE: whether the files' own value counts. With either, nothing is guessed."""

    @classmethod
    def parse(cls, given: object) -> "Stated":
        """Raises ValueError for anything but numbers and one of the words."""
        text = "" if given is None else str(given).lower()
        parts = list(dict.fromkeys(filter(None, re.split(r"[\s,，;；、]+", text))))
        words = [part for part in parts if part in (DECLARED, NONE)]
        values = tuple(float(part) for part in parts if part not in words)
        if len(words) > 1 or not all(map(math.isfinite, values)):
            raise ValueError(text)
        return cls(values, "".join(words))


def fits(value: float, dtype: str) -> bool:
    if np.dtype(dtype).kind == "f":
        return abs(value) <= float(np.finfo(dtype).max)
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def is_far(value: float) -> bool:
    """Whether one band with this no-data value lacks a measurement. Its 0 or 255 is a colour."""
    return value in USUAL_FILLS or not -255 <= value < WILD


def is_wild(values: NDArray[Any]) -> NDArray[np.bool_]:
    return ~(np.abs(values) < WILD)


def is_exactly(values: NDArray[Any], value: float) -> NDArray[np.bool_]:
    if math.isnan(value):
        return np.asarray(np.isnan(values))
    is_whole = values.dtype.kind != "f" and float(value).is_integer()
    with np.errstate(over="ignore"):
        return np.asarray(values == (int(value) if is_whole else value))


def equals(values: NDArray[Any], value: float) -> NDArray[np.bool_]:
    """All wild values are one, since programs round the largest float each in its own way."""
    is_plain = values.dtype.kind != "f" or abs(value) < WILD
    return is_exactly(values, value) if is_plain else is_wild(values)


def listed(values: Iterable[float], separator: str = ", ") -> str:
    """As the option takes them."""
    ordered = sorted(values, key=lambda value: (math.isnan(value), value))
    texts = list(dict.fromkeys(f"{v:.10g}" if abs(v) < WILD else f"{v:.2g}" for v in ordered))
    return separator.join(texts if len(texts) <= 6 else [*texts[:3], "…", *texts[-2:]])

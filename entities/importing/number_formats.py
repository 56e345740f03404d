"""Excel's numbers, where their format says more than their value."""

import re
from functools import lru_cache
from typing import Any

from entities.importing.cells import Text
from entities.importing.values import EXACT_IN_EXCEL

_PIECE = re.compile(r'"([^"]*)"|\\(.)|(\[[^\]]*\]|[_*].)|(.)', re.DOTALL)
_DIGIT = "\0"
_YEARS = 1800, 2200


@lru_cache(maxsize=1024)
def _pattern(number_format: str) -> str:
    """A format of codes, such as 0000 or "G"000-00, with its digits marked; else ""."""
    pattern = ""
    for quoted, escaped, _setting, plain in _PIECE.findall(number_format):
        if plain == ";":
            break
        if plain and plain not in "0#-() " and plain.isascii():
            return ""
        pattern += _DIGIT if plain == "0" else "" if plain == "#" else quoted + escaped + plain
    return pattern.strip() if pattern.count(_DIGIT) > 1 else ""


def shown(value: Any, number_format: str) -> Any:
    """The text of a code or of a year and month, and any other value as it is."""
    if type(value) not in (int, float):
        return value
    is_whole = type(value) is int or value.is_integer()
    if is_whole and value >= 0 and (pattern := _pattern(number_format)):
        head, *rest = pattern.split(_DIGIT)
        digits = f"{int(value):0{len(rest)}}"
        spare = len(digits) - len(rest)
        pairs = zip(digits[spare:], rest, strict=True)
        return Text(head + digits[:spare] + "".join(digit + after for digit, after in pairs))
    if number_format.startswith("0.00") and _YEARS[0] < value < _YEARS[1]:
        return f"{value:.2f}" if round(value, 1) == value and not is_whole else value
    if type(value) is int and abs(value) >= EXACT_IN_EXCEL and len(str(value).strip("-0")) <= 15:
        # Excel has put zeros in place of the further digits.
        return float(value)
    return value

"""Points from columns, in which degrees may be spelled out, packed or spread over three cells."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from django.utils.translation import gettext as _

from entities.importing.tables import Chunk, Table
from realscene_core import angles
from realscene_core.angles import Angle
from realscene_core.crs import Floats
from realscene_core.errors import excerpt

PACKED, DECIMAL = "packed", "decimal"
_OF_AXIS = r"(?:[经纬]度?|东经|北纬|lon|lng|lat|longitude|latitude)?[ _(（]*(?:%s)[)）]?(?:_\d+)?"
_SMALLER_UNITS = [
    re.compile(_OF_AXIS % words, re.IGNORECASE)
    for words in ("分|[′'’]|min|minutes?", '秒|[″"”]|sec|seconds?')
]
_SAYS_DECIMAL = re.compile(r"(?<!六)十进制|小数|decimal|(?:^|[(（])[度°](?:$|[)）])", re.I)
# Decimal degrees pass for packed in so many places by chance about once in ten thousand.
_TELLING_PLACES = 16
# A GPS receiver's DDDMM.mmm, which as DDDMMSS would lie within 2° of the origin.
_DEGREES_AND_MINUTES = 360, 18_000


@dataclass
class Notation:
    """How a table's columns hold their coordinates."""

    is_packed: bool = False
    axes: tuple[str, str] = ("", "")
    """Of the columns x and y, once that is settled. A cell that names the other is a fault."""
    smaller: dict[str, list[str]] = field(default_factory=dict)
    """The columns of minutes and seconds that follow one of whole degrees."""

    def read(self, chunk: Chunk, column: str) -> list[Angle]:
        found = list(map(angles.read, chunk.columns[column]))
        if column not in self.smaller:
            return found
        rest = zip(*(chunk.columns[name] for name in self.smaller[column]), strict=True)
        return [_with_smaller(whole, cells) for whole, cells in zip(found, rest, strict=True)]

    def values(self, chunk: Chunk, mapping: Mapping[str, str]) -> Floats:
        """x, y and any z for each row; NaN where they cannot be read."""
        pairs = zip((mapping["x"], mapping["y"]), self.axes, strict=True)
        columns = [self._values(chunk, column, axis) for column, axis in pairs]
        if "z" in mapping:
            columns.append(list(map(angles.degrees, chunk.columns[mapping["z"]])))
        return np.array(columns, float).T

    def _values(self, chunk: Chunk, column: str, axis: str) -> list[float]:
        cells = chunk.columns[column]
        if not self.is_packed and column not in self.smaller and set(map(type, cells)) == {float}:
            return cells
        return [self._value(angle, axis) for angle in self.read(chunk, column)]

    def _value(self, angle: Angle, axis: str) -> float:
        if axis and angle.axis not in ("", axis):
            return math.nan
        return angles.unpacked(angle.value) if self.is_packed and angle.is_plain else angle.value

    def fault(self, chunk: Chunk, mapping: Mapping[str, str], index: int) -> str:
        """Why a row's cells give no point; "" if one is merely empty."""
        for column, axis in zip((mapping["x"], mapping["y"]), self.axes, strict=True):
            own = [column, *self.smaller.get(column, ())]
            row = Chunk([0], {name: [chunk.columns[name][index]] for name in own}, {})
            [angle] = self.read(row, column)
            text = " ".join(str(cell) for [cell] in row.columns.values() if cell is not None)
            names = {"column": column, "value": excerpt(text)}
            if axis and angle.axis not in ("", axis):
                return _("%(column)s: %(value)s names a hemisphere of the other axis.") % names
            if re.search(r"\d", text) and math.isnan(self._value(angle, axis)):
                message = _(
                    "%(column)s: %(value)s cannot be read as a number, or as degrees with minutes "
                    "and seconds below 60."
                )
                return message % names
        return ""

    def names_north_first(self, chunk: Chunk, mapping: Mapping[str, str]) -> bool:
        """Whether most rows say so by their hemispheres."""
        pairs = zip(*(self.read(chunk, mapping[role]) for role in "xy"), strict=True)
        said = sum((x.axis, y.axis) == (angles.NORTH, angles.EAST) for x, y in pairs)
        return said * 2 > len(chunk.rows)


def _with_smaller(whole: Angle, cells: tuple[object, ...]) -> Angle:
    texts = ("0" if cell is None else str(cell).rstrip("分秒′″'\"") for cell in cells)
    minutes, seconds, *_none = [*map(angles.degrees, texts), 0.0]
    return Angle(angles.joined(whole.value, minutes, seconds), whole.axis, False)


def _smaller(table: Table, column: str) -> list[str]:
    names, found = list(table.head.columns), []
    for name, unit in zip(names[names.index(column) + 1 :], _SMALLER_UNITS, strict=False):
        if not any(map(unit.fullmatch, [name, *table.notes.get(name, ())])):
            break
        found.append(name)
    return found


def notation_of(table: Table, mapping: Mapping[str, str], choice: str) -> tuple[Notation, str]:
    """For columns that may hold degrees, with what the user is to be told of it."""
    columns = mapping["x"], mapping["y"]
    smaller = {column: _smaller(table, column) for column in columns}
    notation = Notation(choice == PACKED, smaller=smaller if all(smaller.values()) else {})
    rows = list(zip(*(notation.read(table.head, column) for column in columns), strict=True))
    rows = [row for row in rows if all(math.isfinite(angle.value) for angle in row)]
    plain = [(x.value, y.value) for x, y in rows if x.is_plain and y.is_plain and x.value]
    if choice or not plain:
        return notation, ""
    failing = sum(math.isnan(angles.unpacked(x) + angles.unpacked(y)) for x, y in plain)
    said = [*columns, *(note for column in columns for note in table.notes.get(column, ()))]
    said += [] if any(map(_SAYS_DECIMAL.search, said)) else [table.caption]
    if not any(map(angles.says_packed, said)):
        message = _(
            "The coordinates are read as decimal degrees, but their digits look like degrees, "
            "minutes and seconds (114.1749 for 114°17′49″), which would lie up to 40 km away. "
            "Give --option angles=packed if they are, or angles=decimal if not."
        )
        return notation, message if failing <= len(plain) / 100 and _is_telling(plain) else ""
    low, high = _DEGREES_AND_MINUTES
    # A few slips of the pen are reported, whereas most decimal degrees fail.
    is_possible = failing < len(plain) and failing <= 1 + len(plain) / 4
    # Among cells that are spelled out, the heading speaks of those.
    if is_possible and len(plain) * 2 >= len(rows) and not low < np.median(np.abs(plain)) < high:
        notation.is_packed = True
        return notation, _(
            "As the headings say, numbers are read as degrees, minutes and seconds (114.1749 as "
            "114°17′49″). --option angles=decimal reads them as decimal degrees."
        )
    return notation, _(
        "The headings say degrees, minutes and seconds, but the plain numbers do not fit that, "
        "and are read as decimal degrees. --option angles=packed reads 114.1749 as 114°17′49″."
    )


def _is_telling(points: list[tuple[float, float]]) -> bool:
    """Neighbours share their digits, so each step of ten seconds counts once."""
    steps = {int(abs(value) * 1000 + 1e-6) for point in points for value in point if value < 360}
    tens = [step % 10 for step in steps if 0 < step % 10 < 6]
    return len(tens) >= _TELLING_PLACES and len(set(tens)) > 2

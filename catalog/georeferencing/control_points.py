"""Read pairs of control points: where each lies in the data's system, and in CGCS2000."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from django.utils.translation import gettext as _

from catalog.georeferencing.rows import Row, sheets_of
from realscene_core import angles, labels
from realscene_core.crs import METRES_PER_DEGREE, Floats
from realscene_core.errors import DataError, excerpt
from realscene_core.text import storable

MOST_POINTS = 5000
_NAME = re.compile(r"点号|点名|名称|序号|编号|等级|^(no|id|name|point|pt|station|#)\b|\b(id|name)$")
_OTHER = re.compile(
    r"高程|大地高|正常高|残差|误差|差值|较差|备注|日期|[δ△]|height|elev|resid|remark|date"
    r"|(?<![a-z])([hz]|[dv][xyhen])(?![a-z])"
)
_TOTAL = re.compile(r"(合 *计|总 *计|小 *计|平均值?|total|sum|mean|average):?", re.IGNORECASE)
_TARGET = (r"目标|转换后|新|target|dest|dst|(?<![a-z])(to|new)(?![a-z])", r"cgcs|国家|wgs", r"2000")
_SOURCE = (
    r"源|原|旧|转换前|待转|地方|独立|城市|local|source|src|(?<![a-z])(from|old)(?![a-z])|80|54"
)
# Pairs that lie further apart than any two datums cannot be mistaken for each other.
_ALIKE_METRES = 2000


@dataclass
class Pairs:
    names: list[str]
    sources: Floats = field(repr=False)
    targets: Floats = field(repr=False)
    """Both are east first."""
    warnings: list[str] = field(default_factory=list)
    is_north_first: bool = False
    """How the file gave the sources."""
    datum: str = ""
    """The old datum that the sources' headings name, if any."""

    def to_json(self) -> dict[str, Any]:
        points = np.hstack([self.sources, self.targets]).tolist()
        how = {"is_north_first": self.is_north_first, "datum": self.datum}
        return {"names": self.names, "points": points, **how}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Pairs":
        points = np.array(stored["points"])
        how = stored["is_north_first"], stored["datum"]
        return cls(stored["names"], points[:, :2], points[:, 2:], [], *how)


def is_degrees(points: Floats) -> bool:
    return bool((np.abs(np.median(points, axis=0)) <= 180).all())


def read(file: Path) -> Pairs:
    """From the first sheet that has such pairs."""
    for sheet in sheets_of(file):
        if pairs := _pairs(sheet, file.name):
            return pairs
    message = _(
        "%s holds no control points. Each row needs four coordinates: x and y in the data's "
        "system, and then x and y in CGCS2000. A name may come first."
    )
    raise DataError(message % file.name)


def _text(cell: Any) -> str:
    cell = int(cell) if isinstance(cell, float) and cell.is_integer() else cell
    return "" if cell is None else unicodedata.normalize("NFKC", storable(cell)).strip()


def _pairs(sheet: Iterable[Row], name: str) -> Pairs | None:
    filled = (
        (number, cells)
        for number, cells in sheet
        if (start := next(filter(None, map(_text, cells)), "")) and not _TOTAL.fullmatch(start)
    )
    rows = [(n, [*map(_text, cells[:64])], cells) for n, cells in islice(filled, MOST_POINTS + 50)]
    if not rows:
        return None
    width = max(len(texts) for _number, texts, _cells in rows)
    values = np.full((len(rows), width), np.nan)
    for row, (_number, texts, cells) in zip(values, rows, strict=True):
        row[: len(texts)] = [angles.degrees(cell) for cell in cells[: len(texts)]]
        texts += [""] * (width - len(texts))
    is_point = np.isfinite(values).sum(axis=1) >= 4
    if not is_point.any():
        return None
    first = int(is_point.argmax())
    headings = _headings([texts for _number, texts, _cells in rows[:first]], width)
    columns = _coordinate_columns(values[is_point], headings, name)
    points = values[first:, columns]
    for axis, column in enumerate(columns):
        if angles.says_packed(headings[column]):
            found = (angles.read(texts[column]) for _n, texts, _c in rows[first:])
            points[:, axis] = [angles.unpacked(a.value) if a.is_plain else a.value for a in found]
    is_whole = np.isfinite(points).all(axis=1)
    if not is_whole.any():
        return None
    if is_whole.sum() > MOST_POINTS:
        message = _("%(name)s has more than %(most)d control points.")
        raise DataError(message % {"name": name, "most": MOST_POINTS})
    label = _name_column(headings, min(columns), [texts for _n, texts, _c in rows[first:]])
    names = [
        (texts[label][:40] if label is not None else "") or _("row %d") % number
        for number, texts, _cells in rows[first:]
    ]
    pairs = _oriented([names[at] for at in np.flatnonzero(is_whole)], points[is_whole])
    _judge_headings(pairs, [headings[at] or str(at + 1) for at in columns], name)
    if len(broken := np.flatnonzero(~is_whole & np.isfinite(points).any(axis=1))):
        message = _("Control points without four readable coordinates are left out: %s.")
        pairs.warnings.append(message % ", ".join(names[at] for at in broken[:10]))
    return pairs


def _judge_headings(pairs: Pairs, headings: list[str], name: str) -> None:
    """A fit is just as good with the wrong datum, or the wrong way round."""
    ends = {"source": ", ".join(headings[:2]), "target": ", ".join(headings[2:]), "name": name}
    source, target = (labels.named(headings[at]) or labels.named(headings[at + 1]) for at in (0, 2))
    if target in (*labels.OLD, *labels.DISPLACED):
        message = _("The control points of %(name)s lead to %(target)s, which is not CGCS2000.")
        raise DataError(message % ends)
    pairs.datum = source if source in labels.OLD else ""
    apart = np.abs(np.median(pairs.sources - pairs.targets, axis=0))
    apart *= METRES_PER_DEGREE if is_degrees(pairs.sources) else 1
    apart[0] = abs(apart[0] - round(apart[0], -6))
    scores = [*map(_likeness_to_target, headings)]
    if sum(scores[:2]) == sum(scores[2:]) and apart.max() < _ALIKE_METRES:
        message = _(
            "In %(name)s, the columns %(source)s are taken for the data's system, and %(target)s "
            "for CGCS2000. If it is the other way round, head them “target” and “source”."
        )
        pairs.warnings.append(message % ends)


def _headings(above: list[list[str]], width: int) -> list[str]:
    """Of up to three rows, in which a heading over several columns stands in the first."""
    rows = [row for row in above[-3:] if sum(map(bool, row)) > 1]
    widest = max(range(len(rows)), key=lambda at: sum(map(bool, rows[at])), default=0)
    headings = [""] * width
    for at, row in enumerate(rows):
        spread = ""
        for column, text in enumerate(row):
            spread = text if text or at >= widest else spread
            headings[column] = f"{headings[column]} {spread.lower().replace('_', ' ')}".strip()
    return headings


def _coordinate_columns(values: Floats, headings: list[str], name: str) -> list[int]:
    """The two of the sources, and then the two of the targets."""
    columns = [
        int(at)
        for at in np.flatnonzero(np.isfinite(values).mean(axis=0) > 0.5)
        if not (_NAME.search(headings[at]) or _OTHER.search(headings[at]))
    ]
    if not any(headings):
        # A number may come first, and a height after each pair.
        columns = columns[len(columns) % 2 :]
        columns = [columns[at] for at in (0, 1, 3, 4)] if len(columns) == 6 else columns
    elif len(columns) == 5 and (values[:, columns[0]] % 1 == 0).all():
        columns = columns[1:]
    if len(columns) != 4:
        message = _(
            "%(name)s has %(count)d columns of coordinates (%(columns)s), and needs four: x and y "
            "in the data's system, and then x and y in CGCS2000."
        )
        found = excerpt(", ".join(headings[at] or str(at + 1) for at in columns), 200)
        raise DataError(message % {"name": name, "count": len(columns), "columns": found})
    scores = [_likeness_to_target(headings[at]) for at in columns]
    if scores[0] == scores[2] != scores[1] == scores[3]:
        columns, scores = ([each[at] for at in (0, 2, 1, 3)] for each in (columns, scores))
    return columns[2:] + columns[:2] if sum(scores[:2]) > sum(scores[2:]) else columns


def _likeness_to_target(heading: str) -> int:
    """A city's own system may be called 2000 too."""
    signs = (
        weight for weight, form in zip((4, 2, 1), _TARGET, strict=True) if re.search(form, heading)
    )
    return sum(signs) - 4 * bool(re.search(_SOURCE, heading))


def _name_column(headings: list[str], before: int, rows: Sequence[list[str]]) -> int | None:
    named = [at for at, text in enumerate(headings) if _NAME.search(text) and "等级" not in text]
    named.sort(key=lambda at: "序号" in headings[at])
    return next((at for at in (*named, *range(before)) if rows[0][at]), None)


def _is_north_first(points: Floats) -> bool | None:
    """By what longitudes, northings and eastings are in China; None if that does not tell."""

    def is_so(north: float, east: float) -> bool:
        is_projected = 1e6 < north < 6.1e6 and (1e5 < east < 1e6 or 13e6 < east < 46e6)
        return is_projected or 0 < north < 60 < east <= 180

    one, other = np.median(points, axis=0)
    return True if is_so(one, other) else False if is_so(other, one) else None


def _oriented(names: list[str], points: Floats) -> Pairs:
    """Surveyors write north first. No shift mirrors, so the targets tell the sources' order."""
    sources, targets = points[:, :2], points[:, 2:]
    is_turned = bool(_is_north_first(targets))
    targets = targets[:, ::-1] if is_turned else targets
    is_north_first = _is_north_first(sources)
    if is_north_first is None:
        one, other = (each - each.mean(axis=0) for each in (sources, targets))
        spread = np.linalg.svd(one, compute_uv=False)
        is_spread = len(one) > 2 and spread[1] > spread[0] / 1000
        is_north_first = (
            math.copysign(1, np.linalg.det(one.T @ other)) < 0 if is_spread else is_turned
        )
    return Pairs(
        names, sources[:, ::-1] if is_north_first else sources, targets, [], is_north_first
    )

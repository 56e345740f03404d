"""Join sheets into products by where they lie, from the deepest folders upwards.

Sheets side by side are one product, whatever their folders. Two sets that cover the same ground
are two editions, and stay apart.
"""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import shapely
from django.utils.translation import gettext as _
from pyproj.exceptions import ProjError

from catalog.survey import names
from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.once import cached_property

Box = tuple[float, float, float, float]

_SAME_GROUND, _SOME_GROUND = 0.6, 0.15
_SAME_RESOLUTION = 1.25
_NEAR_DEGREES, _SERIES_DEGREES = 0.5, 5
_MOST_EDITIONS = 12
_SAMPLED, _COMPARED, _BATCH = 20, 3, 2000
# Sheets with no coordinate system get boxes of about the scale of degrees, but off the earth.
_OFF_EARTH, _METRES_IN_A_DEGREE = 10_000, 111_000


@dataclass(eq=False, slots=True)
class Sheet:
    file: Path
    name: str
    """Its path in the selection."""
    box: Box | None = None
    """In its own coordinates, until `locate` has turned it into degrees."""
    resolution: float = 0
    """In its own units, and then in metres. 0 for data that has none."""
    crs: str = ""
    is_dated: bool = False
    """Its name has a day, so others on the same ground make a time series with it."""
    extras: list[Path] = field(default_factory=list)
    """The other files that belong to it."""


S = TypeVar("S", bound=Sheet)


def locate(sheets: Sequence[Sheet]) -> None:
    by_system = defaultdict(list)
    for sheet in sheets:
        if sheet.box:
            by_system[sheet.crs].append(sheet)
    for crs, members in by_system.items():
        boxes = np.array([sheet.box for sheet in members], float)
        try:
            located, unit = _in_degrees(boxes, crs)
        except ProjError:
            located, unit = _in_degrees(boxes, "")
        for sheet, box in zip(members, located.tolist(), strict=True):
            sheet.box = tuple(box) if all(map(math.isfinite, box)) else None
            sheet.resolution *= unit
    if placed := [sheet for sheet in sheets if sheet.box and sheet.crs and sheet.box[0] < 1000]:
        boxes = antimeridian.gathered([sheet.box for sheet in placed])
        for sheet, box in zip(placed, boxes.tolist(), strict=True):
            sheet.box = tuple(box)


def _in_degrees(boxes: systems.Floats, crs: str) -> tuple[systems.Floats, float]:
    if not crs:
        unit = _METRES_IN_A_DEGREE if np.abs(boxes).max() <= 360 else 1
        return boxes * unit / _METRES_IN_A_DEGREE + _OFF_EARTH, unit
    corners = boxes[:, [0, 0, 2, 2]].ravel(), boxes[:, [1, 3, 1, 3]].ravel()
    x, y = (each.reshape(-1, 4) for each in systems.transform(crs, systems.CGCS2000, *corners))
    if not antimeridian.period(crs):
        # A sheet in a projection is far narrower than a hemisphere, unless it maps the world.
        eastern = np.where(x < 0, x + 360, x)
        is_sheet = (boxes[:, 2] - boxes[:, 0]) * systems.metres_per_unit(crs) < 1e7
        crosses = is_sheet & (x.max(axis=1) > 90) & (x.min(axis=1) < -90)
        x = np.where(crosses[:, None], eastern, x)
    located = np.column_stack([x.min(axis=1), y.min(axis=1), x.max(axis=1), y.max(axis=1)])
    return located, systems.metres_per_unit(crs)


def on_same_ground(
    first: Sequence[Box], second: Sequence[Box], least: float = _SAME_GROUND
) -> list[tuple[int, int]]:
    """The pairs of indexes whose boxes have at least this share of the smaller one in common."""
    if not first or not second:
        return []
    ones, others, pairs = np.array(first), np.array(second), []
    tree = shapely.STRtree(_cores(others))
    for start in range(0, len(ones), _BATCH):
        found = tree.query(_cores(ones[start : start + _BATCH])) + np.array([[start], [0]])
        a, b = ones[found[0]], others[found[1]]
        common = (np.minimum(a[:, 2:], b[:, 2:]) - np.maximum(a[:, :2], b[:, :2])).prod(axis=1)
        smaller = np.minimum(*((each[:, 2:] - each[:, :2]).prod(axis=1) for each in (a, b)))
        pairs += [(i, j) for i, j in found.T[common > least * smaller].tolist()]
    return pairs


def common_part(a: Box, b: Box) -> Box:
    return max(a[0], b[0]), max(a[1], b[1]), min(a[2], b[2]), min(a[3], b[3])


def _area(box: Box) -> float:
    return max(box[2] - box[0], 0) * max(box[3] - box[1], 0)


def _cores(boxes: systems.Floats) -> Any:
    """Diagonals, a little short, so that a sheet's neighbours are not found by their edges."""
    margin = (boxes[:, 2:] - boxes[:, :2]) / 100
    return shapely.linestrings(np.stack([boxes[:, :2] + margin, boxes[:, 2:] - margin], axis=1))


class Product(Generic[S]):
    __slots__ = ("box", "edition", "pattern", "places", "resolution", "sheets")

    def __init__(self, sheets: list[S], pattern: str) -> None:
        self.sheets, self.pattern = sheets, pattern
        self.places = {sheet.box: sheet for sheet in sheets if sheet.box}
        self.box = union(list(self.places))
        self.resolution = sheets[0].resolution
        self.edition = 0
        """Products of one edition can be shown together without one hiding another."""

    @property
    def files(self) -> list[Path]:
        return [file for sheet in self.sheets for file in (sheet.file, *sheet.extras)]

    @property
    def main_files(self) -> list[Path]:
        return [sheet.file for sheet in self.sheets]

    @property
    def sample(self) -> list[Path]:
        """The files of the outermost sheets, of each coordinate system, and of a few more."""
        placed = [sheet for sheet in self.sheets if sheet.box]
        if len(placed) <= 2 * _SAMPLED:
            return []
        boxes = np.array([sheet.box for sheet in placed])
        outermost = [*boxes[:, :2].argmin(axis=0), *boxes[:, 2:].argmax(axis=0)]
        chosen = {placed[at] for at in outermost} | set(placed[:: len(placed) // _SAMPLED])
        chosen |= set({(sheet.crs, not sheet.box): sheet for sheet in self.sheets}.values())
        sheets = (sheet for sheet in self.sheets if sheet in chosen)
        return [file for sheet in sheets for file in (sheet.file, *sheet.extras)]

    @property
    def doubles(self) -> list[str]:
        """A warning about sheets that others of the product hide."""
        seen: dict[Box, Sheet] = {}
        pairs = [
            (first, sheet)
            for sheet in self.sheets
            if sheet.box and not sheet.is_dated
            if (first := seen.setdefault(sheet.box, sheet)) is not sheet
        ]
        if not pairs:
            return []
        message = _("%(count)d sheets lie just where others do, such as %(one)s and %(other)s.")
        return [message % {"count": len(pairs), "one": pairs[0][0].name, "other": pairs[0][1].name}]

    def add(self, other: "Product[S]") -> None:
        self.sheets += other.sheets
        self.places |= other.places
        self.box = union([box for box in (self.box, other.box) if box])


def union(boxes: Sequence[Box]) -> Box | None:
    if not boxes:
        return None
    wests, souths, easts, norths = zip(*boxes, strict=True)
    return min(wests), min(souths), max(easts), max(norths)


def products(
    sheets: Sequence[S], may_overlap: bool = True, differ: Callable[[S, S], bool] | None = None
) -> list[Product[S]]:
    """Of located sheets that are alike, largest first.

    `may_overlap` lets those of one folder and one pattern of names lie on each other. `differ`
    says whether two that overlap show different things there; then less overlap keeps them apart.
    """
    joiner: _Joiner[S] = _Joiner(sheets, differ)
    series: dict[tuple[str, str, Hashable], list[S]] = defaultdict(list)
    uses: dict[Hashable, int] = defaultdict(int)
    for sheet in sheets:
        step = round(math.log(sheet.resolution, 1.1)) if sheet.resolution > 0 else None
        folder, pattern = os.path.dirname(sheet.name), names.pattern(sheet.name)
        if not may_overlap and sheet.box:
            uses[folder, pattern, sheet.box] += 1
        turn = uses.get((folder, pattern, sheet.box), 1)
        series[folder, pattern, (step, min(turn, _MOST_EDITIONS + 1))].append(sheet)
    levels: dict[int, dict[str, list[Product[S]]]] = defaultdict(lambda: defaultdict(list))
    for (folder, pattern, _rest), members in series.items():
        levels[folder.count("/") + bool(folder)][folder].append(Product(members, pattern))
    for depth in range(max(levels, default=0), 0, -1):
        for folder, found in levels.pop(depth, {}).items():
            levels[depth - 1][os.path.dirname(folder)] += joiner.joined(found)
    found = sorted(joiner.joined(levels[0][""]), key=lambda product: -len(product.sheets))
    order = {sheet: at for at, sheet in enumerate(sheets)}
    for at, product in enumerate(found):
        product.sheets.sort(key=order.__getitem__)
        taken = {other.edition for other in found[:at] if joiner.are_rivals(other, product)}
        product.edition = min(set(range(len(taken) + 1)) - taken)
    return found


class _Joiner(Generic[S]):
    def __init__(self, sheets: Sequence[S], differ: Callable[[S, S], bool] | None) -> None:
        self.differ = differ and cache(differ)
        self.sheets = sheets

    @cached_property
    def overlaps(self) -> dict[Box, list[Box]]:
        """One series in one folder never needs them."""
        places = list({sheet.box: None for sheet in self.sheets if sheet.box})
        found = defaultdict(list)
        for one, other in on_same_ground(places, places, _SOME_GROUND):
            if one != other:
                found[places[one]].append(places[other])
        return found

    def joined(self, found: list[Product[S]]) -> list[Product[S]]:
        """Like names first, so that the sheets of two editions are not mixed up."""
        if len(found) < 2:
            return found
        by_pattern = defaultdict(list)
        for product in found:
            by_pattern[product.pattern].append(product)
        found = [each for alike in by_pattern.values() for each in self._gathered(alike, True)]
        found.sort(key=lambda product: (-len(product.sheets), product.box or ()))
        while len(fewer := self._gathered(found, False)) < len(found):
            found = fewer
        return found

    def _gathered(
        self, found: list[Product[S]], is_series: bool, is_stack: bool = False
    ) -> list[Product[S]]:
        kept: list[Product[S]] = []
        for at, product in enumerate(found):
            may_hide, editions = is_stack or (is_series and product.sheets[0].is_dated), 1
            for other in (each for each in kept if _are_near(each, product)):
                if may_hide or not self.hides(other, product):
                    other.add(product)
                    break
                editions += 1
            else:
                kept.append(product)
            if is_series and editions > _MOST_EDITIONS:
                # So many of like names on one spot are scenes, not editions.
                return self._gathered([*kept, *found[at + 1 :]], False, is_stack=True)
        return kept

    def hides(self, one: Product[S], other: Product[S]) -> bool:
        """Whether much of the one with fewer sheets lies on the other."""
        if not one.box or not other.box or _gap(one.box, other.box) > 0:
            return False
        few, many = sorted((one.places, other.places), key=len)
        is_other_year = names.years(one.pattern) != names.years(other.pattern)
        hidden, pairs = 0.0, []
        for place, sheet in few.items():
            near = [each for each in (place, *self.overlaps.get(place, ())) if each in many]
            shares = [_share(place, each) for each in near]
            if self.differ or is_other_year:
                hidden += min(sum(shares), 1)
            else:
                hidden += max(shares, default=0) > _SAME_GROUND
            pairs += [(sheet, many[each]) for each in near[:1]]
        if hidden <= len(few) * (0.05 if is_other_year else 0.25 if self.differ else 0.5):
            return False
        compared = pairs[:: len(pairs) // _COMPARED + 1]
        return is_other_year or not self.differ or any(self.differ(*pair) for pair in compared)

    def are_rivals(self, one: Product[S], other: Product[S]) -> bool:
        """A finer inset in part of a coarse product is no rival of it."""
        if not self.hides(one, other):
            return False
        fine, coarse = sorted((one, other), key=lambda product: product.resolution)
        areas = [sum(map(_area, product.places)) for product in (fine, coarse)]
        return _are_as_fine(one, other) or areas[0] >= areas[1] / 2


def _share(one: Box, other: Box) -> float:
    return _area(common_part(one, other)) / (min(_area(one), _area(other)) or math.inf)


def _are_as_fine(one: Product[S], other: Product[S]) -> bool:
    fine, coarse = sorted((one.resolution, other.resolution))
    return coarse <= fine * _SAME_RESOLUTION


def _are_near(one: Product[S], other: Product[S]) -> bool:
    a, b = one.box, other.box
    is_series = one.pattern == other.pattern and "#" in one.pattern
    if not a or not b:
        return is_series
    if not _are_as_fine(one, other):
        return False
    if (a[0] > 1000) != (b[0] > 1000):
        return is_series
    return _gap(a, b) <= (_SERIES_DEGREES if is_series else _NEAR_DEGREES)


def _gap(a: Box, b: Box) -> float:
    return max(a[0] - b[2], b[0] - a[2], a[1] - b[3], b[1] - a[3])

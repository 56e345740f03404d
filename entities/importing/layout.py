"""Tell a sheet's header, which may have several rows, from its titles, totals and remarks."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import dropwhile
from typing import Any, NamedTuple

from django.utils.translation import gettext as _

from entities.importing import roles
from entities.importing.tables import column_names
from realscene_core import angles
from realscene_core.errors import excerpt

Line = tuple[int, Sequence[Any]]
_MOST_HEADER_ROWS = 6
_UNIT = re.compile(
    r"[(（\[].{1,8}[)）\]]|[-—/°′″'\"%]|k?m[2²]?|[度分秒米亩]|平方米|平方公里|公顷|万?元|单位[:：]?"
)
_WORD = re.compile(r"(?:19|20)\d\d|.*[^\d\s.,:/+-].*", re.DOTALL)
_TOTAL = re.compile(
    r"\s*(?:[合总小共累]\s*计|汇\s*总|((?:sub|grand )?total|sum|.{1,12}[合总小]计))\s*[:：]?\s*",
    re.I,
)
_COLUMN_LETTERS = {*"甲乙丙丁", "栏次", "栏号", "栏目", "列号"}
_REMARK = re.compile(r"\s*[\u4e00-\u9fff][\u4e00-\u9fff\d （）()]{0,11}[:：]")


class Merge(NamedTuple):
    """Rows are numbered as the lines are, and columns from 0. Both ends belong to it."""

    top: int
    bottom: int
    left: int
    right: int


class Aside(tuple[Any, ...]):
    """Stands for the cells of a row that holds no data."""

    reason = ""


@dataclass
class Header:
    lines: list[Line]
    """With any row of units."""
    names: list[str]
    caption: str
    notes: dict[str, list[str]] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    unnamed: set[str] = field(default_factory=set)
    is_guess: bool = False
    """Whether it has several rows, of which nothing but their gaps tells."""


def is_filled(cell: Any) -> bool:
    return cell is not None and bool(str(cell).strip())


def _filled(cells: Sequence[Any]) -> set[int]:
    return {at for at, cell in enumerate(cells) if is_filled(cell)}


def _are_units(cells: Sequence[Any]) -> bool:
    texts = (str(cells[at]).strip() for at in _filled(cells))
    return all(_UNIT.fullmatch(t) or (len(t) < 20 and angles.says_packed(t)) for t in texts)


def header_of(top: list[Line], merges: Sequence[Merge], stated: range | None) -> Header | None:
    """`top` is the first lines that are not empty, and `stated` the numbers that the user gave."""
    merges = [merge for merge in merges if top and merge.top <= top[-1][0]]
    if stated:
        block = [at for at, (number, _cells) in enumerate(top) if number in stated]
    else:
        block = _block(top, merges) if top else []
    if not block:
        return None
    if block[1:] and _are_units(top[block[-1]][1]):
        block.pop()
    lines, following = top[block[0] : block[-1] + 1], top[block[-1] + 1 : block[-1] + 2]
    units = [line for line in following if _are_units(line[1])]
    header = _named(lines, [cells for _number, cells in top[: block[0]]], units, merges)
    is_merged = any(lines[0][0] <= merge.top <= lines[-1][0] for merge in merges)
    header.is_guess = len(lines) > 1 and not (stated or is_merged)
    return header


def _likeliest(rows: list[Sequence[Any]]) -> int:
    """The first row that is about as wide as the table, or that names roles."""
    widths = [len(_filled(cells)) for cells in rows]
    known = [sum(roles.is_known(str(cell)) for cell in cells if cell) for cells in rows]
    if max(known) > 1:
        return next(at for at, count in enumerate(known) if count > 1)
    return next(at for at, width in enumerate(widths) if width > max(widths) / 2)


def _block(top: list[Line], merges: Sequence[Merge]) -> list[int]:
    def are_one(upper: int) -> bool:
        (high, above), (low, below) = top[upper : upper + 2]
        tall = (m for m in merges if m.bottom - m.top < _MOST_HEADER_ROWS)
        return any(m.top <= high and low <= m.bottom for m in tall) or _divides(above, below)

    first = last = _likeliest([cells for _number, cells in top])
    while first and last - first < _MOST_HEADER_ROWS and are_one(first - 1):
        first -= 1
    while last + 1 < len(top) and last - first < _MOST_HEADER_ROWS and are_one(last):
        last += 1
    return list(range(first, last + 1))


def _divides(upper: Sequence[Any], lower: Sequence[Any]) -> bool:
    """Whether the lower row holds words only under headings that span several columns."""
    above, below = _filled(upper), _filled(lower)
    spanned = {at for at in below if at not in above or (at + 1 in below and at + 1 not in above)}
    are_words = all(_WORD.fullmatch(str(lower[at]).strip()) for at in below)
    is_title = any(_REMARK.match(str(upper[at])) for at in above)
    return spanned == below and are_words and bool(above - below and above & below) and not is_title


def _spread(lines: list[Line], merges: Sequence[Merge], width: int) -> list[list[str]]:
    """For each column, its headings from the top down."""
    paths: list[list[str]] = [[] for _at in range(width)]
    for index, (number, cells) in enumerate(lines):
        lower = set().union(*(_filled(each) for _number, each in lines[index + 1 :]))
        across = [range(m.left + 1, m.right + 1) for m in merges if m.top == number]
        text, uppers = "", list(map(tuple, paths))
        for at in range(width):
            is_spanned = {at - 1, at} <= lower and uppers[at - 1] == uppers[at]
            if at < len(cells) and is_filled(cells[at]):
                text = str(cells[at]).strip()
            elif not (is_spanned or any(at in each for each in across)):
                text = ""
            if text and text not in paths[at][-1:]:
                paths[at].append(text)
    return paths


def _name(path: list[str], is_repeated: bool, unit: Any) -> str:
    """The lowest heading, with more where it does not tell the column by itself."""
    own = path[-1]
    if any(map(roles.is_axis, path[-2:])):
        return own
    if path[1:] and _UNIT.fullmatch(own):
        path, unit = path[:-1], own
    elif not (is_repeated or own.isdecimal()):
        return own
    return "_".join(path) + (f"({str(unit).strip('()（）')})" if is_filled(unit) else "")


def _named(
    lines: list[Line], above: list[Sequence[Any]], units: list[Line], merges: Sequence[Merge]
) -> Header:
    width = 1 + max(at for _number, cells in (*lines, *units) for at in _filled(cells))
    paths = _spread(lines, merges, width)
    # A row of several cells just above the header holds headings that span columns.
    spanning = above.pop() if above and len(_filled(above[-1])) > 1 else ()
    groups, group = [], ""
    for at, path in enumerate(paths):
        group = str(spanning[at]).strip() if at in _filled(spanning) else group
        groups.append([*path[-2::-1], *filter(None, [group])])
    unit_cells = [*(units[0][1] if units else ()), *[None] * width]
    repeats = Counter(path[-1] for path in paths if path)
    names = column_names(
        _name(path, repeats[path[-1]] > 1, unit) if path else ""
        for path, unit in zip(paths, unit_cells, strict=False)
    )
    texts = [str(row[at]) for row in (*above, spanning) for at in sorted(_filled(row))]
    header = Header([*lines, *units], names, " ".join(texts))
    for name, path, over, unit in zip(names, paths, groups, unit_cells, strict=False):
        header.notes[name] = [text for text in (str(unit or "").strip(), *over) if text]
        if path[1:]:
            header.aliases[name] = "".join(path[-2:])
        elif not path:
            header.unnamed.add(name)
    return header


class Body:
    """The rows below a header. What is merged is given to every cell that it covers."""

    def __init__(self, header: Header, merges: Sequence[Merge], repeats: bool) -> None:
        self.header, self.repeats = header, repeats
        self.repeated = 0
        """How many cells got their value so."""
        self._axes = [at for at, name in enumerate(header.names) if roles.is_axis(name)]
        self._by_top: dict[int, list[Merge]] = defaultdict(list)
        for merge in merges:
            self._by_top[merge.top].append(merge)

    def rows(self, lines: Iterable[Line]) -> Iterator[Line]:
        # A table that was made for printing has its header on every page.
        headings = [_without_end(cells) for _number, cells in self.header.lines]
        open_merges: list[tuple[Merge, Any]] = []
        previous: Sequence[Any] = ()
        for number, cells in lines:
            if number <= self.header.lines[-1][0] or _without_end(cells) in headings:
                continue
            starting = [m for m in self._by_top.get(number, ()) if m.left < len(cells)]
            if reason := self._why_aside(cells, starting, previous):
                aside = Aside()
                aside.reason = reason
                yield number, aside
                continue
            previous = cells
            if self.repeats and (starting or open_merges):
                open_merges = [each for each in open_merges if each[0].bottom >= number]
                open_merges += [(m, cells[m.left]) for m in starting if is_filled(cells[m.left])]
                cells = self._with_merged(cells, open_merges)
            yield number, cells

    def _with_merged(self, cells: Sequence[Any], merges: list[tuple[Merge, Any]]) -> list[Any]:
        width = len(self.header.names)
        filled = [*cells, *[None] * (width - len(cells))]
        for merge, value in merges:
            for at in range(merge.left, min(merge.right + 1, width)):
                self.repeated += not is_filled(filled[at])
                filled[at] = value
        return filled

    def _why_aside(self, cells: Sequence[Any], merges: list[Merge], previous: Sequence[Any]) -> str:
        first = next(filter(is_filled, cells))
        axes = [cells[at] for at in self._axes if cells[at:]]
        are_headings = axes and all(
            type(c) is str and c[:1].isalpha() and roles.is_axis(c) for c in axes
        )
        if are_headings or (not previous and _numbers_columns(cells)):
            return _("The row holds headings, not data.")
        if not isinstance(first, str):
            return ""
        total = _TOTAL.fullmatch(first)
        # A place may be called Total, but then lies near the others.
        if total and not (total[1] and self._is_near(cells, previous)):
            return _("The row is a total, not data.")
        width = len(self.header.names)
        if width > 2 and (merges or _REMARK.match(first)):
            filled = list(filter(is_filled, cells))
            is_banner = not filled[1:] and any(m.right - m.left >= width / 2 for m in merges)
            if is_banner or all(_REMARK.match(str(cell)) for cell in filled):
                return _("The row is a remark, not data: %s") % excerpt(first)
        return ""

    def _is_near(self, cells: Sequence[Any], previous: Sequence[Any]) -> bool:
        if not self._axes:
            return len(_filled(cells)) == len(self.header.names)
        at = self._axes[0]
        own, other = (angles.degrees(row[at] if row[at:] else "") for row in (cells, previous))
        return own == own and not abs(own) > 1.5 * abs(other)


def _numbers_columns(cells: Sequence[Any]) -> bool:
    """A statistical form has a row 甲, 乙, 1, 2, 3 below its header."""
    texts = [str(cell).strip().strip("()（）") for cell in cells if is_filled(cell)]
    numbers = list(dropwhile(_COLUMN_LETTERS.__contains__, texts))
    return len(numbers) >= (2 if numbers != texts else 4) and numbers == [
        str(at + 1) for at in range(len(numbers))
    ]


def _without_end(cells: Sequence[Any]) -> list[Any]:
    cells = list(cells)
    while cells and cells[-1] in (None, ""):
        cells.pop()
    return cells

"""Sheets as people save them: any delimiter or encoding, with titles and empty rows."""

import csv
import re
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _

from entities.importing import layout, roles, values
from entities.importing.cells import COMMA, Column, Habits, Text
from entities.importing.layout import Aside, Line, Merge, is_filled
from entities.importing.tables import (
    HEAD_ROWS,
    MOST_NAMES,
    Chunk,
    Table,
    column_names,
    garbled,
    open_text,
)
from entities.store import in_batches
from realscene_core import angles
from realscene_core.errors import DataError

_DELIMITERS = ",;\t|，"
_HEADER_WITHIN = 60
# What keeps a spreadsheet from taking text for a formula or a number.
_GUARDED = re.compile(r"'('*[-+=@\t\r].*)", re.DOTALL)
_QUOTED = re.compile('"[^"]*"')
_FORCED = re.compile(r"""'(\d[\dXx]*)|="([^"]*)\"""")

csv.field_size_limit(1 << 30)


class Sheet(Table):
    """Geometry comes from its columns, by their roles."""

    has_geometry = False
    decimal_comma = False
    has_number_cells = False
    text_columns: Collection[str] = ()
    """Those that are text whatever they look like."""
    merges: Sequence[Merge] = ()
    day_zero = values.DAY_ZERO
    _unnamed: Collection[str] = ()

    def lines(self) -> Iterator[Line]:
        raise NotImplementedError

    def _body(self) -> tuple[list[str], Iterator[Line]]:
        """The columns' names and the rows below them."""
        lines = (line for line in self.lines() if any(map(is_filled, line[1])))
        stated = self.settings.header_rows
        top = list(islice(lines, _HEADER_WITHIN + (stated.stop if stated else 0)))
        if not (header := layout.header_of(top, self.merges, stated)):
            if top:
                raise DataError(
                    _("%s has nothing in the rows that header_rows names.") % self.label
                )
            return [], iter(())
        self.caption, self.notes, self.aliases = header.caption, header.notes, header.aliases
        self._unnamed = header.unnamed
        return header.names, self._with_angles(header.names, self._below(header, chain(top, lines)))

    def _below(self, header: layout.Header, lines: Iterator[Line]) -> Iterator[Line]:
        if header.is_guess:
            message = _(
                "Rows %(first)d to %(last)d are read as the header. --option header_rows states "
                "others, such as header_rows=%(first)d."
            )
            self.guess(message % {"first": header.lines[0][0], "last": header.lines[-1][0]})
        body = layout.Body(header, self.merges, self.settings.repeats_merged)
        for line in body.rows(lines):
            yield line
            if body.repeated:
                body.repeated = 0
                self.guess(
                    _(
                        "A merged cell's value is given to every row and column that it covers. "
                        "--option merged_cells=first leaves it in the first."
                    )
                )

    def _with_angles(self, names: list[str], rows: Iterator[Line]) -> Iterator[Line]:
        """Excel keeps 114:17:49.2 as hours, and with some formats as a time in January 1900."""
        if self.format == "CSV":
            return rows
        axes = [at for at, name in enumerate(names) if roles.is_axis(name)]

        def restored(cells: Sequence[Any]) -> Sequence[Any]:
            if not any(isinstance(cells[at], datetime | timedelta) for at in axes if cells[at:]):
                return cells
            return [angles.from_duration(c) if at in axes else c for at, c in enumerate(cells)]

        return ((number, restored(cells)) for number, cells in rows)

    def preview(self) -> Iterator[Chunk]:
        return self._chunks(HEAD_ROWS, HEAD_ROWS)

    def chunks(self, size: int) -> Iterator[Chunk]:
        return self._chunks(size, None)

    def _chunks(self, size: int, limit: int | None) -> Iterator[Chunk]:
        """A first pass settles each column's type, since its last row can make it text."""
        self.guesses = []
        names, lines = self._body()
        columns, count = self._survey(names, islice(lines, limit))
        if count != limit:
            self.count = count
        shown = {
            at: column
            for at, column in enumerate(columns)
            # The margin of a table that does not begin in column A.
            if column.type or not (column.name in self._unnamed or at >= len(names))
        }
        types = {column.name: column.type for column in shown.values()}
        if not count:
            yield Chunk([], {name: [] for name in types}, types)
        done = 0
        for batch in in_batches(islice(self._body()[1], limit), size):
            chunk = Chunk([number for number, _cells in batch], {}, dict(types))
            for index, (number, row) in enumerate(batch):
                if isinstance(row, Aside):
                    chunk.faults[index] = row.reason
                elif any(map(is_filled, row[len(columns) :])):
                    chunk.faults[index] = _("The row has more cells than the header.")
                    batch[index] = number, ()
            for at, column in shown.items():
                cells: list[Any] = [row[at] if at < len(row) else None for _number, row in batch]
                chunk.columns[column.name] = list(map(column.value, cells))
                if column.has_blanks:
                    marked = (each for each in enumerate(cells) if column.is_blank_mark(each[1]))
                    chunk.notes += [(i, values.left_blank(column.name, str(c))) for i, c in marked]
            done += len(batch)
            self.share_read = done / count
            yield chunk

    def _survey(self, names: list[str], lines: Iterator[Line]) -> tuple[list[Column], int]:
        """The settled columns, and the number of rows."""
        mapping = roles.assign(names, self.settings.choices, "", self.notes, self.aliases)
        role_of = {name: role for role, name in mapping.items()}
        columns = [Column(name, role_of.get(name, ""), self._is_text(name)) for name in names]
        count = 0
        for _number, cells in lines:
            count += 1
            if len(cells) > len(columns) and any(map(is_filled, cells[len(columns) :])):
                if self.format == "CSV":
                    # A delimiter inside a value has put the row's cells out of place.
                    continue
                wider = column_names([*names, *[None] * (len(cells) - len(names))][:MOST_NAMES])
                columns += [Column(name, "", self._is_text(name)) for name in wider[len(columns) :]]
            for column, cell in zip(columns, cells, strict=False):
                column.observe(cell)
        axes = [column for column in columns if column.role in ("x", "y", "z")]
        marks = set().union(*(column.proven_marks for column in axes))
        shown = marks.pop() if len(marks) == 1 else ""
        habits = Habits(
            self.settings.decimal_mark,
            shown,
            COMMA * self.decimal_comma,
            self.day_zero,
            self.has_number_cells,
            any(column.has_points for column in axes),
        )
        for column in columns:
            column.settle(habits)
            self.guesses += column.guesses
        return columns, count

    def _is_text(self, name: str) -> bool:
        return bool(self.package) or name in self.text_columns or self.settings.is_text(name)


class CsvSheet(Sheet):
    format = "CSV"

    def __init__(self, file: Path, encoding: str) -> None:
        super().__init__(file)
        self.encoding, self._has_guards = encoding, False
        with open_text(file, encoding) as stream:
            top = list(islice(stream, _HEADER_WITHIN))
            for number, line in enumerate(chain(top, stream), 1):
                self._has_guards = self._has_guards or "'" in line or '="' in line
                if "\ufffd" in line and not self.warnings:
                    self.warnings.append(garbled(file.name, stream.encoding, number))
        self.delimiter = max(_DELIMITERS, key=lambda mark: _fit(top, mark))
        self.decimal_comma = self.delimiter == ";"

    def lines(self) -> Iterator[Line]:
        with open_text(self.file, self.encoding) as stream:
            for number, cells in self._records(stream):
                if cells and cells != ["\x1a"] and not (number == 1 and cells[0][:4] == "sep="):
                    yield number, list(map(self._unguarded, cells)) if self._has_guards else cells

    def _records(self, stream: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
        """A quotation mark that is never closed must not swallow the rows that follow it."""
        dialect: dict[str, Any] = {"delimiter": self.delimiter, "skipinitialspace": True}
        taken: list[str] = []
        waiting: deque[str] = deque()

        def lines() -> Iterator[str]:
            while line := waiting.popleft() if waiting else next(stream, ""):
                taken.append(line)
                yield line

        number = 1
        while True:
            for cells in csv.reader(lines(), **dialect):
                if taken[1:] and not _is_well_quoted(taken, dialect):
                    waiting.extendleft(reversed(taken[1:]))
                    del taken[1:]
                    [cells] = csv.reader(taken, quoting=csv.QUOTE_NONE, **dialect)
                    cells = [cell[1:-1] if _QUOTED.fullmatch(cell) else cell for cell in cells]
                yield number, cells
                number += len(taken)
                taken.clear()
            if not waiting:
                return

    def _unguarded(self, cell: str) -> str:
        if not self.package and (forced := _FORCED.fullmatch(cell)):
            return Text(forced[1] or forced[2])
        return unguarded(cell)


def _is_well_quoted(lines: list[str], dialect: dict[str, Any]) -> bool:
    try:
        return bool(list(csv.reader(lines, strict=True, **dialect)))
    except csv.Error:
        return False


def unguarded(cell: str) -> str:
    """Undo `report.inert`."""
    return guarded[1] if (guarded := _GUARDED.fullmatch(cell)) else cell


def _fit(lines: list[str], delimiter: str) -> tuple[int, int, int]:
    """How well a delimiter splits lines: into known headings, and into equal numbers of cells."""
    rows = [row for row in csv.reader(lines, delimiter=delimiter) if len(row) > 1]
    widths = list(map(len, rows))
    known = max((sum(map(roles.is_known, row)) for row in rows), default=0)
    return known, max(map(widths.count, widths), default=0), max(widths, default=0)


def open_workbook(file: Path) -> list[Table]:
    from entities.importing import workbooks

    return workbooks.open_tables(file, "")


def __getattr__(name: str) -> Any:
    """`XlsxSheet` stays importable from here, though its module builds on this one."""
    if name != "XlsxSheet":
        raise AttributeError(name)
    from entities.importing import workbooks

    return workbooks.XlsxSheet

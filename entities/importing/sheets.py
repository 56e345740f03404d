"""Sheets as people save them: any delimiter or encoding, with titles and empty rows."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _

from entities import schema
from entities.importing import roles, values
from entities.importing.tables import HEAD_ROWS, Chunk, Table, column_names, garbled, open_text
from entities.store import in_batches
from realscene_core import angles

Line = tuple[int, Sequence[Any]]
_DELIMITERS = ",;\t|，"
_HEADER_WITHIN = 30
_NOTHING = {"", "NULL", "null", "NaN", "nan", "#N/A", "N/A", "<Null>", "<空>", "-", "--", "—", "/"}
_UNIT = re.compile(r"[(（\[].{1,8}[)）\]]|[-—/°′″'\"%]|k?m[2²]?|[度分秒米]|平方米|单位[:：]?")
_BOOLEANS = {"true": True, "false": False}
# Leading zeros and more digits than a double holds mark a code.
_NUMBER = re.compile(r"[-+]?(?:(?:0|[1-9]\d{0,14})(\.\d*)?|(\.\d+))([eE][-+]?\d{1,2})?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[, ]\d{3})+(?:\.\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?(?:\d+|[1-9]\d{0,2}(?:[. ]\d{3})+),\d+")
_DATE = re.compile(r"\d{4}[-/.年]\d{1,2}[-/.月]\d{1,2}日?")

csv.field_size_limit(1 << 30)


class Sheet(Table):
    """Geometry comes from its columns, by their roles."""

    has_geometry = False
    decimal_comma = False
    text_columns: Collection[str] = ()
    """Those that are text whatever they look like."""

    def lines(self) -> Iterator[Line]:
        raise NotImplementedError

    def _body(self) -> tuple[list[str], Iterator[Line]]:
        """The columns' names and the rows below them."""
        lines = (line for line in self.lines() if any(map(_is_filled, line[1])))
        top = list(islice(lines, _HEADER_WITHIN))
        if not top:
            return [], iter(())
        at = _header_index([cells for _number, cells in top])
        headings, below = list(top[at][1]), top[at + 1 :]
        has_units = below and all(map(_is_unit, filter(_is_filled, below[0][1])))
        units = below.pop(0)[1] if has_units else ()
        width = max(at for row in (headings, units) for at, c in enumerate(row, 1) if _is_filled(c))
        names = column_names((headings + [None] * width)[:width])
        self._note(names, [cells for _number, cells in top[:at]], units)
        rows = (line for line in chain(below, lines) if line[1] != top[at][1])
        return names, self._with_angles(names, rows)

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

    def _note(self, names: list[str], above: list[Sequence[Any]], units: Sequence[Any]) -> None:
        """A row of several cells just above the header holds headings that span columns."""
        spanning = above.pop() if above and sum(map(_is_filled, above[-1])) > 1 else ()
        texts = [str(cell) for row in (*above, spanning) for cell in row if _is_filled(cell)]
        self.caption, group = " ".join(texts), ""
        for name, upper, unit in islice(zip_longest(names, spanning, units), len(names)):
            group = str(upper) if _is_filled(upper) else group
            self.notes[name] = [text for text in (str(unit or "").strip(), group) if text]

    def preview(self) -> Iterator[Chunk]:
        return self._chunks(HEAD_ROWS, HEAD_ROWS)

    def chunks(self, size: int) -> Iterator[Chunk]:
        return self._chunks(size, None)

    def _chunks(self, size: int, limit: int | None) -> Iterator[Chunk]:
        """A first pass settles each column's type, since its last row can make it text."""
        names, lines = self._body()
        types, orders, count = self._survey(names, islice(lines, limit))
        if count != limit:
            self.count = count
        if not count:
            yield Chunk([], {name: [] for name in names}, types)
        done = 0
        for batch in in_batches(islice(self._body()[1], limit), size):
            chunk = Chunk([number for number, _cells in batch], {}, types)
            for at, name in enumerate(names):
                column = [cells[at] if at < len(cells) else None for _number, cells in batch]
                chunk.columns[name] = [
                    self._value(cell, types[name], orders[name]) for cell in column
                ]
            for index, (_number, cells) in enumerate(batch):
                if any(map(_is_filled, cells[len(names) :])):
                    chunk.faults[index] = _("The row has more cells than the header.")
            done += len(batch)
            self.share_read = done / count
            yield chunk

    def _survey(
        self, names: list[str], lines: Iterator[Line]
    ) -> tuple[dict[str, str], dict[str, set[bool]], int]:
        """Each column's type and the order of its dates, and the number of rows."""
        types = {name: schema.TEXT if name in self.text_columns else "" for name in names}
        count, unsure = 0, set()
        orders: dict[str, set[bool]] = {name: set() for name in names}
        for _number, cells in lines:
            count += 1
            for name, cell in zip(names, cells, strict=False):
                if types[name] == schema.TEXT:
                    continue
                found = self._read(cell, set())[0]
                if found == schema.TEXT:
                    # 1/2/2020 is a date only if another in its column shows which is the day.
                    found = self._read(cell, {True})[0]
                    unsure.add(name)
                if found in schema.TIMES:
                    orders[name] |= values.day_orders(cell)
                types[name] = schema.wider(types[name], found)
        types |= {name: schema.TEXT for name in unsure if len(orders[name]) != 1}
        return types, orders, count

    def _read(self, cell: Any, orders: set[bool]) -> tuple[str, Any]:
        """The type that a cell looks like, and its value as that."""
        if isinstance(cell, date):
            timed = isinstance(cell, datetime) and cell.time() != time()
            return schema.TIME if timed else schema.DATE, cell
        if cell is None or isinstance(cell, int | float):
            return values.type_of([cell]), values.storable(cell)
        text = str(cell).strip()
        if text in _NOTHING:
            return "", None
        if not text.isascii():
            text = unicodedata.normalize("NFKC", text).replace("−", "-")
        if text.lower() in _BOOLEANS:
            return schema.BOOLEAN, _BOOLEANS[text.lower()]
        if self.decimal_comma and _DECIMAL_COMMA.fullmatch(text):
            text = text.replace(".", "").replace(" ", "").replace(",", ".")
        elif _GROUPED.fullmatch(text):
            text = text.replace(",", "").replace(" ", "")
        if match := _NUMBER.fullmatch(text):
            return (schema.DOUBLE, float(text)) if match.lastindex else (schema.INTEGER, int(text))
        if match := _DATE.match(text := values.year_first(text, orders)):
            with suppress(ValueError):
                values.stored_time(text, schema.TIME)
                return schema.DATE if match.end() == len(text) else schema.TIME, text
        return schema.TEXT, text

    def _value(self, cell: Any, column_type: str, orders: set[bool]) -> Any:
        if column_type == schema.TEXT:
            text = values.as_text(cell) if isinstance(cell, float | None) else str(cell).strip()
            return values.storable(text) or None
        value = self._read(cell, orders)[1]
        if value is not None and column_type in schema.TIMES:
            return values.stored_time(value, column_type)
        return value


def _is_filled(cell: Any) -> bool:
    return cell is not None and bool(str(cell).strip())


def _is_unit(cell: Any) -> bool:
    text = str(cell).strip()
    return bool(_UNIT.fullmatch(text)) or (len(text) < 20 and angles.says_packed(text))


def _header_index(rows: list[Sequence[Any]]) -> int:
    """The first row that is about as wide as the table, or that names roles."""
    widths = [sum(map(_is_filled, cells)) for cells in rows]
    known = [sum(roles.is_known(str(cell)) for cell in cells if cell) for cells in rows]
    if max(known) > 1:
        return next(at for at, count in enumerate(known) if count > 1)
    return next(at for at, width in enumerate(widths) if width > max(widths) / 2)


class CsvSheet(Sheet):
    format = "CSV"

    def __init__(self, file: Path, encoding: str) -> None:
        super().__init__(file)
        self.encoding = encoding
        with open_text(file, encoding) as stream:
            top = list(islice(stream, _HEADER_WITHIN))
            damaged = (n for n, line in enumerate(chain(top, stream), 1) if "\ufffd" in line)
            if number := next(damaged, 0):
                self.warnings.append(garbled(file.name, stream.encoding, number))
        self.delimiter = max(_DELIMITERS, key=lambda mark: _fit(top, mark))
        self.decimal_comma = self.delimiter == ";"

    def lines(self) -> Iterator[Line]:
        with open_text(self.file, self.encoding) as stream:
            reader = csv.reader(stream, delimiter=self.delimiter, skipinitialspace=True)
            number = 1
            for cells in reader:
                if cells and cells != ["\x1a"] and not (number == 1 and cells[0][:4] == "sep="):
                    yield number, cells
                number = reader.line_num + 1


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

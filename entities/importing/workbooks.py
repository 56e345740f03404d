"""Excel's files, by their content: what is called .xls is often HTML, XML, text or XLSX."""

import re
import time
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from django.utils.translation import gettext as _
from lxml import etree

from entities.importing import xls
from entities.importing.sheets import CsvSheet, Line, Sheet
from entities.importing.tables import Table, open_text, unreadable
from entities.importing.xmlstream import Node, XmlStream
from realscene_core import isolation
from realscene_core.errors import DataError
from realscene_core.text import decode

Sheets = list[tuple[str, list[Line]]]
_DAMAGED = (zipfile.BadZipFile, ParseError, LookupError, ValueError, TypeError, OSError)
_XLS_SIGNATURES = (b"\xd0\xcf\x11\xe0", b"\x09\0", b"\x09\x02", b"\x09\x04", b"\x09\x08")
_XLS_BYTES, _XLS_SECONDS = 2 << 30, 300
# Chinese Excel's built-in formats, such as 2023年12月1日, which openpyxl takes for numbers.
_CHINESE_DATE_FORMATS = {*range(27, 37), *range(50, 59)}
_MOST_COLUMNS = 16_384


class XlsxSheet(Sheet):
    format = "XLSX"

    def __init__(self, file: Path, title: str, alone: bool) -> None:
        super().__init__(file, "" if alone else title)
        self.title = title

    def lines(self) -> Iterator[Line]:
        with _xlsx(self.file) as book:
            sheet = book[self.title]
            # Some writers state a wrong size.
            sheet.reset_dimensions()
            yield from enumerate(sheet.iter_rows(values_only=True), 1)


class _HeldSheet(Sheet):
    format = "XLS"

    def __init__(self, file: Path, name: str, lines: list[Line]) -> None:
        super().__init__(file, name)
        self.held = lines

    def lines(self) -> Iterator[Line]:
        return iter(self.held)


def open_tables(file: Path, encoding: str) -> list[Table]:
    with file.open("rb") as stream:
        head = stream.read(4096)
    start = decode(head).lstrip().lower()
    if head.startswith(_XLS_SIGNATURES):
        sheets = _xls_sheets(file, encoding)
    elif head.startswith(b"PK") or file.suffix.lower() != ".xls":
        with _xlsx(file) as book:
            titles = [sheet.title for sheet in book.worksheets if any(sheet.iter_rows(max_row=50))]
        return [XlsxSheet(file, title, len(titles) == 1) for title in titles]
    elif re.search(r"<(\w+:)?workbook\b", start):
        sheets = _xml_sheets(file, encoding)
    elif start.startswith(("<", "mime-version")):
        sheets = _html_sheets(file, encoding)
    elif "\0" in start:
        raise unreadable(file.name, _("it is damaged, or not what its suffix says."))
    else:
        return [CsvSheet(file, encoding)]
    sheets = [(title, lines) for title, lines in sheets if lines]
    return [_HeldSheet(file, title if sheets[1:] else "", lines) for title, lines in sheets]


@contextmanager
def _xlsx(file: Path) -> Iterator[Any]:
    import openpyxl

    try:
        # Given a name, openpyxl goes by its suffix.
        with (
            file.open("rb") as stream,
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
        ):
            styles = enumerate(book._cell_styles)
            chinese = {at for at, style in styles if style.numFmtId in _CHINESE_DATE_FORMATS}
            book._date_formats = {*book._date_formats, *chinese}
            yield book
    except _DAMAGED as error:
        raise unreadable(file.name, error) from None


def _xls_sheets(file: Path, encoding: str) -> Sheets:
    deadline = time.monotonic() + _XLS_SECONDS

    def watch() -> None:
        if time.monotonic() > deadline:
            raise TimeoutError

    try:
        return isolation.call(
            xls.read, file.absolute(), encoding, watch=watch, max_bytes=_XLS_BYTES
        )
    except (ValueError, TimeoutError, isolation.HelperDied) as error:
        reason = _("it is damaged or has a password (%s). Save it again, without one.")
        raise unreadable(file.name, reason % (str(error) or type(error).__name__)) from None


def _span(text: str | None, default: int) -> int:
    return min(int(text), _MOST_COLUMNS) if text and text.isdecimal() else default


def _xml_sheets(file: Path, encoding: str) -> Sheets:
    """Excel 2003's XML Spreadsheet."""
    sheets: dict[str, list[Line]] = {}
    with file.open("rb") as stream:
        for row in XmlStream(stream, file.name, encoding).pieces(lambda node: node.tag == "Row"):
            names = (node.attributes.get("Name") for node in row.lineage())
            lines = sheets.setdefault(next(filter(None, names), ""), [])
            cells: list[Any] = []
            for cell in row.all("Cell"):
                cells += [None] * (_span(cell.attributes.get("Index"), 0) - 1 - len(cells))
                cells += [_xml_value(cell), *[None] * _span(cell.attributes.get("MergeAcross"), 0)]
                del cells[_MOST_COLUMNS:]
            stated = row.attributes.get("Index", "")
            following = lines[-1][0] + 1 if lines else 1
            lines.append((int(stated) if stated.isdecimal() else following, cells))
    return list(sheets.items())


def _xml_value(cell: Node) -> Any:
    for data in cell.all("Data"):
        kind, text = data.attributes.get("Type"), data.all_text
        with suppress(ValueError):
            if kind == "DateTime":
                return datetime.fromisoformat(text)
            if kind == "Number":
                return xls.number(float(text))
        return text == "1" if kind == "Boolean" else text
    return None


def _html_sheets(file: Path, encoding: str) -> Sheets:
    with open_text(file, encoding) as stream:
        text = stream.read()
    parser = etree.HTMLParser(encoding="utf-8", huge_tree=True)
    root = etree.fromstring(text.encode(), parser) if text.lstrip().startswith("<") else None
    tables: Any = [] if root is None else root.xpath("//table[not(.//table)]")
    if not tables or "<frameset" in text.lower():
        message = _("%s is a web page or XML, not a workbook. Open it in Excel and save as .xlsx.")
        raise DataError(message % file.name)
    if text.lower().count("</table") < len(tables):
        raise unreadable(file.name, _("it is damaged, or not what its suffix says."))
    return [(f"{file.stem} {at}", _html_lines(table)) for at, table in enumerate(tables, 1)]


def _html_lines(table: Any) -> list[Line]:
    """A merged cell's value is in its first place, as in a workbook."""
    lines: list[Line] = []
    covered_until: dict[int, int] = {}
    for number, row in enumerate(table.iter("tr"), 1):
        cells: list[Any] = []
        for cell in row.iter("td", "th"):
            while covered_until.get(len(cells), 0) >= number:
                cells.append(None)
            # Excel shows a rounded number, and keeps the whole of it here.
            value = cell.get("x:num") or "".join(cell.itertext()).strip()
            width = max(_span(cell.get("colspan"), 1), 1)
            for column in range(len(cells), min(len(cells) + width, _MOST_COLUMNS)):
                covered_until[column] = number + _span(cell.get("rowspan"), 1) - 1
                cells.append(value)
                value = None
        lines.append((number, cells))
    return lines

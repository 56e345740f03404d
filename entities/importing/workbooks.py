"""Excel's files, by their content: what is called .xls is often HTML, XML, text or XLSX."""

import re
import time
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from django.utils.translation import gettext as _
from lxml import etree

from entities.importing import number_formats, xls
from entities.importing.layout import Line, Merge
from entities.importing.sheets import CsvSheet, Sheet
from entities.importing.tables import Table, not_as_named, open_text, unreadable
from entities.importing.xls import Page
from entities.importing.xmlstream import Node, XmlStream
from realscene_core import isolation
from realscene_core.errors import DataError
from realscene_core.faults import fault_of
from realscene_core.text import decode

_FAILURES = (
    *(zipfile.BadZipFile, zlib.error, EOFError, ParseError, etree.XMLSyntaxError),
    *(LookupError, ValueError, TypeError, OSError),
)
_XLS_SIGNATURES = (b"\xd0\xcf\x11\xe0", b"\x09\0", b"\x09\x02", b"\x09\x04", b"\x09\x08")
_XLS_BYTES, _XLS_SECONDS = 2 << 30, 300
# Chinese Excel's built-in formats, such as 2023年12月1日, which openpyxl takes for numbers.
_CHINESE_DATE_FORMATS = {*range(27, 37), *range(50, 59)}
_MOST_COLUMNS = 16_384
_DAY_ZERO_1904 = datetime(1904, 1, 1)
# How XLSX writes a control character, such as the CR of a pasted line break.
_ESCAPED = re.compile("_x(00[01][0-9A-F])_")
_STRICT = b"purl.oclc.org/ooxml"
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_NO_RESULT = re.compile(rb"<c (?![^>]*t=\"str\")[^>]*><f\b[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>")


class XlsxSheet(Sheet):
    format = "XLSX"
    has_number_cells = True

    def __init__(self, file: Path, title: str, alone: bool) -> None:
        super().__init__(file, "" if alone else title)
        self.title = title
        with _xlsx(file) as book, book[title]._get_source() as source:
            self.day_zero = book.epoch
            self.merges, uncomputed = _scanned(source)
            self.warnings += _if_hidden(self.label, book[title].sheet_state != "visible")
        if uncomputed:
            message = _(
                "%(name)s has %(count)d formulas with no stored result, which are left blank. "
                "Open it in Excel or WPS, and save it."
            )
            self.warnings.append(message % {"name": self.label, "count": uncomputed})

    def lines(self) -> Iterator[Line]:
        with _xlsx(self.file) as book:
            sheet, formats = book[self.title], dict[int, str]()
            # Some writers state a wrong size.
            sheet.reset_dimensions()

            def shown(cell: Any) -> Any:
                if type(cell.value) is str and "_x00" in cell.value:
                    return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), cell.value)
                if type(cell.value) not in (int, float):
                    return cell.value
                if cell._style_id not in formats:
                    formats[cell._style_id] = "General"
                    with suppress(IndexError):
                        formats[cell._style_id] = cell.number_format or ""
                return number_formats.shown(cell.value, formats[cell._style_id])

            for number, cells in enumerate(sheet.iter_rows(), 1):
                yield number, tuple(map(shown, cells))


def _scanned(source: IO[bytes]) -> tuple[list[Merge], int]:
    """What openpyxl's reader passes over: merged cells, and formulas that were never worked out."""
    from openpyxl.utils import range_boundaries

    merges, uncomputed, rest = [], 0, b""
    while text := rest + (block := source.read(1 << 20)):
        end = max(text.rfind(b"<c "), text.rfind(b"<mergeCell"), 0) if block else 0
        text, rest = (text[:end], text[end:]) if end else (text, b"")
        uncomputed += len(_NO_RESULT.findall(text)) if b"><f" in text else 0
        for cells in _MERGED.findall(text):
            left, top, right, bottom = range_boundaries(cells.decode())
            merges.append(Merge(top, bottom, left - 1, right - 1))
    return merges, uncomputed


class _HeldSheet(Sheet):
    format = "XLS"

    def __init__(self, file: Path, name: str, page: Page) -> None:
        super().__init__(file, name)
        self.held, self.merges = page.lines, [Merge(*each) for each in page.merges]
        self.warnings += _if_hidden(self.label, page.is_hidden)
        self.has_number_cells = any(tuple in map(type, cells) for _number, cells in page.lines)
        if page.is_from_1904:
            self.day_zero = _DAY_ZERO_1904

    def lines(self) -> Iterator[Line]:
        return ((number, list(map(_shown, cells))) for number, cells in self.held)


def _if_hidden(label: str, is_hidden: bool) -> list[str]:
    message = _("%s is a hidden sheet, and is read like the others. Delete it if it is not meant.")
    return [message % label] * is_hidden


def _shown(cell: Any) -> Any:
    return number_formats.shown(*cell) if isinstance(cell, tuple) else cell


def open_tables(file: Path, encoding: str) -> list[Table]:
    with file.open("rb") as stream:
        head = stream.read(4096)
    start = decode(head).lstrip().lower()
    if head.startswith(_XLS_SIGNATURES):
        pages = _xls_pages(file, encoding)
    elif head.startswith(b"PK"):
        with _xlsx(file) as book:
            titles = [sheet.title for sheet in book.worksheets if _has_cells(sheet)]
            if not titles and _STRICT in book._archive.read("xl/workbook.xml"):
                reason = _("it is in Strict Open XML. Save it as an ordinary Excel workbook.")
                raise unreadable(file.name, reason)
        return [XlsxSheet(file, title, len(titles) == 1) for title in titles]
    elif re.search(r"<(\w+:)?workbook\b", start):
        pages = _xml_pages(file, encoding)
    elif start.startswith(("<", "mime-version")):
        pages = _html_pages(file, encoding)
    elif "\0" in start or file.suffix.lower() != ".xls":
        raise unreadable(file.name, not_as_named())
    else:
        return [CsvSheet(file, encoding)]
    pages = [page for page in pages if page.lines]
    return [_HeldSheet(file, page.title if pages[1:] else "", page) for page in pages]


def _has_cells(sheet: Any) -> bool:
    sheet.reset_dimensions()
    return any(cell is not None for row in sheet.iter_rows(values_only=True) for cell in row)


@contextmanager
def _xlsx(file: Path) -> Iterator[Any]:
    import openpyxl

    try:
        # Given a name, openpyxl goes by its suffix.
        with file.open("rb") as stream:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            with closing(book):
                styles = enumerate(book._cell_styles)
                chinese = {at for at, style in styles if style.numFmtId in _CHINESE_DATE_FORMATS}
                book._date_formats = {*book._date_formats, *chinese}
                yield book
    except _FAILURES as error:
        if isinstance(error, PermissionError) or fault_of(error):
            raise
        raise _failure(file, error) from None


def _failure(file: Path, error: BaseException) -> DataError:
    if isinstance(error, zipfile.BadZipFile | zlib.error | EOFError):
        return unreadable(file.name, _("it is damaged or incomplete. Copy or save it again."))
    reason = _("the reader fails on it (%s). Open it in Excel or WPS, and save it as .xlsx.")
    return unreadable(file.name, reason % (str(error)[:120] or type(error).__name__))


def _xls_pages(file: Path, encoding: str) -> list[Page]:
    deadline = time.monotonic() + _XLS_SECONDS

    def watch() -> None:
        if time.monotonic() > deadline:
            raise TimeoutError

    try:
        return isolation.call(
            xls.read, file.absolute(), encoding, watch=watch, max_bytes=_XLS_BYTES
        )
    except (ValueError, TimeoutError, isolation.HelperDied) as error:
        if "encrypted" in str(error) or "EncryptedPackage".encode("utf-16-le") in file.read_bytes():
            raise unreadable(file.name, _("it has a password. Save it without one.")) from None
        raise _failure(file, error) from None


def _span(text: str | None, default: int) -> int:
    return min(int(text[:9]), _MOST_COLUMNS) if text and text.isdecimal() else default


def _xml_pages(file: Path, encoding: str) -> list[Page]:
    """Excel 2003's XML Spreadsheet."""
    pages: dict[str, Page] = {}
    formats: dict[str, str] = {}
    with file.open("rb") as stream:
        xml = XmlStream(stream, file.name, encoding)
        for node in xml.pieces(lambda node: node.tag in ("Row", "Style")):
            for each in node.all("NumberFormat"):
                formats[node.attributes.get("ID", "")] = each.attributes.get("Format", "")
            if node.tag == "Row":
                names = (each.attributes.get("Name") for each in node.lineage())
                title = next(filter(None, names), "")
                _add_xml_row(pages.setdefault(title, Page(title, [], [])), node, formats)
    return list(pages.values())


def _add_xml_row(page: Page, row: Node, formats: dict[str, str]) -> None:
    stated, cells = row.attributes.get("Index", ""), list[Any]()
    number = int(stated[:9]) if stated.isdecimal() else page.lines[-1][0] + 1 if page.lines else 1
    for cell in row.all("Cell"):
        cells += [None] * (_span(cell.attributes.get("Index"), 0) - 1 - len(cells))
        down, across = (
            _span(cell.attributes.get(each), 0) for each in ("MergeDown", "MergeAcross")
        )
        if down or across:
            page.merges.append((number, number + down, len(cells), len(cells) + across))
        value = _xml_value(cell), formats.get(cell.attributes.get("StyleID", ""), "")
        cells += [value, *[None] * across]
        del cells[_MOST_COLUMNS:]
    page.lines.append((number, cells))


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


def _html_pages(file: Path, encoding: str) -> list[Page]:
    with open_text(file, encoding) as stream:
        text = stream.read()
    parser = etree.HTMLParser(encoding="utf-8", huge_tree=True)
    root = etree.fromstring(text.encode(), parser) if text.lstrip().startswith("<") else None
    tables: Any = [] if root is None else root.xpath("//table[not(.//table)]")
    if not tables or "<frameset" in text.lower():
        message = _("%s is a web page or XML, not a workbook. Open it in Excel and save as .xlsx.")
        raise DataError(message % file.name)
    if text.lower().count("</table") < len(tables):
        raise _failure(file, EOFError())
    return [_html_page(f"{file.stem} {at}", table) for at, table in enumerate(tables, 1)]


def _html_page(title: str, table: Any) -> Page:
    page = Page(title, [], [])
    for line_break in table.iter("br"):
        line_break.tail = f"\n{line_break.tail or ''}"
    covered_until: dict[int, int] = {}
    for number, row in enumerate(table.iter("tr"), 1):
        cells: list[Any] = []
        for cell in row.iter("td", "th"):
            while covered_until.get(len(cells), 0) >= number:
                cells.append(None)
            # Excel shows a rounded number, and keeps the whole of it here. A code keeps its zeros.
            text = "".join(cell.itertext()).strip()
            value = text if re.match(r"0\d", text) else cell.get("x:num") or text
            width, height = (max(_span(cell.get(each), 1), 1) for each in ("colspan", "rowspan"))
            if width * height > 1:
                page.merges.append(
                    (number, number + height - 1, len(cells), len(cells) + width - 1)
                )
            for column in range(len(cells), min(len(cells) + width, _MOST_COLUMNS)):
                covered_until[column] = number + height - 1
                cells.append(value)
                value = None
        page.lines.append((number, cells))
    return page

"""Read Excel's old format. xlrd can loop on a damaged file, so this runs in the helper process."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xlrd

_UNICODE_FROM = 80


class Page(NamedTuple):
    """A sheet that is held whole."""

    title: str
    lines: list[tuple[int, Sequence[Any]]]
    """A cell may be a pair of its value and its number format."""
    merges: list[tuple[int, int, int, int]]
    """As `layout.Merge` has them."""
    is_from_1904: bool = False
    is_hidden: bool = False


def number(value: float) -> int | float:
    """Whole numbers are integers, as they are when read from XLSX."""
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def read(file: Path, encoding: str) -> list[Page]:
    """Raises ValueError."""
    try:
        book = _open(file, encoding)
        # Before Excel 97 text is in a code page, which exporters leave out.
        if book.biff_version < _UNICODE_FROM and not (encoding or book.codepage):
            book = _open(file, "gb18030")
        return [_page(book, sheet) for sheet in book.sheets()]
    except Exception as error:
        raise ValueError(str(error)[:80] or type(error).__name__) from None


def _open(file: Path, encoding: str) -> Any:
    options = {"logfile": io.StringIO(), "encoding_override": encoding or None, "ragged_rows": True}
    try:
        return xlrd.open_workbook(file_contents=file.read_bytes(), formatting_info=True, **options)
    except Exception:
        # Some exporters write formats that xlrd fails on, beside values that it reads.
        return xlrd.open_workbook(file_contents=file.read_bytes(), **options)


def _page(book: Any, sheet: Any) -> Page:
    known = {key: each.format_str for key, each in book.format_map.items()}
    formats = {at: known.get(style.format_key) for at, style in enumerate(book.xf_list)}

    def formatted(cell: Any) -> Any:
        value, written = _value(cell, book.datemode), formats.get(cell.xf_index)
        return (value, written) if cell.ctype == xlrd.XL_CELL_NUMBER and written else value

    lines = enumerate((list(map(formatted, cells)) for cells in sheet.get_rows()), 1)
    merges = [(top + 1, end, left, past - 1) for top, end, left, past in sheet.merged_cells]
    return Page(sheet.name, list(lines), merges, bool(book.datemode), bool(sheet.visibility))


def _value(cell: Any, date_mode: int) -> Any:
    if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_950_000:
        moment = xlrd.xldate_as_datetime(cell.value, date_mode)
        return moment.time() if cell.value < 1 else moment
    if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
        return number(float(cell.value))
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value)
    return cell.value or None

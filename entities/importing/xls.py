"""Read Excel's old format. xlrd can loop on a damaged file, so this runs in the helper process."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xlrd

_UNICODE_FROM = 80


def number(value: float) -> int | float:
    """Whole numbers are integers, as they are when read from XLSX."""
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def read(file: Path, encoding: str) -> list[tuple[str, list[tuple[int, Sequence[Any]]]]]:
    """Each sheet's title and numbered rows. Raises ValueError."""
    try:
        book = _open(file, encoding)
        # Before Excel 97 text is in a code page, which exporters leave out.
        if book.biff_version < _UNICODE_FROM and not (encoding or book.codepage):
            book = _open(file, "gb18030")
        return [
            (
                sheet.name,
                [
                    (row, [_value(cell, book.datemode) for cell in cells])
                    for row, cells in enumerate(sheet.get_rows(), 1)
                ],
            )
            for sheet in book.sheets()
        ]
    except Exception as error:
        raise ValueError(str(error)[:80] or type(error).__name__) from None


def _open(file: Path, encoding: str) -> Any:
    options = {"logfile": io.StringIO(), "encoding_override": encoding or None, "ragged_rows": True}
    return xlrd.open_workbook(file_contents=file.read_bytes(), **options)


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

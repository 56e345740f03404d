"""The cells of a small table that an option names, however it was saved."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _

from realscene_core.errors import DataError
from realscene_core.text import decode

Row = tuple[int, Sequence[Any]]
"""Its number in the file, and its cells."""

_LARGEST_TEXT = 200 << 20
_SAMPLE_LINES = 200

workbook_readers: list[Callable[[Path], Iterable[Iterable[Row]]]] = []
"""Each gives the sheets of an Excel file. The app that imports tables adds one."""


def sheets_of(file: Path) -> Iterator[Iterable[Row]]:
    if file.suffix.lower() in (".xls", ".xlsx", ".xlsm"):
        for read in workbook_readers:
            yield from read(file)
    else:
        yield _text_rows(file)


def _text_rows(file: Path) -> Iterator[Row]:
    text = decode(file.read_bytes()) if file.stat().st_size < _LARGEST_TEXT else "\0"
    if "\0" in text:
        raise DataError(_("%s is not a CSV, TXT or Excel table.") % file.name)
    lines = list(io.StringIO(text.replace("\x1a", ""), newline=None))
    sample = [line for line in lines[:_SAMPLE_LINES] if any(map(str.isdigit, line))]
    # A comma comes last, since beside any of the others it is a decimal mark.
    marks = (
        mark
        for mark in "\t;|；，,"
        if 2 * sum(line.count(mark) > 1 for line in sample) >= len(sample)
    )
    if mark := next(marks, ""):
        try:
            yield from enumerate(csv.reader(lines, delimiter=mark, skipinitialspace=True), 1)
        except csv.Error:
            raise DataError(_("%s is not a CSV, TXT or Excel table.") % file.name) from None
    else:
        yield from enumerate(map(str.split, lines), 1)

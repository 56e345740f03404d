"""What every format is read as: named tables that come in chunks of columns."""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core.crs import Bounds
from realscene_core.errors import DataError, excerpt
from realscene_core.once import cached_property
from realscene_core.text import detect_encoding

Shapes = NDArray[np.object_]
HEAD_ROWS = 5000
_UNFIT_IN_NAME = re.compile(r'["\\\x00-\x1f\ud800-\udfff]')


@dataclass
class Chunk:
    rows: Sequence[int]
    """The number by which the user finds each row in the source."""
    columns: dict[str, list[Any]]
    """Values that JSON can hold."""
    types: dict[str, str]
    shapes: Shapes | None = None
    """In the table's coordinate system."""
    faults: dict[int, str] = field(default_factory=dict)
    """Why rows cannot be used, by their index in the chunk."""
    solids: list[dict[str, Any] | None] | None = None
    relations: list[tuple[str, str, str]] = field(default_factory=list)
    """Source, target and type of the relations that the format itself states."""


class Table:
    format: str
    has_geometry = True
    crs = ""
    """As the source states it."""
    bounds: Bounds | None = None
    """Of all rows, where the format tells without reading them."""
    count: int | None = None
    share_read = 0.0
    """How far `chunks` has come."""

    def __init__(self, file: Path, name: str = "") -> None:
        self.file, self.name = file, name or file.name.partition(".")[0]
        self.label = f"{file.name}: {name}" if name and name != file.stem else file.name
        self.warnings: list[str] = []

    def chunks(self, size: int) -> Iterator[Chunk]:
        raise NotImplementedError

    def preview(self) -> Iterator[Chunk]:
        return self.chunks(HEAD_ROWS)

    @cached_property
    def head(self) -> Chunk:
        """The first rows, from which columns and roles are told."""
        return next(self.preview(), Chunk([], {}, {}))


def column_names(headings: Iterable[object]) -> list[str]:
    """Names that are unique, not blank, and fit for JSON paths."""
    names: dict[str, None] = {}
    for number, heading in enumerate(headings, 1):
        stem = _UNFIT_IN_NAME.sub(" ", "" if heading is None else str(heading)).strip()
        name = stem = stem or f"column{number}"
        while name in names:
            name, number = f"{stem}_{number}", number + 1
        names[name] = None
    return list(names)


def checked_encoding(name: str) -> str:
    """Python's name for an encoding. GBK's family is read as GB18030, which holds it all."""
    name = name.strip()
    try:
        "".encode(f"cp{name}" if name.isdecimal() else name)
        known = codecs.lookup(f"cp{name}" if name.isdecimal() else name).name
    except (LookupError, ValueError):
        message = _("%s is not a known text encoding; try GBK or UTF-8.")
        raise DataError(message % excerpt(name)) from None
    return "gb18030" if known in ("gbk", "gb2312") else known


def open_text(file: Path, encoding: str = "") -> TextIO:
    """A byte-order mark wins over the stated encoding, and that over the detected one."""
    with file.open("rb") as stream:
        block = stream.read(1 << 20)
        found = detect_encoding(block)
        while block and block.isascii() and found == "utf-8" and not encoding:
            found = detect_encoding(block := stream.read(1 << 20))
    if encoding and found in ("utf-8", "gb18030"):
        found = encoding
    return file.open(encoding=found, errors="replace", newline="")

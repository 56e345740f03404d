"""What every format is read as: named tables that come in chunks of columns."""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TextIO

import numpy as np
import shapely
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core.crs import Bounds
from realscene_core.errors import DataError, excerpt
from realscene_core.once import cached_property
from realscene_core.text import counted, detect_encoding

if TYPE_CHECKING:
    from entities.importing.own_packages import Package

Shapes = NDArray[np.object_]
HEAD_ROWS = 5000
# A chunk holds a cell for each name in each row.
MOST_NAMES = 5000
WESTERN = ("iso8859-1", "cp1252")
_HANZI = re.compile("[\u4e00-\u9fff]")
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
    notes: list[tuple[int, str]] = field(default_factory=list)
    """What was not read quite as it stood, by the row's index."""
    faces: set[int] = field(default_factory=set)
    """The rows whose polygons are the faces of a volume."""

    def blank(self, index: int) -> None:
        for column in self.columns.values():
            column[index] = None

    def take_as_faces(self, shapes: Shapes, indexes: Iterable[int]) -> None:
        """Those of a multipatch. One that lies flat is an area."""
        for index in indexes:
            heights = shapely.get_coordinates(shapes[index], include_z=True)[:, 2]
            if len(heights) and np.ptp(heights) > 0:
                self.faces.add(index)


@dataclass(frozen=True)
class Settings:
    """The user's word on how tables are read."""

    choices: Mapping[str, str] = field(default_factory=dict)
    """Columns by role."""
    header_rows: range | None = None
    text_fields: tuple[str, ...] = ()
    decimal_mark: str = ""
    repeats_merged: bool = True
    geodatabase_times: str = ""

    def is_text(self, column: str) -> bool:
        return column.lower() in map(str.lower, self.text_fields)


class Table:
    format: str
    has_geometry = True
    crs = ""
    """As the source states it."""
    is_crs_unreadable = False
    """Whether the source has a definition that says nothing to us."""
    caption = ""
    """The titles above a sheet's header."""
    bounds: Bounds | None = None
    """Of all rows, where the format tells without reading them."""
    may_be_swapped = False
    """Whether the format's writers disagree on the order of the axes."""
    count: int | None = None
    share_read = 0.0
    """How far `chunks` has come."""
    settings = Settings()
    serial = ""
    """A key column that only numbers the rows, and is published only where it has a role."""
    package: "Package | None" = None
    """If the table is part of one of our own downloads."""

    def __init__(self, file: Path, name: str = "") -> None:
        self.file, self.name = file, name or file.name.partition(".")[0]
        self.label = f"{file.name}: {name}" if name and name != file.stem else file.name
        self.warnings: list[str] = []
        self.notes: dict[str, list[str]] = {}
        """By column, the heading that spans it and the unit below it. Known once `head` is."""
        self.aliases: dict[str, str] = {}
        self.labels: dict[str, str] = {}
        """For a column of codes, the one that holds their labels."""
        self.guesses: list[str] = []
        """Warnings about the rows that were read last."""

    def chunks(self, size: int) -> Iterator[Chunk]:
        raise NotImplementedError

    def guess(self, warning: str) -> None:
        if warning not in self.guesses:
            self.guesses.append(warning)

    def all_guesses(self) -> list[str]:
        return self.guesses

    def stated_rows(self) -> int | None:
        """How many rows `chunks` must give, where that is known apart from it."""
        return self.count

    def restored(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        return map(self.package.restored, chunks) if self.package else chunks

    def preview(self) -> Iterator[Chunk]:
        return self.chunks(HEAD_ROWS)

    @cached_property
    def head(self) -> Chunk:
        """The first rows, from which columns and roles are told."""
        return next(self.restored(self.preview()), Chunk([], {}, {}))


class Unread(Table):
    """No rows, but what is to be said of a file as a whole."""

    def __init__(self, file: Path, warnings: list[str]) -> None:
        super().__init__(file)
        self.warnings = warnings

    def chunks(self, size: int) -> Iterator[Chunk]:
        return iter(())


def unreadable(name: str, reason: object) -> DataError:
    return DataError(_("%(name)s cannot be read: %(reason)s") % {"name": name, "reason": reason})


def not_as_named() -> str:
    return _(
        "its content is not what its suffix says. Give it its true suffix, or export it again."
    )


def unreadable_geometry() -> str:
    return _("The geometry is malformed, or of a type that is not read.")


def unreadable_crs(name: str) -> DataError:
    message = _(
        "The definition of the coordinate system of %s (its .prj) cannot be read. Replace it, or "
        "give the system, such as EPSG:4547 (--crs on the command line)."
    )
    return DataError(message % name)


def garbled(name: str, encoding: str, line: int) -> str:
    message = _(
        "%(name)s has bytes that are not %(encoding)s, first on line %(line)d. If its text is "
        "garbled, give --encoding."
    )
    return message % {"name": name, "encoding": encoding, "line": line}


def left_out(name: str, counts: Mapping[str, int]) -> list[str]:
    """A warning, if any kind of element was."""
    kinds = counted(counts)
    message = _("%(name)s has elements that are neither read nor followed: %(kinds)s.")
    return [message % {"name": name, "kinds": kinds}] if kinds else []


def taken_as_degrees(name: str) -> str:
    message = _(
        "%s states no coordinate system. Its coordinates look like degrees, and are taken "
        "as CGCS2000."
    )
    return message % name


def column_names(headings: Iterable[object]) -> list[str]:
    """Names that are unique, not blank, and fit for JSON paths."""
    names: dict[str, None] = {}
    for number, heading in enumerate(headings, 1):
        stem = _UNFIT_IN_NAME.sub(" ", "" if heading is None else str(heading)).strip()
        stem = stem.rstrip("\ufffd")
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


def are_hanzi(words: list[bytes]) -> bool:
    """Whether nearly all are in GB2312, which accented Latin words seldom are."""
    return sum("\ufffd" in word.decode("gb2312", "replace") for word in words) <= len(words) // 10


def settled_encoding(stream: IO[bytes], chosen: str, declared: str = "") -> str:
    """A byte-order mark, else the user's choice, else what the file declares and its bytes allow.

    The stream is left at its start.
    """
    stream.seek(0)
    found = detect_encoding(block := stream.read(1 << 20))
    while block and block.isascii() and found == "utf-8" and not chosen:
        found = detect_encoding(block := stream.read(1 << 20))
    stream.seek(0)
    if found not in ("utf-8", "gb18030"):
        return found
    if chosen or declared not in ("", "ascii", "utf-8", "gb18030", *WESTERN):
        return chosen or declared
    if declared in WESTERN and found == "gb18030":
        return found if are_hanzi([w for w in block.split() if not w.isascii()]) else declared
    # A few words of GBK can be valid UTF-8, but are then not Chinese.
    is_gbk = declared == "gb18030" and not _HANZI.search(block.decode(errors="ignore"))
    return declared if is_gbk else found


def open_text(file: Path, encoding: str = "") -> TextIO:
    with file.open("rb") as stream:
        found = settled_encoding(stream, encoding)
    return file.open(encoding=found, errors="replace", newline="")

"""Copy a DXF file into the form in which GDAL reads it rightly, noting what GDAL would not tell.

The copy is UTF-8 and holds model space alone. Each entity's handle becomes its number, so that
what GDAL gives can be matched with its codes, and what it leaves out can be named.
"""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
from django.utils.translation import gettext as _

from entities.importing import dxf_text
from entities.importing.features import put
from entities.importing.tables import checked_encoding, garbled, settled_encoding, unreadable
from realscene_core.errors import DataError

Pairs = list[tuple[int, str]]
DRAWN = {
    *("POINT", "LINE", "LWPOLYLINE", "POLYLINE", "MLINE", "CIRCLE", "ARC", "ELLIPSE", "SPLINE"),
    *("TEXT", "MTEXT", "HATCH", "SOLID", "TRACE", "3DFACE", "INSERT"),
}
_FOLLOWERS = ("VERTEX", "ATTRIB", "SEQEND")
_CODE_PAGE = re.compile(rb"\$DWGCODEPAGE\s+3\s+(?:ANSI_)?(\w+)", re.IGNORECASE)
_FROM_2007 = re.compile(rb"\$ACADVER\s+1\s+AC10(?:2[1-9]|[3-9])")
_SPATIAL = 8 | 16 | 64
"""The flags of a POLYLINE whose vertices have heights of their own."""
_MOST_PIECES = 5_000_000
_MOST_LEVELS = 50


class Entity(NamedTuple):
    kind: str
    attributes: dict[str, Any]


def _first(pairs: Pairs, code: int, default: str = "") -> str:
    return next((value.strip() for each, value in pairs if each == code), default)


class Drawing:
    def __init__(self, file: Path, encoding: str) -> None:
        self.file, self.encoding = file, encoding
        self.entities: list[Entity] = []
        self.texts: list[str] = []
        self.skipped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._blocks: dict[str, Counter[str]] = {}
        """What each holds: entities by kind, and other blocks by "/" and their name."""
        self._inserted: Counter[str] = Counter()
        self._external: set[str] = set()

    def copy(self, output: TextIO) -> None:
        with self.file.open("rb") as stream:
            head = stream.read(4096)
            if head.startswith((b"AutoCAD Binary DXF", b"AC10")):
                message = _("%s is a DWG or binary DXF file. Save it as ASCII DXF (SAVEAS in CAD).")
                raise DataError(message % self.file.name)
            declared = ""
            if (page := _CODE_PAGE.search(head)) and not _FROM_2007.search(head):
                with suppress(DataError):
                    declared = checked_encoding(page[1].decode())
            found = settled_encoding(stream, self.encoding, declared)
            try:
                records = self._records(io.TextIOWrapper(stream, found, errors="replace"))
                for pairs in self._kept(records):
                    output.write("".join(f"{code:3}\n{value}\n" for code, value in _bare(pairs)))
            except ValueError as error:
                reason = _("it is cut short, or not a DXF file (%s). Export it again.")
                raise unreadable(self.file.name, reason % str(error)[:80]) from None
        self._count_blocks()

    def _records(self, text: TextIO) -> Iterator[Pairs]:
        """Each with the vertices or attributes that follow it."""
        record: Pairs = []
        for number, (line, value) in enumerate(zip(text, text, strict=False), 1):
            code, value = int(line), value.rstrip("\n")
            if "\\" in value:
                value = dxf_text.unescaped(value)
            if "\ufffd" in value and not self.warnings:
                self.warnings.append(garbled(self.file.name, text.encoding, number * 2))
            if code == 0 and (value := value.strip("\x1a \t").upper()) not in _FOLLOWERS:
                if record:
                    yield record
                if value == "EOF":
                    return
                record = []
            if code != 999:
                record.append((code, value))
        if record != [(0, "ENDSEC")]:
            raise ValueError("EOF")
        yield record

    def _kept(self, records: Iterable[Pairs]) -> Iterator[Pairs]:
        section, block = "", Counter[str]()
        # GDAL tells a format by its first kilobyte, so none of the file's own text may be in that.
        yield [(0, "SECTION"), (2, "HEADER"), *[(9, "$ACADVER"), (1, "AC1021")] * 50, (0, "ENDSEC")]
        for pairs in records:
            kind = pairs[0][1]
            if kind == "SECTION":
                section = _first(pairs, 2).upper()
            if section not in ("BLOCKS", "ENTITIES"):
                continue
            if kind in ("LWPOLYLINE", "POLYLINE"):
                pairs = _with_elevation(pairs)
            elif kind in ("TEXT", "MTEXT"):
                pairs = self._with_numbered_text(pairs)
            if kind == "BLOCK":
                block = self._blocks[_first(pairs, 2).upper()] = Counter()
                if int(_first(pairs, 70, "0")) & 4:
                    self._external.add(_first(pairs, 2).upper())
            if kind in ("SECTION", "ENDSEC", "BLOCK", "ENDBLK"):
                yield _with_upper_name(pairs)
            elif section == "ENTITIES":
                yield self._entity(pairs)
            elif kind != "ATTDEF":
                block[_content(pairs)] += _repeats(pairs)
                yield _with_upper_name(_without_attributes(pairs)) if kind in DRAWN else []
        yield [(0, "EOF")]

    def _with_numbered_text(self, pairs: Pairs) -> Pairs:
        """GDAL cuts long lines, even inside a character, so it gets only a place in `texts`."""
        text = "".join(value for code, value in pairs if code in (1, 3))
        self.texts.append(dxf_text.plain(text, pairs[0][1] == "MTEXT"))
        rest = (pair for pair in pairs[1:] if pair[0] not in (1, 3))
        return [pairs[0], (1, str(len(self.texts) - 1)), *rest]

    def _entity(self, pairs: Pairs) -> Pairs:
        kind = pairs[0][1]
        if _first(pairs, 67) == "1":
            self.skipped[_("paper space")] += kind != "VIEWPORT"
            return []
        if kind not in DRAWN:
            self.skipped[kind] += 1
            return []
        attributes = _attributes(pairs)
        if kind == "INSERT":
            name = _first(pairs, 2).upper()
            pairs = _with_upper_name(_without_attributes(pairs))
            self.skipped["XREF"] += name in self._external
            # CASS draws a point feature as a symbol, whose strokes are not its geometry.
            if "cassCode" in attributes or not self._blocks.get(name):
                pairs = _as_point(pairs)
            else:
                self._inserted[name] += _repeats(pairs)
        self.entities.append(Entity(kind, attributes))
        return [pairs[0], (5, str(len(self.entities))), *(p for p in pairs[1:] if p[0] != 5)]

    def _count_blocks(self) -> None:
        """A few nested blocks can stand for billions of entities."""
        level, total = self._inserted, 0
        for _level in range(_MOST_LEVELS):
            deeper: Counter[str] = Counter()
            for name, times in level.items():
                self.skipped["XREF"] += times * (name in self._external)
                for content, count in self._blocks.get(name, {}).items():
                    total += times * count
                    if content.startswith("/"):
                        deeper[content[1:]] += times * count
                    elif content not in DRAWN:
                        self.skipped[content] += times * count
            level = deeper
        if level or total > _MOST_PIECES:
            reason = _("its blocks hold themselves, or expand to more than %d entities.")
            raise unreadable(self.file.name, reason % _MOST_PIECES)


def _bare(pairs: Pairs) -> Iterator[tuple[int, str]]:
    """Without padding, and without extended data, which GDAL has no use for."""
    return ((code, value.strip()) for code, value in pairs if code < 1000)


def _with_elevation(pairs: Pairs) -> Pairs:
    """GDAL applies an LWPOLYLINE's only to later vertices, and a flat POLYLINE's to none."""
    if pairs[0][1] == "LWPOLYLINE":
        return sorted(pairs, key=lambda pair: pair[0] not in (0, 38))
    own = _own(pairs)
    elevation = _first(own, 30, "0")
    if int(_first(own, 70, "0")) & _SPATIAL or not float(elevation):
        return pairs
    for pair in pairs[len(own) :]:
        if pair[0] != 30:
            own += [pair, (30, elevation)] if pair[0] == 20 else [pair]
    return own


def _own(pairs: Pairs) -> Pairs:
    """Without the vertices or attributes that follow."""
    return pairs[: next((at for at, pair in enumerate(pairs) if at and pair[0] == 0), None)]


def _content(pairs: Pairs) -> str:
    return f"/{_first(pairs, 2).upper()}" if pairs[0][1] == "INSERT" else pairs[0][1]


def _repeats(pairs: Pairs) -> int:
    """A block can be inserted in columns and rows."""
    if pairs[0][1] != "INSERT":
        return 1
    own = _without_attributes(pairs)
    return max(int(_first(own, 70, "1")), 1) * max(int(_first(own, 71, "1")), 1)


def _with_upper_name(pairs: Pairs) -> Pairs:
    """The names of blocks have no case in CAD, but have in GDAL."""
    if pairs[0][1] not in ("INSERT", "BLOCK", "SECTION"):
        return pairs
    return [(code, value.strip().upper() if code == 2 else value) for code, value in pairs]


def _without_attributes(pairs: Pairs) -> Pairs:
    if pairs[0][1] != "INSERT":
        return pairs
    return [pair for pair in _own(pairs) if pair[0] != 66]


def _as_point(insert: Pairs) -> Pairs:
    """An insertion point lies in the block's own plane, by AutoCAD's arbitrary axis rule."""
    place = np.array([float(_first(insert, code, "0")) for code in (10, 20, 30)])
    normal = np.array([float(_first(insert, code, "0")) for code in (210, 220, 230)])
    if normal.any():
        across = np.cross((0, 1, 0) if (abs(normal[:2]) < 1 / 64).all() else (0, 0, 1), normal)
        axes = np.array([across, np.cross(normal, across), normal])
        place = place @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
    coordinates = zip((10, 20, 30), map(repr, place.tolist()), strict=True)
    return [(0, "POINT"), (8, _first(insert, 8, "0")), *coordinates]


def _attributes(pairs: Pairs) -> dict[str, Any]:
    """Extended data by its application's name, and a block's attributes by their tags."""
    attributes: dict[str, Any] = {"layer": _first(pairs, 8) or "0", "cadType": pairs[0][1]}
    starts = [at for at, (code, _value) in enumerate(pairs) if code == 0] + [len(pairs)]
    own, application = pairs[: starts[1]], ""
    put(attributes, "handle", _first(own, 5))
    for code, value in own:
        if code == 1001:
            application = "cassCode" if value.strip().upper() == "SOUTH" else value.strip()
        elif code in (1000, 1040, 1070, 1071) and not application.upper().startswith("ACAD"):
            put(attributes, application, value.strip())
    if pairs[0][1] == "INSERT":
        put(attributes, "block", _first(own, 2))
        for start, end in pairwise(starts[1:]):
            tag = _first(pairs[start:end], 2)
            # CASS's spot heights call their elevation "height", which is our role for buildings.
            is_elevation = tag.lower() == "height" and "cassCode" in attributes
            put(attributes, "elevation" if is_elevation else tag, _first(pairs[start:end], 1))
    return attributes

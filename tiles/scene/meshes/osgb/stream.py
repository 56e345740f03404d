"""The values in OpenSceneGraph's binary format, read one after another."""

import struct
from typing import Any

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core import text

_MAGIC = bytes.fromhex("a10e916c4545fb1a")
_HEADER_BYTES = 32
_DOMAINS, _SCHEMA, _BRACKETS = 1, 2, 4
_LAST_WITH_SHORT_BRACKETS, _LAST_KNOWN = 148, 161


class Unreadable(Exception):
    """The file is damaged, or holds something that the reader does not know."""


class Damaged(Unreadable):
    """A fault that osgconv would not mend, but only hide."""


class OverLimit(Damaged):
    """More work than one file may cause, though it may be sound."""


def zeroed() -> Damaged:
    return Damaged(_("a part of it is overwritten with zeros"))


class Stream:
    """A flag stands before each optional value. In newer files, blocks start with their length."""

    def __init__(self, data: bytes) -> None:
        if not data:
            raise Damaged(_("it is empty"))
        if not data[:_HEADER_BYTES].strip(b"\0"):
            raise zeroed()
        if not data.startswith(_MAGIC):
            raise Unreadable(_("it is not OSGB, or is encrypted"))
        self.data, self.position = data, len(_MAGIC) + 4
        self.version, features = self.number(), self.number()
        self.has_lengths = bool(features & _BRACKETS)
        self.may_hold_more = self.version > _LAST_KNOWN or bool(features & _DOMAINS)
        """Whether objects may end with fields that we do not know."""
        for _domain in range(self.number() if features & _DOMAINS else 0):
            self.string(), self.number()
        if self.string() != b"0":
            self.data, self.position = text.gunzip(data[self.position :]), 0
        if features & _SCHEMA:
            self.string()

    def skip(self, count: int) -> int:
        """Returns where the skipped bytes start."""
        start, self.position = self.position, self.position + count
        if self.position > len(self.data):
            raise Unreadable(_("it ends early"))
        return start

    def values(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(f"<{layout}", self.data, self.skip(struct.calcsize(f"<{layout}")))

    def flag(self) -> bool:
        return bool(self.data[self.skip(1)])

    def number(self) -> int:
        return int.from_bytes(self.data[self.skip(4) : self.position], "little")

    def string(self) -> bytes:
        return self.data[self.skip(self.number()) : self.position]

    def array(self, count: int, dtype: str, width: int = 1) -> NDArray[Any]:
        start = self.skip(count * width * np.dtype(dtype).itemsize)
        return np.frombuffer(self.data, f"<{dtype}", count * width, start).reshape(count, width)

    def begin(self) -> int | None:
        """Enter a block; returns where it ends, if the file says."""
        if not self.has_lengths:
            return None
        start = self.position
        return start + int(self.values("Q" if self.version > _LAST_WITH_SHORT_BRACKETS else "I")[0])

    def items(self) -> range:
        """Enter a list."""
        count = self.number()
        self.begin()
        return range(count)

    def entries(self) -> range:
        """Enter a list of the sort that has no block when it is empty."""
        if count := self.number():
            self.begin()
        return range(count)

    def optional(self, count: int) -> None:
        """Pass a value of this many bytes that may be absent."""
        self.skip(count if self.flag() else 0)

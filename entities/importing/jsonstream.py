"""Walk through a JSON file of any size, a member at a time."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

from django.utils.translation import gettext as _

from entities.importing.tables import garbled, open_text
from realscene_core.errors import DataError
from realscene_core.text import not_json

# The record separator stands between the texts of a GeoJSON sequence.
_SPACE = re.compile(r"[ \t\r\n\x1e]*")
_BLOCK = 1 << 20
# A value that ends this near the end of what was read may be only the start of a longer one.
_MARGIN = 64


class JsonStream:
    def __init__(self, file: Path, encoding: str) -> None:
        self.file, self._stream = file, open_text(file, encoding)
        self._decode = json.JSONDecoder(strict=False).raw_decode
        self._text, self._at, self._lines, self._ended = "", 0, 1, False
        self.on_garbled: Callable[[str], None] | None = None
        """Gets one warning, if there are bytes that are not text."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stream.close()

    @property
    def share_read(self) -> float:
        return self._stream.buffer.tell() / max(self.file.stat().st_size, 1)

    def _read_more(self) -> None:
        more = self._stream.read(max(_BLOCK, len(self._text) - self._at))
        self._lines += self._text.count("\n", 0, self._at)
        self._text, self._at, self._ended = self._text[self._at :] + more, 0, not more
        if self.on_garbled and "\ufffd" in more:
            line = self._lines + self._text.count("\n", 0, self._text.index("\ufffd"))
            self.on_garbled(garbled(self.file.name, self._stream.encoding, line))
            self.on_garbled = None

    def _fault(self, reason: str, at: int) -> DataError:
        line = self._lines + self._text.count("\n", 0, at)
        error = _("%(reason)s (line %(line)d)") % {"reason": reason, "line": line}
        return not_json(self.file.name, error)

    def peek(self) -> str:
        """The next character that is not white space; "" at the end."""
        while True:
            self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or self._ended:
                return self._text[self._at : self._at + 1]
            self._read_more()

    def _take(self, *marks: str) -> str:
        if (mark := self.peek()) not in marks:
            raise self._fault(_("%s is expected") % " / ".join(marks), self._at)
        self._at += 1
        return mark

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = self._decode(self._text, self._at)
            except json.JSONDecodeError as error:
                cut = error.pos > len(self._text) - _MARGIN or error.msg.startswith("Unterminated")
                if self._ended or not cut:
                    raise self._fault(error.msg, error.pos) from None
            except (RecursionError, ValueError) as error:
                # An integer that is too long may be the start of a fraction that is not.
                cut = isinstance(error, ValueError) and self._text[-1] in "0123456789.eE+-"
                if self._ended or not cut:
                    raise self._fault(str(error), self._at) from None
            else:
                if self._ended or end < len(self._text) - _MARGIN:
                    self._at = end
                    return value
            self._read_more()

    def _steps(self, opening: str, closing: str) -> Iterator[None]:
        """A comma before the closing mark is forgiven, since it hides nothing."""
        self._take(opening)
        while self.peek() != closing:
            yield
            if self._take(",", closing) == closing:
                return
        self._take(closing)

    def items(self) -> Iterator[Any]:
        """The values of the array that comes next."""
        return (self.value() for _step in self._steps("[", "]"))

    def keys(self) -> Iterator[str]:
        """The keys of the object that comes next. The caller reads the value after each."""
        for _step in self._steps("{", "}"):
            if self.peek() != '"':
                raise self._fault(_("%s is expected") % '"', self._at)
            key = self.value()
            self._take(":")
            yield key

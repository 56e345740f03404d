"""Read XML of any size piece by piece, in the encoding that it really has.

Namespaces are ignored, since exporters leave prefixes undeclared. Nothing outside is ever loaded.
"""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO
from xml.parsers import expat

from django.utils.translation import gettext as _

from entities.importing.tables import checked_encoding, garbled, settled_encoding, unreadable
from realscene_core.errors import DataError

_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)""")
_CONTROLS = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f]")
_MOST_LEVELS = 100
_MOST_PIECE_CHARACTERS = 1 << 27
_BLOCK = 1 << 16


class Node:
    __slots__ = ("attributes", "children", "parent", "pieces", "tag")

    def __init__(self, tag: str, attributes: dict[str, str], parent: "Node | None") -> None:
        self.tag, self.attributes, self.parent = tag, attributes, parent
        self.children: list[Node] = []
        self.pieces: list[str] = []

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    @property
    def all_text(self) -> str:
        """With that of markup inside."""
        return " ".join(filter(None, [self.text, *(child.all_text for child in self.children)]))

    def all(self, *tags: str) -> "list[Node]":
        return [child for child in self.children if child.tag in tags]

    def value(self, tag: str) -> str:
        return next((child.all_text for child in self.children if child.tag == tag), "")

    def below(self, *tags: str) -> "Iterator[Node]":
        """The outermost descendants that have one of these tags."""
        for child in self.children:
            yield from [child] if child.tag in tags else child.below(*tags)

    def lineage(self) -> "Iterator[Node]":
        """Itself, and then its ancestors."""
        node: Node | None = self
        while node:
            yield node
            node = node.parent


def _local(name: str) -> str:
    return name.rpartition(":")[2]


class XmlStream:
    def __init__(self, stream: IO[bytes], name: str, encoding: str) -> None:
        self.name, declared = name, ""
        if match := _DECLARED.match(stream.read(200)):
            with suppress(DataError):
                declared = checked_encoding(match[1].decode())
        found = settled_encoding(stream, encoding, "" if "16" in declared else declared)
        self.text = io.TextIOWrapper(stream, found, errors="replace")
        self.warnings: list[str] = []
        self.document = self._node = Node("", {}, None)
        self._depth = 0

    @property
    def root(self) -> Node:
        return self.document.children[0]

    def pieces(self, is_piece: Callable[[Node], bool]) -> Iterator[Node]:
        """The elements that `is_piece` picks as they close. They then leave the tree."""
        closed: list[Node] = []

        def end(tag: str) -> None:
            node, parent = self._node, self._node.parent
            assert parent
            self._node, self._depth = parent, self._depth - 1
            if self._depth and is_piece(node):
                closed.append(parent.children.pop())

        parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, end
        parser.CharacterDataHandler = self._characters
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._refuse_entity
        block, held = self.text.read(_BLOCK).lstrip(), 0
        while True:
            if "\ufffd" in block and not self.warnings:
                line = parser.CurrentLineNumber + block.partition("\ufffd")[0].count("\n")
                self.warnings.append(garbled(self.name, self.text.encoding, line))
            try:
                parser.Parse(_CONTROLS.sub("", block), not block)
            except expat.ExpatError as error:
                reason = _("it is cut short, or not well-formed XML (%s). Export it again.")
                raise unreadable(self.name, reason % error) from None
            if (held := 0 if closed else held + len(block)) > _MOST_PIECE_CHARACTERS:
                raise unreadable(self.name, _("an element is too large or too deeply nested."))
            yield from closed
            closed.clear()
            if not block:
                return
            block = self.text.read(_BLOCK)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > _MOST_LEVELS:
            raise unreadable(self.name, _("an element is too large or too deeply nested."))
        if attributes:
            attributes = {_local(name): value for name, value in attributes.items()}
        node = Node(_local(tag), attributes, self._node)
        self._node.children.append(node)
        self._node = node

    def _characters(self, text: str) -> None:
        if not (self._node.children and text.isspace()):
            self._node.pieces.append(text)

    def _refuse_entity(self, *declaration: object) -> None:
        reason = _("it uses XML entities, which are never expanded. Export it without a DOCTYPE.")
        raise unreadable(self.name, reason)

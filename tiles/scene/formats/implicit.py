"""Unfold an implicit tileset into ordinary tiles, from the availability in its subtree files."""

import struct
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

from django.utils.translation import gettext as _

from realscene_core.errors import DataError, excerpt
from realscene_core.text import load_json
from tiles.scene.formats import volumes
from tiles.scene.formats.base import item_of, parsing, part_of
from tiles.scene.formats.volumes import Tile
from tiles.scene.inventory import Inventory, Member

Follow = Callable[[str, str], Member | None]
"""Finds the file that a URI in a file names."""
Cell = tuple[int, ...]
_Bits = memoryview | bool
"""A bit for each tile, or one value for all."""

EXTENSION = "3DTILES_implicit_tiling"
MULTIPLE_CONTENTS = "3DTILES_multiple_contents"
_HEADER = struct.Struct("<4sIQQ")
_AXES = {"QUADTREE": 2, "OCTREE": 3}
_MAX_LEVELS = 32
# A few bytes can declare every tile of a deep tree available.
_MAX_ABSENT_FILES = 100_000
# Each of those tiles gets a copy of it.
_LONGEST_TEMPLATE = 1000


def tiling_of(tile: Tile) -> dict[str, Any] | None:
    tiling: dict[str, Any] | None = tile.get("implicitTiling")
    return tiling or tile.get("extensions", {}).get(EXTENSION)


def contents_of(tile: Tile) -> list[dict[str, Any]]:
    if tile.get("content"):
        return [tile["content"]]
    early = tile.get("extensions", {}).get(MULTIPLE_CONTENTS, {})
    return list(tile.get("contents") or early.get("contents") or early.get("content") or [])


def uri_of(content: dict[str, Any]) -> str:
    """Tilesets from before 1.0 call it `url`."""
    return str(content.get("uri") or content.get("url") or "")


def with_contents(tile: Tile, contents: list[dict[str, Any]]) -> Tile:
    """A copy of a tile with other contents, held in the way that it held its own."""
    copy = {key: value for key, value in tile.items() if key not in ("content", "contents")}
    if MULTIPLE_CONTENTS in tile.get("extensions", {}):
        copy["extensions"] = dict(tile["extensions"])
        del copy["extensions"][MULTIPLE_CONTENTS]
        if len(contents) > 1:
            copy["extensions"][MULTIPLE_CONTENTS] = {"contents": contents}
            return copy
    if len(contents) > 1:
        copy["contents"] = contents
    elif contents:
        copy["content"] = contents[0]
    return copy


class _Subtree:
    def __init__(self, files: Inventory, member: Member, follow: Follow) -> None:
        self.name, self._files, self._follow = member.name, files, follow
        self._external: dict[Member, memoryview] = {}
        data = files.read(member)
        text, self._own = data, data[:0]
        with parsing(self.name):
            if data[:4] == b"subt":
                length = _HEADER.unpack_from(data)[2]
                text, self._own = part_of(data, _HEADER.size, length), data[_HEADER.size + length :]
            self._document = document = load_json(bytes(text).rstrip(b"\0"), self.name)
            self.tiles = self._bits(document["tileAvailability"])
            self.children = self._bits(document["childSubtreeAvailability"])
            early = document.get("extensions", {}).get(MULTIPLE_CONTENTS, document)
            contents = early.get("contentAvailability", [])
            self.contents = [
                self._bits(each)
                for each in ([contents] if isinstance(contents, dict) else contents)
            ]

    def _bits(self, availability: dict[str, int]) -> _Bits:
        if "constant" in availability:
            return bool(availability["constant"])
        index = availability["bufferView" if "bufferView" in availability else "bitstream"]
        view = item_of(self._document["bufferViews"], index)
        buffer, data = item_of(self._document["buffers"], view["buffer"]), self._own
        if "uri" in buffer:
            if not (member := self._follow(buffer["uri"], self.name)):
                message = _(
                    "%(name)s needs %(other)s, which is not in the selected folder. Add it, or "
                    "select a folder that holds both."
                )
                raise DataError(message % {"name": self.name, "other": excerpt(buffer["uri"])})
            if member not in self._external:
                self._external[member] = self._files.read(member)
            data = self._external[member]
        return part_of(data, view.get("byteOffset", 0), view["byteLength"])

    def has(self, bits: _Bits, index: int) -> bool:
        if isinstance(bits, bool):
            return bits
        if index >> 3 >= len(bits):
            with parsing(self.name):
                raise ValueError(_("it ends early"))
        return bool(bits[index >> 3] >> (index & 7) & 1)


class Subtrees:
    """What the implicit trees of one tileset share, so that many cost no more than one may."""

    def __init__(self, files: Inventory, follow: Follow) -> None:
        self.read = lru_cache(8)(lambda member: _Subtree(files, member, follow))
        self._spare = _MAX_ABSENT_FILES + _MAX_LEVELS * len(files)

    def count(self, tiles: int) -> None:
        self._spare -= tiles
        if self._spare < 0:
            raise ValueError(_("it has far more implicit tiles than files"))


class ImplicitTree:
    """`holder` is the name of the tileset that holds `tile`."""

    def __init__(
        self,
        files: Inventory,
        holder: str,
        tile: Tile,
        follow: Follow,
        subtrees: Subtrees | None = None,
    ) -> None:
        self.files, self.holder, self.tile, self.follow = files, holder, tile, follow
        self._subtrees = subtrees or Subtrees(files, follow)
        tiling = tiling_of(tile) or {}
        self.axes = _AXES[tiling["subdivisionScheme"].upper()]
        self.subtree_levels = int(tiling["subtreeLevels"])
        levels = tiling.get("availableLevels") or tiling["maximumLevel"] + 1
        self.levels = min(int(levels), _MAX_LEVELS)
        if min(self.subtree_levels, self.levels) < 1:
            raise ValueError(_("its subtreeLevels or availableLevels is less than 1"))
        self.subtree_uri = tiling["subtrees"]["uri"]
        self._templates = [uri_of(content) for content in contents_of(tile)]
        if max(map(len, (self.subtree_uri, *self._templates))) > _LONGEST_TEMPLATE:
            raise ValueError(_("a URI template is longer than %d characters") % _LONGEST_TEMPLATE)

    def root(self) -> Tile:
        """The children of each tile are an iterator, so that a walk reads only what it enters."""
        top = next(self._subtree_root(0, (0,) * self.axes), {})
        own = {key: value for key, value in self.tile.items() if key != "implicitTiling"}
        if "extensions" in own:
            own["extensions"] = {k: v for k, v in own["extensions"].items() if k != EXTENSION}
        return with_contents(own, contents_of(top)) | {"children": top.get("children", ())}

    def _subtree_root(self, level: int, cell: Cell) -> Iterator[Tile]:
        self._subtrees.count(1)
        member = self.follow(_filled(self.subtree_uri, level, cell), self.holder)
        if member:
            yield from self._tile(self._subtrees.read(member), level, cell, 0, 0)

    def _tile(
        self, subtree: _Subtree, level: int, cell: Cell, depth: int, morton: int
    ) -> Iterator[Tile]:
        fan = 1 << self.axes
        index = (fan**depth - 1) // (fan - 1) + morton
        if not subtree.has(subtree.tiles, index):
            return
        self._subtrees.count(len(self._templates) or 1)
        contents = [
            {"uri": _filled(template, level, cell)}
            for template, availability in zip(self._templates, subtree.contents, strict=False)
            if subtree.has(availability, index)
        ]
        tile = {
            "boundingVolume": volumes.subdivided(self.tile["boundingVolume"], level, cell),
            "geometricError": self.tile["geometricError"] / 2**level,
            "children": self._children(subtree, level + 1, cell, depth + 1, morton * fan),
        }
        yield with_contents(tile, contents)

    def _children(
        self, subtree: _Subtree, level: int, parent: Cell, depth: int, first: int
    ) -> Iterator[Tile]:
        for corner in range(1 << self.axes if level < self.levels else 0):
            cell = tuple(2 * index + (corner >> axis & 1) for axis, index in enumerate(parent))
            if depth < self.subtree_levels:
                yield from self._tile(subtree, level, cell, depth, first + corner)
            elif subtree.has(subtree.children, first + corner):
                yield from self._subtree_root(level, cell)


def _filled(template: str, level: int, cell: Cell) -> str:
    for name, value in zip(("level", "x", "y", "z"), (level, *cell), strict=False):
        template = template.replace(f"{{{name}}}", str(value))
    return template

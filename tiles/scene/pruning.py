"""Reduce a 3D Tiles tileset to some of its tiles, with the ancestors that lead to them."""

import posixpath
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from realscene_core.crs import Floats
from realscene_core.errors import DataError
from tiles.scene.formats import volumes
from tiles.scene.formats.base import parsing
from tiles.scene.formats.implicit import EXTENSION, contents_of, uri_of, with_contents
from tiles.scene.formats.tiles3d import unfolded
from tiles.scene.formats.volumes import Tile
from tiles.scene.inventory import Member
from tiles.scene.package import Package


class Pruning:
    """`enters` is asked about each volume with its matrix, and `keeps` about each content's name.

    Implicit tiles come out as ordinary ones. Contents that are missing are left out.
    """

    def __init__(
        self,
        package: Package,
        enters: Callable[[dict[str, Any], Floats], bool] = lambda volume, matrix: True,
        keeps: Callable[[str], bool] = lambda name: True,
    ) -> None:
        self._files, self._enters, self._keeps = package.files, enters, keeps
        self.tilesets: dict[str, dict[str, Any]] = {}
        """By name; empty if nothing was kept."""
        self.contents: dict[str, Member] = {}
        self._open: list[str] = []
        self._tileset(package.root, package.root_document(), volumes.IDENTITY)

    def _tileset(self, name: str, document: dict[str, Any], matrix: Floats) -> str:
        """The name under which what is left of a tileset is kept; empty if nothing is."""
        self._open.append(name)
        try:
            with parsing(name):
                root = self._tile(document["root"], name, matrix)
        finally:
            self._open.pop()
        if root is None:
            return ""
        document["root"] = root
        for key in ("extensionsUsed", "extensionsRequired"):
            if EXTENSION in document.get(key, ()):
                document[key].remove(EXTENSION)
                if not document[key]:
                    del document[key]
        # One tileset placed twice by different transforms may be cut in two ways.
        while self.tilesets.setdefault(name, document) != document:
            name = f"{posixpath.splitext(name)[0]}_.json"
        return name

    def _tile(self, tile: Tile, holder: str, parent_matrix: Floats) -> Tile | None:
        matrix = volumes.matrix_of(tile, parent_matrix)
        if not self._enters(tile.get("boundingVolume", {}), matrix):
            return None
        tile = unfolded(tile, self._files, holder, self._files.follow)
        found = (self._tile(child, holder, matrix) for child in tile.get("children") or ())
        children = [child for child in found if child]
        contents = [
            kept
            for content in contents_of(tile)
            if children or self._enters(content.get("boundingVolume", {}), matrix)
            if (kept := self._content(content, holder, matrix))
        ]
        if not children and not contents:
            return None
        pruned = with_contents(tile, contents)
        pruned.pop("children", None)
        return pruned | {"children": children} if children else pruned

    def _content(self, content: dict[str, Any], holder: str, matrix: Floats) -> Tile | None:
        if uri_of(content).startswith("data:"):
            return content if self._keeps("") else None
        member = self._files.follow(uri_of(content), holder)
        if member is None or member.name in self._open:
            return None
        name = member.name
        try:
            document = self._files.document(member) if name.lower().endswith(".json") else {}
            if "root" in document:
                name = self._tileset(name, document, matrix)
            elif self._keeps(name):
                self.contents[name] = member
            else:
                return None
        except DataError:
            # A damaged tileset was reported at publication, and a client would skip it too.
            return None
        if not name:
            return None
        uri = quote(posixpath.relpath(f"/{name}", posixpath.dirname(f"/{holder}")), safe="/+")
        return {key: value for key, value in content.items() if key != "url"} | {"uri": uri}

"""Find the finer files that the nodes of an OSGB file name."""

import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from realscene_core.once import cached_property
from tiles.scene.meshes.osgb.nodes import Node
from tiles.scene.meshes.references import References, places, spellings, steps_of


class Links:
    def __init__(self, references: References) -> None:
        self.references = references

    def of(self, top: Node, file: Path) -> Iterator[Path]:
        """The files that are there."""
        for node in top.walk():
            for name in node.children:
                if isinstance(name, str) and (found := self.find(file, name, node.folder)):
                    yield found

    def find(self, referrer: Path, name: str, folder: str = "") -> Path | None:
        """`folder` is the node's database path, which mostly tells where the file once lay."""
        names = [name]
        if folder.strip():
            steps = steps_of(folder)
            is_absolute = not steps[0] or ":" in steps[0]
            names.insert(int(is_absolute), "/".join([*steps, name]))
        for each in names:
            found = self._at_places(referrer, each)
            if found and found != referrer:
                return found
        return self._anywhere(name)

    def _at_places(self, referrer: Path, name: str) -> Path | None:
        """Blocks may use the same names, so a file lost from one is not sought in another."""
        named, is_folder_there = steps_of(name)[-2:-1], False
        for path in places(referrer, name):
            if is_folder_there and [path.parent.name] != named:
                continue
            if found := self.references.at(referrer, path):
                return found
            is_folder_there |= [path.parent.name] == named and os.path.isdir(path.parent)
        return None

    def _anywhere(self, name: str) -> Path | None:
        """Folders get moved and renamed. A block is still known by its own folder's name."""
        for spelt in spellings(name):
            *folders, last = steps_of(spelt.casefold())
            for folder in (*folders[-1:], os.path.splitext(last)[0]):
                if len(found := self._by_ending.get((folder, last), [])) == 1:
                    return found[0]
        return None

    @cached_property
    def _by_ending(self) -> dict[tuple[str, str], list[Path]]:
        found = defaultdict(list)
        for file in self.references.source.files:
            found[file.parent.name.casefold(), file.name.casefold()].append(file)
        return found

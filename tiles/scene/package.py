"""A published scene: its format, its root document, its files and its index of entities."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from realscene_core.once import cached_property
from tiles.scene import entity_index
from tiles.scene.entity_index import EntityIndex
from tiles.scene.formats import FORMATS
from tiles.scene.formats.base import Format
from tiles.scene.inventory import Database, Inventory, Member

INVENTORY_NAME = "files.sqlite"
OWN_ROOT_NAME = "root.json"
"""A tileset that we wrote to join several, which is served as tileset.json."""


@dataclass
class Package:
    model_type: str
    place: Path
    """The folder or archive that holds the files."""
    root: str
    folder: Path
    """Where the inventory and the index of entities lie."""
    class_id: str = ""
    """The class of everything in it, if the publisher stated one."""

    @property
    def model(self) -> Format:
        return FORMATS[self.model_type]

    @cached_property
    def files(self) -> Inventory:
        return Inventory(self.place, Database.open(self.folder / INVENTORY_NAME), self.model.alias)

    @cached_property
    def entities(self) -> EntityIndex | None:
        path = self.folder / entity_index.FILE_NAME
        return EntityIndex(path) if path.exists() else None

    @cached_property
    def is_joined(self) -> bool:
        return (self.folder / OWN_ROOT_NAME).exists()

    @cached_property
    def root_member(self) -> Member:
        return self.files.find(self.root) or Member(self.root)

    def root_document(self) -> dict[str, Any]:
        """Read anew, so the caller may change it."""
        if self.is_joined:
            return dict(orjson.loads((self.folder / OWN_ROOT_NAME).read_bytes()))
        return self.files.document(self.root_member)

"""What files are called in the selection, after archives were unpacked and names mended."""

import os
from pathlib import Path
from typing import NamedTuple

import orjson

from catalog import storage
from catalog.models import Dataset
from realscene_core.file_names import readable
from realscene_core.files import replacing

_NAME = "origins.json"


class Origin(NamedTuple):
    label: str
    """The path from the top of the selection. An archive stands in it as a folder."""
    depth: int = 0
    """How many archives hold it, not counting those that were selected themselves."""


class Origins:
    def __init__(self, dataset: Dataset) -> None:
        self._file = dataset.source_folder / _NAME
        stored = orjson.loads(self._file.read_bytes()) if self._file.exists() else {}
        self.folders: dict[str, str] = stored.get("folders", {})
        """Where each archive is unpacked. Both are stored references."""
        self.skipped: dict[str, str] = stored.get("skipped", {})
        """What was left behind in mending names: the reasons, by label."""
        self._known = {
            str(storage.resolve(key)): Origin(*origin)
            for key, origin in stored.get("known", {}).items()
        }
        new = [path for path in dataset.selection.paths if str(path) not in self._known]
        if len(new) == 1 and new[0].is_dir():
            self._known = {path: each for path, each in self._known.items() if each.label}
            self.note(new[0], Origin(""))
        elif new:
            top = os.path.commonpath([path.parent for path in new])
            for path in new:
                self.note(path, Origin(readable(os.path.relpath(path, top))))

    def of(self, file: Path) -> Origin:
        head = text = str(file)
        while (found := self._known.get(head)) is None:
            if not (head := head.rpartition("/")[0]):
                return Origin(readable(file.name))
        return Origin((found.label + readable(text[len(head) :])).lstrip("/"), found.depth)

    def label(self, file: Path) -> str:
        return self.of(file).label

    def note(self, path: Path, origin: Origin) -> None:
        self._known[str(path)] = origin

    def save(self) -> None:
        known = {storage.reference(Path(path)): list(each) for path, each in self._known.items()}
        stored = {"known": known, "folders": self.folders, "skipped": self.skipped}
        with replacing(self._file) as temporary:
            temporary.write_bytes(orjson.dumps(stored))

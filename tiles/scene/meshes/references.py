"""Find the files that a model names, without ever leaving its dataset."""

import os
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.sources import Source
from realscene_core import text
from realscene_core.errors import excerpt
from realscene_core.files import is_inside
from realscene_core.once import cached_property
from tiles.scene.meshes.model import Part

_NAMES_SHOWN = 5
_LONGEST_PATH = 4096


def decode_name(written: bytes) -> str:
    # The line's end lets a short name in GBK be told from an unfinished character of UTF-8.
    return text.decode(written + b"\n").strip()


def spellings(name: str) -> list[str]:
    """A short name in GBK may pass for UTF-8, and unzip may leave a file's name in GBK."""
    if name.isascii():
        return [name]
    as_gbk = name.encode(errors="replace").decode("gb18030", "replace")
    return [name, as_gbk, os.fsdecode(name.encode("gb18030", "replace"))]


class References:
    """It also collects what could not be used, for the warnings."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.missing: dict[str, None] = {}
        self.unreadable: list[str] = []
        self.holed: dict[Path, None] = {}

    def cleaned(self, part: Part, file: Path) -> Part:
        """`Part.cleaned`, noting a file that loses faces by it."""
        kept = part.cleaned()
        if len(kept.triangles) < len(part.triangles):
            self.holed[file] = None
        return kept

    def find(self, referrer: Path, name: str) -> Path | None:
        """Models made on Windows have backslashes, the wrong case and their maker's own folders."""
        relative = name.strip().strip('"').replace("\\", "/")[-_LONGEST_PATH:]
        root = self.source.root_of(referrer)
        steps = relative.split("/")
        endings = (relative, "/".join(steps[-2:]), steps[-1])
        for ending in dict.fromkeys(spelt for each in endings for spelt in spellings(each)):
            path = Path(os.path.normpath(referrer.parent / ending))
            if is_inside(path, root) and os.path.isfile(path):
                return path
            if twin := self._by_folded_path.get(str(path).casefold()):
                return twin
        self.missing[name] = None
        return None

    @cached_property
    def _by_folded_path(self) -> dict[str, Path]:
        files = list(self.source.files)
        # A model that was selected alone brings the files beside it.
        for folder in {path.parent for path in self.source.paths if path.is_file()}:
            files += (file for file in folder.iterdir() if file.is_file() and not file.is_symlink())
        return {os.path.normpath(file).casefold(): file for file in files}

    def warnings(self) -> list[str]:
        found = self.unreadable[:_NAMES_SHOWN]
        if len(self.unreadable) > _NAMES_SHOWN:
            found.append(_("%d files in all could not be read.") % len(self.unreadable))
        if self.holed:
            message = _(
                "Faces whose corners are not numbers are left out of these files (%(count)d): "
                "%(names)s"
            )
            names = ", ".join(excerpt(file.name) for file in list(self.holed)[:_NAMES_SHOWN])
            found.append(message % {"count": len(self.holed), "names": names})
        if self.missing:
            message = _(
                "Files that the model names are missing or lie outside the selected folder, and "
                "are left out (%(count)d): %(names)s"
            )
            names = ", ".join(map(excerpt, list(self.missing)[:_NAMES_SHOWN]))
            found.append(message % {"count": len(self.missing), "names": names})
        return found

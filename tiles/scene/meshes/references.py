"""Find the files that a model names, without ever leaving its dataset."""

import os
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.sources import Source
from realscene_core import text
from realscene_core.files import is_inside
from realscene_core.once import cached_property
from tiles.scene.meshes.model import Part
from tiles.scene.meshes.reading import NAMES_SHOWN, Reading, naming

_LONGEST_PATH = 4096
_MOST_STEPS = 6


def decode_name(written: bytes) -> str:
    # The line's end lets a short name in GBK be told from an unfinished character of UTF-8.
    return text.decode(written + b"\n").strip()


def spellings(name: str) -> list[str]:
    """A short name in GBK may pass for UTF-8, and unzip may leave a file's name in GBK."""
    if name.isascii():
        return [name]
    as_gbk = name.encode(errors="replace").decode("gb18030", "replace")
    return [name, as_gbk, os.fsdecode(name.encode("gb18030", "replace"))]


def steps_of(name: str) -> list[str]:
    return name.strip().strip('"').replace("\\", "/")[-_LONGEST_PATH:].split("/")


class References:
    """It also collects what could not be used, for the warnings."""

    def __init__(self, source: Source, reading: Reading | None = None) -> None:
        self.source, self.reading = source, reading or Reading()
        self.missing: dict[str, None] = {}
        self.unreadable: list[str] = []
        self.holed: Counter[Path] = Counter()

    def cleaned(self, part: Part, file: Path) -> Part:
        """`Part.cleaned`, counting the triangles that a file loses by it."""
        kept = part.cleaned()
        if lost := len(part.triangles) - len(kept.triangles):
            self.holed[file] += lost
        return kept

    def find(self, referrer: Path, name: str) -> Path | None:
        """`look_for`, noting a file that is missing."""
        if (found := self.look_for(referrer, name)) is None:
            self.missing[name] = None
        return found

    def look_for(self, referrer: Path, name: str) -> Path | None:
        """Models made on Windows have backslashes, the wrong case and their maker's own folders."""
        return next(
            filter(None, (self.at(referrer, path) for path in places(referrer, name))), None
        )

    def at(self, referrer: Path, path: Path) -> Path | None:
        """The file of this path in any case, if `referrer` may use it."""
        if os.path.isfile(path) and is_inside(path, self.source.root_of(referrer)):
            return path
        return self._by_folded_path.get(str(path).casefold())

    @cached_property
    def _by_folded_path(self) -> dict[str, Path]:
        files = list(self.source.files)
        # A model that was selected alone brings the files beside it.
        for folder in {path.parent for path in self.source.paths if path.is_file()}:
            files += (file for file in folder.iterdir() if file.is_file() and not file.is_symlink())
        return {os.path.normpath(file).casefold(): file for file in files}

    def warnings(self) -> list[str]:
        unreadable = list(dict.fromkeys(self.unreadable))
        found = unreadable[:NAMES_SHOWN]
        if len(unreadable) > NAMES_SHOWN:
            found.append(_("%d files in all could not be read.") % len(unreadable))
        if self.holed:
            message = _(
                "%(faces)d triangles whose corners are not numbers are left out of these files "
                "(%(count)d): %(names)s. Export them again."
            )
            names = (file.name for file in self.holed)
            found.append(naming(message, names, faces=self.holed.total()))
        if self.missing:
            message = _(
                "Files that the model names are missing or lie outside the selected folder, and "
                "are left out (%(count)d): %(names)s. Add them, or select a folder that holds them."
            )
            found.append(naming(message, self.missing))
        return found + self.reading.warnings()


def places(referrer: Path, name: str) -> Iterator[Path]:
    """Where a named file may lie, the likeliest first.

    A path that begins at the project's top, or on another machine, ends like one that begins at
    a folder above the referrer. The last place is the bare name beside the referrer.
    """
    steps = steps_of(name)
    proper = [step for step in steps if step not in ("", ".", "..")][-_MOST_STEPS:]
    # A bare name that begins with a slash lies at the top.
    shortest = 1 if len(proper) == 1 and not steps[0] else 2
    endings = ["/".join(proper[start:]) for start in range(len(proper) - shortest + 1)]
    above = ((folder, each) for folder in referrer.parents[:_MOST_STEPS] for each in endings)
    own = referrer.parent
    for folder, ending in chain([(own, "/".join(steps))], above, [(own, steps[-1])]):
        yield from (Path(os.path.normpath(folder / spelt)) for spelt in spellings(ending))

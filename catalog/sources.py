"""The files that a user selected."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from realscene_core.file_names import is_utf8
from realscene_core.files import is_inside
from realscene_core.once import cached_property

# No format reads these, so one with a GBK name is no reason to rename a whole delivery.
_PAPERS = (".doc", ".docx", ".wps", ".pdf", ".ppt", ".pptx", ".lnk")


class Source:
    """Files and folders that make one dataset."""

    def __init__(self, paths: Sequence[Path], members: Sequence[Path] | None = None) -> None:
        """With `members`, the other files under `paths` belong to something else."""
        self.paths, self.members = list(paths), members

    @cached_property
    def files(self) -> list[Path]:
        """Every file, in name order, without hidden ones and links that lead out of a folder."""
        if self.members is not None:
            return list(self.members)
        return [file for path in self.paths for file in (_walk(path) if path.is_dir() else [path])]

    def with_suffix(self, *suffixes: str) -> list[Path]:
        """The files that end in one of these lower-case suffixes, in any case."""
        return [file for file in self.files if file.name.lower().endswith(suffixes)]

    def name_of(self, file: Path) -> str:
        """A file's path inside the dataset."""
        folder = self._folder_of(file)
        return str(file)[len(os.path.join(folder, "")) :] if folder else file.name

    def root_of(self, file: Path) -> Path:
        """The folder that references from this file may not leave."""
        return self._folder_of(file) or file.parent

    def roots_of(self, files: Sequence[Path]) -> list[Path]:
        """Those of `paths` that are or hold any of these files."""
        used = {self._folder_of(file) or file for file in files}
        return [path for path in self.paths if path in used]

    def _folder_of(self, file: Path) -> Path | None:
        """The first of `paths` that holds a file. There may be thousands of both."""
        text, places = str(file), []
        while cut := text.rpartition("/")[1]:
            text = text.rpartition(cut)[0]
            places.append(self._places.get(text or cut))
        found = [place for place in places if place is not None]
        return self.paths[min(found)] if found else None

    @cached_property
    def _places(self) -> dict[str, int]:
        return {str(path): place for place, path in reversed(list(enumerate(self.paths)))}


def _walk(top: Path) -> Iterator[Path]:
    for folder, folders, names in os.walk(top):
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        for name in sorted(names):
            file = Path(folder, name)
            if name.lower().endswith(_PAPERS) and not is_utf8(file):
                continue
            if not name.startswith(".") and (not file.is_symlink() or is_inside(file, top)):
                yield file


def sidecar(file: Path, suffix: str) -> Path | None:
    """The file beside this one with the same stem and this suffix, in either case."""
    candidates = (file.with_suffix(suffix.lower()), file.with_suffix(suffix.upper()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def sidecars(file: Path) -> list[Path]:
    """All other files beside this one that begin with its stem."""
    return [
        each
        for each in file.parent.iterdir()
        if each.name.startswith(f"{file.stem}.") and each != file
        if each.is_file() and is_inside(each, file.parent)
    ]

"""The files that a user selected."""

import os
from collections.abc import Sequence
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.progress import Progress
from realscene_core.file_names import is_utf8
from realscene_core.files import is_inside
from realscene_core.once import cached_property

# No format reads these, so one with a GBK name is no reason to rename a whole delivery.
_PAPERS = (".doc", ".docx", ".wps", ".pdf", ".ppt", ".pptx", ".lnk")
_LITTER = ("thumbs.db", "desktop.ini", "$recycle.bin", "system volume information", "@eadir")


class Source:
    """Files and folders that make one dataset."""

    def __init__(self, paths: Sequence[Path], members: Sequence[Path] | None = None) -> None:
        """With `members`, the other files under `paths` belong to something else."""
        self.paths, self.members = list(paths), members

    @cached_property
    def files(self) -> list[Path]:
        """Every file, in name order, without hidden ones and links that lead out of a folder."""
        return Listing(self.paths).files if self.members is None else list(self.members)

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


class Listing:
    """The files under some paths, and why the rest of what lies there is passed over."""

    def __init__(
        self, paths: Sequence[Path], progress: Progress | None = None, trusted: Path | None = None
    ) -> None:
        """Links under `trusted` are our own, and are followed."""
        self.skipped: dict[Path, str] = {}
        self.files: list[Path] = []
        self._progress = progress or Progress()
        for path in paths:
            if path.is_dir():
                self._walk(path, is_trusted=bool(trusted and path.is_relative_to(trusted)))
            else:
                self.files.append(path)
        if len(paths) > 1:
            self.files = list(dict.fromkeys(self.files))

    def _walk(self, top: Path, is_trusted: bool) -> None:
        pending = [(top, False)]
        while pending:
            folder, is_hidden = pending.pop()
            self._progress.advance(0, _("Listing files: %d") % len(self.files))
            try:
                with os.scandir(folder) as found:
                    entries = sorted(found, key=lambda entry: entry.name)
            except OSError as error:
                self.skipped[folder] = _("The folder cannot be read: %s.") % error.strerror
                continue
            folders = []
            for entry in entries:
                path, name = folder / entry.name, entry.name
                hides = is_hidden or name.startswith((".", "__MACOSX")) or name.lower() in _LITTER
                if entry.is_dir(follow_symlinks=False):
                    folders.append((path, hides))
                elif reason := hidden_reason() if hides else _fault(entry, top, is_trusted):
                    self.skipped[path] = reason
                else:
                    self.files.append(path)
            pending += folders[::-1]


def hidden_reason() -> str:
    return _("It is a hidden or system file.")


def _fault(entry: os.DirEntry[str], top: Path, is_trusted: bool) -> str:
    if entry.is_symlink() and not is_trusted:
        if not is_inside(Path(entry.path), top):
            return _("It is a link that leads out of the selection.")
        if not os.path.isfile(entry.path):
            return _("It is a link to a folder or to nothing, and is not followed.")
    if not entry.is_file():
        return _("It is not an ordinary file.")
    if entry.name.lower().endswith(_PAPERS) and not is_utf8(entry.path):
        return _("It is a document, not geographic data.")
    return ""


def sidecar(file: Path, suffix: str) -> Path | None:
    """The file beside this one with the same stem and this suffix, in either case."""
    candidates = (file.with_suffix(suffix.lower()), file.with_suffix(suffix.upper()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def sidecars(file: Path) -> list[Path]:
    """All other files beside this one that begin with its stem, or are of its ArcGIS Grid."""
    start = "" if file.suffix.lower() == ".adf" else f"{file.stem.lower()}."
    return [
        each
        for each in file.parent.iterdir()
        if each.name.lower().startswith(start) and each != file
        if each.is_file() and is_inside(each, file.parent)
    ]

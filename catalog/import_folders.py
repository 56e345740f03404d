"""The server's folders that users of the site may pick data from."""

import os
from pathlib import Path
from typing import NamedTuple

from django.conf import settings
from django.utils.translation import gettext as _

from catalog import storage
from realscene_core.errors import InvalidParameter, excerpt
from realscene_core.file_names import on_disk, readable

MAX_LISTED = 2000


class Member(NamedTuple):
    name: str
    path: str
    is_folder: bool
    size: int | None


def find(text: str, parameter: str = "path") -> Path:
    """An existing path in an import folder, given in full or from the folder's top."""
    for folder in settings.IMPORT_DIRS:
        path = on_disk(Path(os.path.normpath(folder / text)))
        if storage.is_importable(path) and os.path.exists(path):
            return path
    reason = _("%(path)s is not in an import folder (%(folders)s).")
    folders = ", ".join(map(readable, settings.IMPORT_DIRS))
    raise InvalidParameter(parameter, reason % {"path": excerpt(text, 300), "folders": folders})


def members(text: str = "") -> list[Member]:
    """A folder's first members, folders before files; without `text`, the import folders."""
    if not text:
        return [Member(readable(top), readable(top), True, None) for top in settings.IMPORT_DIRS]
    try:
        with os.scandir(find(text)) as entries:
            listed = sorted(filter(_is_shown, entries), key=lambda e: (not e.is_dir(), e.name))
            return [_member(entry) for entry in listed[:MAX_LISTED]]
    except OSError as error:
        raise InvalidParameter("path", str(error.strerror)) from error


def _member(entry: os.DirEntry[str]) -> Member:
    size = None if entry.is_dir() else entry.stat().st_size
    return Member(readable(entry.name), readable(entry.path), entry.is_dir(), size)


def _is_shown(entry: os.DirEntry[str]) -> bool:
    if entry.name.startswith("."):
        return False
    path = Path(entry.path)
    return not entry.is_symlink() or (path.exists() and storage.is_importable(path))

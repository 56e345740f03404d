"""Where data lies. Stored paths are relative to the data directory, so that it can move."""

import os
import shutil
from collections.abc import Iterable
from hashlib import blake2b
from pathlib import Path
from typing import TYPE_CHECKING

from django.conf import settings

from catalog.sources import Source
from realscene_core import file_names
from realscene_core.files import is_inside, replacing

if TYPE_CHECKING:
    from catalog.models import Dataset


def reference(path: Path) -> str:
    """The text by which a path is stored."""
    path = Path(os.path.abspath(path))
    inside = path.is_relative_to(settings.DATA_DIR)
    return file_names.readable(path.relative_to(settings.DATA_DIR) if inside else path)


def resolve(stored: str) -> Path:
    return file_names.on_disk(Path(settings.DATA_DIR, stored))


def is_importable(path: Path) -> bool:
    return any(is_inside(path, folder) for folder in settings.IMPORT_DIRS)


def keep(path: Path, dataset: "Dataset", members: Iterable[Path] | None = None) -> str:
    """Make a file or folder that will be served last as long as the dataset; returns its reference.

    Uploads and what lies in an import folder are read in place. Anything else is copied in: of a
    folder, only `members` where they are given.
    """
    if is_importable(path) or any(is_inside(path, own) for own in dataset.folders):
        return reference(path)
    digest = blake2b(os.fsencode(path), digest_size=6).hexdigest()
    target = dataset.folder / "kept" / digest / path.name
    # Our own files never change, so datasets can share them.
    copy = link_or_copy if is_inside(path, settings.DATA_DIR) else shutil.copyfile
    with replacing(target) as temporary:
        if not path.is_dir():
            copy(path, temporary)
        else:
            temporary.mkdir()
            for file in Source([path]).files if members is None else members:
                twin = temporary / file.relative_to(path)
                twin.parent.mkdir(parents=True, exist_ok=True)
                copy(file, twin)
    return reference(target)


def link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)

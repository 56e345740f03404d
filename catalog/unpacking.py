"""Turn what was selected into plain files with UTF-8 names, which is all that data kinds read."""

import os
import shutil
from hashlib import blake2b
from pathlib import Path

from django.utils.translation import gettext as _

from catalog import storage
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.sources import Source
from realscene_core import archives, files
from realscene_core.file_names import is_utf8, readable

MAX_DEPTH = 2
"""Of ZIP files in ZIP files."""


def among_others(dataset: Dataset) -> list[Path]:
    """The ZIP files that were selected or uploaded together with something else."""
    paths = dataset.source.paths
    chosen = sorted(paths[0].iterdir()) if paths == [dataset.upload_folder] else paths
    packed = [path for path in chosen if path.suffix.lower() == ".zip" and path.is_file()]
    return packed if len(chosen) > 1 else []


def unpack(dataset: Dataset, packed: list[Path], progress: Progress) -> bool:
    """Have the dataset hold the contents of these ZIP files; False if it holds them already."""
    paths = dataset.source.paths
    folders = {path: _folder_for(dataset, path, path in paths) for path in packed}
    pending = [(path, folder) for path, folder in folders.items() if folder not in paths]
    for number, (path, folder) in enumerate(pending):
        progress.log(_("Unpacking %s") % path.name)
        step = progress.part(number / len(pending), (number + 1) / len(pending))
        archives.extract(path, folder, step.advance)
        if path in paths:
            paths[paths.index(path)] = folder
        elif not any(map(folder.is_relative_to, paths)):
            paths.append(folder)
        _store(dataset, paths)
        if path.is_relative_to(dataset.source_folder):
            path.unlink()
    return bool(pending)


def _folder_for(dataset: Dataset, path: Path, is_selected: bool) -> Path:
    name = path.stem.strip(".") or "data"
    if is_selected or not path.is_relative_to(dataset.source_folder):
        return dataset.source_folder / f"unpacked-{_digest(path)}" / name
    # Inside a folder of ours it is unpacked where it lies, since its place may say what it is.
    return path.with_name(f"{name}-{_digest(path)}" if path.with_name(name).exists() else name)


def rename(dataset: Dataset, progress: Progress) -> None:
    """Replace each selected path that has GBK names by a twin with UTF-8 names."""
    paths = dataset.source.paths
    for index, path in enumerate(paths):
        members = Source([path]).files
        if all(map(is_utf8, members)):
            continue
        message = _("%s has names that are not UTF-8, and is linked or copied under ones that are.")
        progress.log(message % readable(path))
        top = dataset.source_folder / f"renamed-{_digest(path.parent)}"
        # What lies outside the import folders may be overwritten once it is published.
        copy = storage.link_or_copy if storage.is_importable(path) else shutil.copyfile
        members = members if path.is_dir() else [path, *_sidecars(path)]
        for number, file in enumerate(members):
            progress.advance(number / len(members))
            twin = top / readable(file.relative_to(path.parent))
            twin.parent.mkdir(parents=True, exist_ok=True)
            files.remove(twin)
            copy(file.resolve(), twin)
        paths[index] = top / readable(path.name)
        _store(dataset, paths)


def _sidecars(file: Path) -> list[Path]:
    return [
        each
        for each in file.parent.iterdir()
        if each.name.startswith(f"{file.stem}.") and each != file
        if each.is_file() and files.is_inside(each, file.parent)
    ]


def _digest(path: Path) -> str:
    return blake2b(os.fsencode(storage.reference(path)), digest_size=4).hexdigest()


def _store(dataset: Dataset, paths: list[Path]) -> None:
    dataset.paths = [storage.reference(path) for path in paths]
    dataset.save(update_fields=["paths"])

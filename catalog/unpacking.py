"""Turn what was selected into plain files with UTF-8 names, which is all that data kinds read."""

import os
import shutil
from collections.abc import Callable, Iterator
from hashlib import blake2b
from pathlib import Path

from django.utils.translation import gettext as _

from catalog import storage
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.sources import Listing, sidecars
from catalog.survey.origins import Origin, Origins
from realscene_core import archives, files
from realscene_core.errors import DataError
from realscene_core.file_names import is_utf8, mended, readable

MAX_DEPTH = 3
"""Of archives in archives."""
_LOGGED = 20
# Readers follow no link out of the dataset to such documents.
_COPIED_FOR_A_TRIAL = (".xml", ".prj", ".json", ".json.gz", ".scp", ".mcj")
_LARGEST_COPIED = 256 << 20


def among_others(dataset: Dataset) -> list[Path]:
    """The archives that were selected or uploaded together with something else."""
    chosen = _chosen(dataset)
    packed = [path for path in chosen if is_archive(path) and path.is_file()]
    return packed if len(chosen) > 1 else []


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(archives.SUFFIXES)


def _chosen(dataset: Dataset) -> list[Path]:
    paths = dataset.selection.paths
    return sorted(paths[0].iterdir()) if paths[:1] == [dataset.upload_folder] else paths


def unpack(
    dataset: Dataset,
    packed: list[Path],
    progress: Progress,
    faults: dict[Path, str] | None = None,
) -> bool:
    """Have the dataset hold the contents of these archives; False if it holds them already.

    With `faults`, an archive that cannot be read is noted there, and the others are unpacked.
    """
    origins, paths = Origins(dataset), dataset.selection.paths
    pending = _assign_folders(dataset, packed, origins)
    is_changed = False
    for number, (volumes, folder, top) in enumerate(pending):
        first = volumes[0]
        is_own = first.is_relative_to(dataset.source_folder)
        if is_own or not folder.exists():
            step = progress.part(number / len(pending), (number + 1) / len(pending))
            step.advance(0, message := _("Unpacking %s") % first.name)
            if number < _LOGGED:
                progress.log(message)
            try:
                archives.extract(first, folder, step.advance)
            except DataError as error:
                if faults is None:
                    raise
                faults |= dict.fromkeys(volumes, error.message)
                continue
            is_changed = True
        before = list(paths)
        if top and top not in paths:
            paths.insert(paths.index(first) if first in paths else len(paths), top)
        paths = [path for path in paths if path not in volumes]
        is_changed = is_changed or paths != before
        if is_own:
            if paths != before:
                _store(dataset, paths)
            for volume in volumes:
                volume.unlink()
    _store(dataset, paths)
    return is_changed


def _assign_folders(
    dataset: Dataset, packed: list[Path], origins: Origins
) -> list[tuple[list[Path], Path, Path | None]]:
    """Each archive's volumes, its folder, and the path that the dataset then needs, if any.

    They are noted before any is unpacked, so that a job that is run again finds the same.
    """
    source, chosen = dataset.selection, set(_chosen(dataset))
    named, seen, assigned = set(source.paths), set(), []
    taken = set(origins.folders.values())
    for path in packed:
        if path in seen:
            continue
        seen.update(volumes := archives.volumes(path))
        first, name = volumes[0], archives.stem(volumes[0]).strip(".") or "data"
        top: Path | None = None
        if named.intersection(volumes):
            top = folder = dataset.source_folder / f"unpacked-{_digest(first)}" / name
        elif first.is_relative_to(dataset.source_folder):
            # It is unpacked where it lies, since its place may say what it is.
            folder = first.with_name(name)
        else:
            top = dataset.source_folder / f"unpacked-{_digest(source.root_of(first))}"
            folder = (top / source.name_of(first)).with_name(name)
        if earlier := origins.folders.get(storage.reference(first)):
            folder = storage.resolve(earlier)
        elif first.with_name(name).exists() or storage.reference(folder) in taken:
            folder = folder if folder == top else folder.with_name(f"{name}-{_digest(first)}")
        label, depth = origins.of(path if path in named else first)
        is_all = named <= set(volumes) or chosen <= set(volumes)
        origins.note(folder, Origin("" if is_all else label, depth + chosen.isdisjoint(volumes)))
        if top and top != folder:
            origins.note(top, origins.of(source.root_of(first)))
        for volume in volumes:
            origins.folders[storage.reference(volume)] = storage.reference(folder)
        taken.add(storage.reference(folder))
        assigned.append((volumes, folder, top))
    origins.save()
    return assigned


def rename(dataset: Dataset, progress: Progress) -> None:
    """Replace each selected path that has GBK names by a twin with UTF-8 names."""
    paths, origins = dataset.selection.paths, Origins(dataset)
    for index, path in enumerate(paths):
        if path.is_relative_to(dataset.source_folder) and is_utf8(path):
            continue
        if is_utf8(path) and all(map(is_utf8, _names_under(path, progress))):
            continue
        listing = Listing([path], progress)
        if all(map(is_utf8, listing.files)):
            continue
        message = _("%s has names that are not UTF-8, and is linked or copied under ones that are.")
        if not dataset.trial_folder:
            progress.log(message % readable(path))
        # The folders above it may say what it is.
        above = map(readable, path.parent.parts[1:][-2:])
        top = dataset.source_folder.joinpath(f"renamed-{_digest(path.parent)}", *above)
        copy = _way_to_copy(dataset, path)
        members = [*listing.files, *_companions(path)]
        twins: dict[str, Path] = {}
        for number, file in enumerate(members):
            progress.advance(number / len(members))
            name = mended(str(file)[len(os.path.join(path.parent, "")) :])
            if twins.setdefault(name, file) is not file:
                listing.skipped[file] = _("Another file has the same name in another encoding.")
                continue
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            files.remove(top / name)
            copy(file.resolve(), top / name)
        paths[index] = top / mended(path.name)
        origins.note(paths[index], origins.of(path))
        origins.skipped |= {
            mended(origins.label(file)): why for file, why in listing.skipped.items()
        }
        origins.save()
        _store(dataset, paths)


def _names_under(top: Path, progress: Progress) -> Iterator[str]:
    for _folder, folders, names in os.walk(top):
        progress.advance(0)
        yield from folders + names


def _companions(path: Path) -> list[Path]:
    """What is read from beside a selected path."""
    if path.is_dir():
        return sidecars(path.with_name("conf.none")) if path.name.lower() == "_alllayers" else []
    volumes = archives.volumes(path) if is_archive(path) else []
    return [each for each in dict.fromkeys([*volumes, *sidecars(path)]) if each != path]


def _way_to_copy(dataset: Dataset, path: Path) -> Callable[[Path, Path], object]:
    if dataset.trial_folder:
        return _refer
    # What lies outside the import folders may be overwritten once it is published.
    return storage.link_or_copy if storage.is_importable(path) else shutil.copyfile


def _refer(file: Path, twin: Path) -> None:
    if file.name.lower().endswith(_COPIED_FOR_A_TRIAL) and file.stat().st_size < _LARGEST_COPIED:
        shutil.copyfile(file, twin)
    else:
        twin.symlink_to(file)


def _digest(path: Path) -> str:
    return blake2b(os.fsencode(storage.reference(path)), digest_size=4).hexdigest()


def _store(dataset: Dataset, paths: list[Path]) -> None:
    dataset.paths = [storage.reference(path) for path in paths]
    if not dataset.trial_folder:
        dataset.save(update_fields=["paths"])

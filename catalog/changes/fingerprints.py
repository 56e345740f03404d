"""Tell whether files that a dataset does not own are still what they were when it was published."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson
from django.conf import settings
from django.utils.translation import gettext as _

from catalog import storage
from catalog.models import Dataset
from catalog.options import SourceFileField
from catalog.progress import Progress
from catalog.sources import Source
from realscene_core.files import replacing

SOURCES, SERVED = "sources", "served"
"""What preparing read, and what is read in place for as long as the dataset is served."""

Prints = dict[str, list[Any]]
"""Size, time of modification and digest, by stored reference."""

_NAME = "fingerprints.json"
# Past this, size and time alone tell: a delivery may have terabytes.
_HASHED_BYTES, _HASHED_FILES = 128 << 20, 2000
_SECOND = 10**9
_LOST = [-1, 0, ""]


def of_sources(dataset: Dataset, progress: Progress) -> Prints:
    return _take(dataset, _sources(dataset), progress, {})


def record(dataset: Dataset, sources: Prints, progress: Progress) -> None:
    """Call it once the dataset is prepared, with `of_sources` from before."""
    _save(dataset, {SOURCES: sources, SERVED: _take(dataset, _served(dataset), progress, sources)})


def catch_up(old: Dataset, new: Dataset | None, progress: Progress) -> None:
    """Earlier releases took no fingerprints, so their data gets them when it is replaced.

    A file that `new` data reads too, and that is younger than the old data, was overwritten.
    """
    if load(old, SERVED) is None:
        served = _take(old, _served(old), progress, {})
        reread = (load(new, SOURCES) if new else None) or {}
        for name in served.keys() & reread.keys():
            if served[name][1] > old.created_at.timestamp() * _SECOND:
                served[name] = _LOST
        _save(old, {SERVED: served})


def load(dataset: Dataset, part: str) -> Prints | None:
    try:
        prints: Prints | None = orjson.loads((dataset.source_folder / _NAME).read_bytes()).get(part)
    except FileNotFoundError:
        return None
    return prints


def fault(dataset: Dataset, part: str) -> str:
    """A sentence about the first file that is gone or has changed, or ""."""
    for name, (size, modified, digest) in (load(dataset, part) or {}).items():
        path = storage.resolve(name)
        if not path.is_file():
            return _("%s is gone.") % name
        status = path.stat()
        # Some tools copy a file's time only to the second.
        is_as_old = status.st_mtime_ns in (modified, modified // _SECOND * _SECOND)
        if status.st_size != size or not (_digest(path) == digest if digest else is_as_old):
            return _("%s has been overwritten since it was published.") % name
    return ""


def is_own(dataset: Dataset, path: Path) -> bool:
    return str(path).startswith(tuple(f"{folder}/" for folder in dataset.folders))


def _save(dataset: Dataset, parts: dict[str, Prints]) -> None:
    with replacing(dataset.source_folder / _NAME) as temporary:
        temporary.write_bytes(orjson.dumps(parts))


def _take(dataset: Dataset, files: Iterable[Path], progress: Progress, known: Prints) -> Prints:
    prints, room, own = {}, _HASHED_BYTES, tuple(f"{folder}/" for folder in dataset.folders)
    for file in dict.fromkeys(files):
        progress.advance(0)
        try:
            status = file.stat()
        except OSError:
            if not str(file).startswith(own):
                prints[storage.reference(file)] = _LOST
            continue
        # A file of its own may still be a link to one in an import folder.
        if status.st_nlink > 1 or not str(file).startswith(own):
            name = storage.reference(file)
            is_hashed = status.st_size <= room and len(prints) < _HASHED_FILES
            room -= status.st_size * is_hashed
            prints[name] = known.get(name) or [
                *(status.st_size, status.st_mtime_ns),
                _digest(file) if is_hashed and os.access(file, os.R_OK) else "",
            ]
    return prints


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _sources(dataset: Dataset) -> Iterator[Path]:
    source = dataset.source
    yield from filter(os.path.isfile, source.files)
    # A file that was selected by itself is read with those that share its stem.
    stems = defaultdict(set)
    for path in filter(Path.is_file, source.paths):
        stems[path.parent].add(path.stem)
    for folder, wanted in stems.items():
        for file in folder.iterdir() if os.access(folder, os.R_OK) else ():
            starts = (file.name[:end] for end, mark in enumerate(file.name) if mark == ".")
            if not wanted.isdisjoint(starts) and file.is_file():
                yield file
    for name, field in dataset.data_kind.option_fields(dataset).items():
        if isinstance(field, SourceFileField) and dataset.options.get(name):
            yield storage.resolve(dataset.options[name])


def _served(dataset: Dataset) -> Iterator[Path]:
    """A kind notes what `storage.keep` gave it in its details, or in a JSON file in its folder."""
    places = [storage.reference(folder) for folder in (*settings.IMPORT_DIRS, *dataset.folders)]
    for document in (dataset.details, *_indexes(dataset)):
        for text in _texts(document):
            if any(f"{text}/".startswith(f"{place}/") for place in places) and "\0" not in text:
                path = Path(os.path.normpath(storage.resolve(text)))
                if storage.is_importable(path) or is_own(dataset, path):
                    yield from Source([path]).files


def _indexes(dataset: Dataset) -> Iterator[Any]:
    for file in dataset.folder.glob("*.json"):
        with suppress(orjson.JSONDecodeError):
            yield orjson.loads(file.read_bytes())


def _texts(value: Any) -> Iterator[str]:
    """A `name` is a label, as is a bare word in a list: a column may be called "import"."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        for key, member in value.items():
            if key != "name":
                yield from _texts(member)
    elif isinstance(value, list):
        for member in value:
            if not isinstance(member, str) or "/" in member:
                yield from _texts(member)

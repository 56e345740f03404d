"""What goes into a package: each selected dataset, cut by its own data kind."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from django.db.models import Q
from django.utils.translation import gettext as _

from catalog.kinds import Extraction
from catalog.models import Layer
from catalog.progress import Progress
from downloads import quotas
from downloads.models import Detail, DownloadTask
from downloads.selection import selection_of
from realscene_core.errors import DataError

MANIFEST = "manifest.json"
_UNSAFE_IN_FILE_NAME = re.compile(r'[\\/:*?"<>|\x00-\x1f\x7f]')


@dataclass
class Part:
    """What one dataset gave for one detail."""

    detail: Detail
    layer: Layer
    layer_ids: list[int]
    extraction: Extraction
    files: dict[str, Path]
    """By their names in the package."""
    entries: list[dict[str, Any]] = field(default_factory=list)
    """The manifest's record of the files, once they are packed."""


def file_name(text: str) -> str:
    """A name that Windows and Linux can both create."""
    return _UNSAFE_IN_FILE_NAME.sub("_", text)[:60].strip(". ") or "data"


def extract(
    task: DownloadTask, details: list[Detail], folder: Path, progress: Progress
) -> list[Part]:
    """The parts that hold data, each under a folder named after its layer."""
    wanted = [(detail, ids) for detail in details for ids in detail.sources]
    watch = quotas.SizeWatch(progress, folder, task.owner_id)
    parts, taken = [], {MANIFEST}
    for number, (detail, ids) in enumerate(wanted):
        layer = _offered_layer(task, detail, ids)
        step = watch.part(number / len(wanted), (number + 1) / len(wanted))
        step.advance(0, _("Extracting %s") % layer.name)
        own = folder / str(number)
        own.mkdir()
        try:
            extraction = layer.dataset.data_kind.extract(
                layer.dataset, selection_of(detail), own, step
            )
        finally:
            # Each library has its own words for a full disk, and some have none.
            quotas.check_disk(folder)
        found = {path.relative_to(own).as_posix(): path for path in extraction.files}
        found |= extraction.stored
        progress.log(_("%(layer)s: %(count)d files") % {"layer": layer.name, "count": len(found)})
        if found:
            top = _unused(file_name(layer.name), taken)
            files = {f"{top}/{name}": path for name, path in found.items()}
            parts.append(Part(detail, layer, ids, extraction, files))
    return parts


def _offered_layer(task: DownloadTask, detail: Detail, ids: list[int]) -> Layer:
    """Data may have been replaced since the task was made. It gets the newest that it may have."""
    offered = Layer.objects.filter(
        Q(public=True) | Q(pk__in=task.granted),
        pk__in=ids,
        published=True,
        downloadable=True,
        dataset__data_type=detail.data_type,
    )
    layer = offered.select_related("dataset").order_by("-dataset_id").first()
    if layer is None:
        raise DataError(_("A layer of this task is no longer offered for download."))
    return layer


def _unused(name: str, taken: set[str]) -> str:
    """Names that differ only in case are one folder on Windows."""
    chosen, number = name, 1
    while chosen.lower() in taken:
        number += 1
        chosen = f"{name}-{number}"
    taken.add(chosen.lower())
    return chosen

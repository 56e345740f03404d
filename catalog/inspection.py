"""The first step of publishing (§9.3): select data, and find out what it is."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from django.db import transaction
from django.utils.translation import gettext as _

from catalog import jobs, kinds, options, storage, unpacking, uploads
from catalog.kinds import DataKind, Facts
from catalog.models import Dataset, Job
from catalog.progress import Progress
from catalog.survey import ledger
from realscene_core.dictionaries import DATA_TYPES
from realscene_core.errors import Conflict, DataError
from realscene_core.file_names import on_disk, readable

INSPECT = "inspect"


def select(dataset: Dataset, paths: Sequence[Path]) -> Dataset:
    """Save a new dataset as a draft of these files. Uploads belong in its `upload_folder`."""
    if not paths:
        raise DataError(_("No files were selected or uploaded."))
    paths = [on_disk(path.absolute()) for path in paths]
    for path in paths:
        if not path.exists():
            raise DataError(_("%s does not exist.") % readable(path))
    dataset.paths = [storage.reference(path) for path in paths]
    dataset.name = (dataset.name or _name_for(dataset, paths[0]))[:200]
    dataset.save()
    return dataset


def _name_for(dataset: Dataset, path: Path) -> str:
    """Loose uploads are named after the largest of them."""
    if path == dataset.upload_folder:
        path = max(path.iterdir(), key=lambda member: member.stat().st_size)
    return readable(path.resolve().name)


def start(dataset: Dataset, user: Any = None, echo: Progress | None = None) -> Job:
    """Inspect a draft as a job: large archives and many sheets take too long for a request."""
    title = _("Inspect %s") % dataset.name
    params = {"confined": user is not None}
    return jobs.submit(INSPECT, title, params, user=user, dataset=dataset, echo=echo)


@transaction.atomic
def correct(dataset: Dataset, data_type: str, settings: dict[str, Any], user: Any) -> Job:
    """Inspect a draft or its uploads, with the data type and options that the user states."""
    dataset.lock()
    dataset.refresh_from_db()
    if dataset.status != Dataset.Status.DRAFT:
        raise Conflict(_("The dataset is published already. Select its files anew instead."))
    dataset.require_idle()
    if not dataset.paths or storage.resolve(dataset.paths[0]).is_relative_to(dataset.upload_folder):
        # More may have been uploaded since, such as a missing .prj.
        select(dataset, uploads.uploaded(dataset))
    # Options of one data kind mean nothing to another.
    stays = not dataset.kind or data_type in ("", *dataset.data_kind.data_types)
    dataset.data_type, dataset.options = data_type, settings if stays else {}
    # The new options are unchecked, and must not be published on the strength of the old facts.
    dataset.found = {}
    dataset.save(update_fields=["data_type", "options", "found", "updated_at"])
    return start(dataset, user)


def run(job: Job, progress: Progress) -> None:
    dataset = job.dataset
    if dataset is None or dataset.status != Dataset.Status.DRAFT:
        raise DataError(_("The dataset has been published or removed meanwhile."))
    kind, dataset.kind, dataset.found = dataset.kind, "", {}
    try:
        dataset.kind = _settled_kind(dataset, kind) or _recognise(dataset, progress).key
        if job.params.get("confined"):
            fields = dataset.data_kind.option_fields(dataset)
            dataset.options = options.confined(dataset, fields, dataset.options)
        record(dataset, dataset.data_kind.inspect(dataset))
    finally:
        # It may have been renamed or deleted meanwhile.
        dataset.save(update_fields=["kind", "options", "found", "updated_at"])


def record(dataset: Dataset, facts: Facts) -> None:
    """The data type that the user stated wins over the detected one."""
    facts.data_type = dataset.data_type or facts.data_type
    dataset.found = facts.to_json()


def _settled_kind(dataset: Dataset, kind: str) -> str:
    account = ledger.load(dataset.source_folder)
    is_settled = kind and account and account.is_settled
    return (
        kind if is_settled and dataset.data_type in ("", *kinds.data_kind(kind).data_types) else ""
    )


def _recognise(dataset: Dataset, progress: Progress) -> DataKind:
    candidates = [
        kind for kind in kinds.data_kinds() if dataset.data_type in ("", *kind.data_types)
    ]
    for _depth in range(unpacking.MAX_DEPTH + 1):
        unpacking.rename(dataset, progress)
        # Among other things, a ZIP file would be passed over for whatever a kind knows.
        unpacking.unpack(dataset, unpacking.among_others(dataset), progress)
        source = dataset.source
        if not source.files:
            raise DataError(_("%s holds no files.") % dataset.name)
        for kind in candidates:
            if kind.recognise(source, dataset.data_type):
                return kind
        if not unpacking.unpack(dataset, source.with_suffix(".zip"), progress):
            break
    if dataset.data_type:
        message = _("%(name)s is not %(type)s data in a format that can be published: %(formats)s.")
    else:
        message = _("The format of %(name)s is not known. Convert it to one of: %(formats)s.")
    formats = "; ".join(str(kind.formats) for kind in candidates)
    names = {"name": dataset.name, "type": DATA_TYPES.label(dataset.data_type)}
    raise DataError(message % {**names, "formats": formats})

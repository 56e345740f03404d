"""Correct how a published dataset was read: its source files are published anew, in its place."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from django import forms
from django.utils.translation import gettext as _

from catalog import cleanup, inspection, jobs, kinds, options, publishing, storage
from catalog.changes import fingerprints
from catalog.georeferencing import saved_systems
from catalog.jobs import JobType, register_job_type
from catalog.kinds import Fields, Offering
from catalog.models import Dataset, Job, Layer
from catalog.progress import Progress
from catalog.publishing import Publication
from catalog.survey.handing import hand_on
from realscene_core import files
from realscene_core.errors import Conflict, DataError, InvalidParameter
from realscene_core.params import not_one_of

CORRECT = "correct"


@dataclass
class Correction:
    data_type: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    """Only what changes. A blank clears an option."""
    confirm: bool = False
    """Go on in spite of `cautions`."""


def option_fields(layer: Layer) -> Fields:
    """What can be corrected: not how the data is to join other data, since it joins none."""
    dataset = layer.dataset
    fields = options.option_fields(dataset, _offerings(dataset, _service_types(layer)))
    return {name: each for name, each in fields.items() if not _can_merge(dataset, name, each)}


def _can_merge(dataset: Dataset, name: str, declared: forms.Field) -> bool:
    values = [value for value, _label in getattr(declared, "choices", ())]
    trials = (
        Dataset(kind=dataset.kind, found=dataset.found, options={name: value})
        for value in ([True] if isinstance(declared, forms.BooleanField) else values)
    )
    return any(map(dataset.data_kind.merges, trials))


def _service_types(layer: Layer) -> list[str]:
    return [layer.service_type, *layer.siblings.values_list("service_type", flat=True)]


def _offerings(dataset: Dataset, codes: list[str]) -> list[Offering]:
    return [each for each in kinds.offerings_for(dataset) if each.service_type in codes]


def require_correctable(dataset: Dataset) -> None:
    if dataset.data_kind.merges(dataset):
        raise Conflict(
            _(
                "This data was added to earlier data, which reading its own files again would "
                "lose. Roll the layer back, and add the files again with the right options."
            )
        )
    gone = (_("%s is gone.") % each for each in dataset.paths if not storage.resolve(each).exists())
    if fault := next(gone, "") or fingerprints.fault(dataset, fingerprints.SOURCES):
        message = _(
            "The source cannot be read again as it was. %s "
            "Give the layer new data instead (publish --replace)."
        )
        raise Conflict(message % fault)


def cautions(dataset: Dataset) -> list[str]:
    """What the user must have confirmed."""
    found = []
    if dataset.is_edited:
        found.append(
            _(
                "The data has been edited since it was published. The corrected data is read "
                "from the source files, and will not have those edits."
            )
        )
    if fingerprints.load(dataset, fingerprints.SOURCES) is None:
        then = dataset.created_at.timestamp()
        foreign = (each for each in dataset.source.files if not fingerprints.is_own(dataset, each))
        younger = (each for each in foreign if each.exists() and each.stat().st_mtime > then)
        if file := next(younger, None):
            message = _("%s is newer than the dataset, and may not be what was published.")
            found.append(message % storage.reference(file))
    return found


def start(
    layer: Layer,
    correction: Correction,
    user: Any = None,
    echo: Progress | None = None,
    heir: Dataset | None = None,
) -> Job:
    """Correct the data of a layer and its siblings. `heir` is an unsaved one that holds uploads."""
    owner, heir = layer.dataset, heir or Dataset()
    fields, changes = option_fields(layer), correction.options
    if user is not None:
        changes = options.confined(heir if heir.source_folder.exists() else owner, fields, changes)
    changes = dict.fromkeys(changes) | options.clean(fields, changes)
    heir.options = options.without_blanks(owner.options | changes)
    heir.data_type = correction.data_type or owner.data_type
    if heir.data_type not in owner.data_kind.data_types:
        raise not_one_of("data_type", heir.data_type, owner.data_kind.data_types)
    is_same = (heir.data_type, heir.options) == (owner.data_type, owner.options)
    if is_same and not saved_systems.is_outdated(owner):
        raise DataError(_("Nothing would change. Give another data type or option."))
    require_correctable(owner)
    if not correction.confirm and (found := cautions(owner)):
        raise InvalidParameter("confirm", _("%s Confirm to go on (--confirm).") % " ".join(found))
    heir.name, heir.kind, heir.created_by = owner.name, owner.kind, user
    publication = Publication(layer.name, _service_types(layer), replace=True)
    params = {"publication": asdict(publication), "of": [owner.pk, owner.revision]}
    heir.save()
    title = _("Correct %s") % layer.name
    return jobs.submit(CORRECT, title, params, user=user, dataset=heir, echo=echo)


def layer_of(job: Job) -> Layer | None:
    wanted = job.params["publication"]
    return Layer.objects.filter(
        name=wanted["name"], service_type__in=wanted["service_types"]
    ).first()


def run(job: Job, progress: Progress) -> dict[str, Any]:
    if job.result.get("layers"):
        return dict(job.result)
    heir, publication = job.dataset, Publication(**job.params["publication"])
    key, revision = job.params["of"]
    owner = Dataset.objects.filter(pk=key, revision=revision, status=Dataset.Status.READY).first()
    if heir is None or heir.status != Dataset.Status.DRAFT:
        raise DataError(_("This correction has ended. Begin it again from the layer."))
    if owner is None:
        raise publishing.changed_while_correcting()
    require_correctable(owner)
    heir.corrects = owner
    _inherit(owner, heir, progress.part(0, 0.05))
    inspection.run(job, progress.part(0.05, 0.1))
    offerings = _offerings(heir, publication.service_types)
    if not offerings:
        raise DataError(_("No service type fits this data."))
    publication.service_types = [offering.service_type for offering in offerings]
    # Another name may have built the dataset as further service types, with their options.
    fields = options.option_fields(heir, offerings)
    heir.options = {name: value for name, value in heir.options.items() if name in fields}
    return publishing.publish(job, heir, publication, progress.part(0.1, 1), corrected=owner)


def _inherit(owner: Dataset, heir: Dataset, progress: Progress) -> None:
    for name, path in _option_files(owner, heir.options).items():
        twin = heir.source_folder / "further" / name / os.path.basename(path)
        with files.replacing(twin) as temporary:
            storage.link_or_copy(storage.resolve(path), temporary)
        heir.options[name] = storage.reference(twin)
    # Files that have come into its folders since are no part of it.
    known, found = fingerprints.load(owner, fingerprints.SOURCES), owner.source.files
    read = [
        file
        for file in found
        if known is None or storage.reference(file) in known or fingerprints.is_own(owner, file)
    ]
    hand_on(owner, heir, progress, None if read == found else read)


def _option_files(owner: Dataset, values: Mapping[str, Any]) -> dict[str, str]:
    """Those that would go with the owner."""
    fields = options.option_fields(owner, kinds.offerings_for(owner))
    return {
        name: value
        for name, value in values.items()
        if isinstance(fields.get(name), options.SourceFileField)
        and fingerprints.is_own(owner, storage.resolve(value))
    }


def _drop_if_unpublished(job: Job) -> None:
    for draft in Dataset.objects.filter(pk=job.dataset_id or 0, status=Dataset.Status.DRAFT):
        cleanup.retire(draft)


def register() -> None:
    register_job_type(JobType(CORRECT, run, on_end=_drop_if_unpublished, exclusive=True))

"""The job that builds a task's package. Each attempt works under a name of its own."""

import os
import zipfile
from datetime import timedelta
from pathlib import Path
from typing import Any

from django.conf import settings
from django.db import transaction
from django.utils.translation import gettext as _

from catalog import jobs, storage
from catalog.job_progress import Cancelled
from catalog.models import Job
from catalog.progress import Progress
from downloads import contents, manifest, packaging, quotas
from downloads.contents import Part
from downloads.models import Detail, DownloadTask, Origin, packages_folder, whole_second
from realscene_core import files
from realscene_core.errors import DataError

PACKAGE = "download"


def work_folder() -> Path:
    return packages_folder() / "work"


def attempt_name(task_id: object, job_id: int | None, attempt: int) -> str:
    return f"{task_id}-{job_id}-{attempt}"


def run(job: Job, progress: Progress) -> None:
    task = DownloadTask.objects.filter(job=job).first()
    if task is None:
        raise DataError(_("The task has been deleted or started again."))
    if task.ready_at:
        # An earlier attempt was killed after its last step.
        return
    _update(job, built=False)
    for left in work_folder().glob(f"{task.pk}-*"):
        files.remove(left)
    folder = work_folder() / attempt_name(task.pk, job.pk, job.attempts)
    folder.mkdir(parents=True)
    try:
        _build(job, task, folder, progress)
    finally:
        files.remove(folder)


def _build(job: Job, task: DownloadTask, folder: Path, progress: Progress) -> None:
    details = list(task.details.all())
    parts = contents.extract(task, details, folder, progress.part(0, 0.75))
    if not parts:
        raise DataError(_("There is no data in this area that matches the request."))
    draft = folder / "package.zip"
    _pack(task, details, parts, draft, progress.part(0.75, 0.93))
    _update(job, built=True)

    size = draft.stat().st_size
    progress.advance(0.93, _("Checking the package"))
    sha256 = packaging.sha256_of(draft, _counter(progress.part(0.93, 1), size, folder))
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    target = draft.replace(packages_folder() / f"{folder.name}.zip")
    if note := _note(details, parts):
        progress.log(note)
    now, hours = whole_second(), settings.DOWNLOAD_KEEP_HOURS
    with transaction.atomic():
        _update(
            job,
            package=storage.reference(target),
            size=size,
            sha256=sha256,
            sources=[part.layer_ids for part in parts],
            note=note,
            ready_at=now,
            expires_at=now + timedelta(hours=hours) if hours else None,
        )
        Origin.objects.bulk_create(
            Origin(task=task, dataset=dataset, revision=dataset.revision)
            for dataset in (part.layer.dataset for part in parts)
        )


def _pack(
    task: DownloadTask, details: list[Detail], parts: list[Part], target: Path, progress: Progress
) -> None:
    total = sum(path.stat().st_size for part in parts for path in part.files.values())
    quotas.check_size(task.owner_id, total)
    progress.advance(0, _("Packing"))
    report = _counter(progress, total, target.parent)
    with zipfile.ZipFile(target, "w") as archive:
        for part in parts:
            for name, path in part.files.items():
                part.entries.append(packaging.add_file(archive, name, path, report))
                if path.is_relative_to(target.parent):
                    path.unlink()
        packaging.add_bytes(archive, contents.MANIFEST, manifest.write(task, details, parts))


def _counter(progress: Progress, total: int, folder: Path) -> packaging.Report:
    done = 0

    def report(count: int) -> None:
        nonlocal done
        done += count
        quotas.check_disk(folder)
        progress.advance(done / total)

    return report


def _note(details: list[Detail], parts: list[Part]) -> str:
    """What the caller should know of a package that is not quite what they asked for."""
    filled = [part.detail for part in parts]
    notes = [
        _("Detail %(number)d (%(type)s) has no data in its area.")
        % {"number": number, "type": each}
        for number, each in enumerate(details, 1)
        if each not in filled
    ]
    notes += [
        _("%s cannot be cut, so all of it is in the package.") % part.layer.name
        for part in parts
        if part.extraction.whole
    ]
    return " ".join(notes)


@transaction.atomic
def _update(job: Job, **changes: Any) -> None:
    """Change the task, unless it was cancelled or another attempt has taken it over."""
    mine = Job.objects.filter(pk=job.pk, attempts=job.attempts, status=Job.Status.RUNNING)
    if not mine.select_for_update().exists():
        raise Cancelled
    DownloadTask.objects.filter(job=job).update(**changes)


def register() -> None:
    jobs.register_job_type(jobs.JobType(PACKAGE, run, jobs.DOWNLOADS))

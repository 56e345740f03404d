"""The first step of publishing (§9.3): select data, and find out what it is."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from django.db import transaction
from django.utils.translation import gettext as _

from catalog import jobs, options, storage, uploads
from catalog.georeferencing import facts as georeferenced
from catalog.kinds import Facts
from catalog.models import Dataset, Job
from catalog.progress import Progress
from catalog.survey import choosing, dividing, ledger, plans
from catalog.survey.dividing import Survey
from catalog.survey.ledger import Ledger
from catalog.survey.plans import Proposal
from realscene_core.errors import Conflict, DataError, RealsceneError
from realscene_core.file_names import on_disk, readable

INSPECT = "inspect"
LEFT_OUT_NAME = "left-out.txt"


def select(dataset: Dataset, paths: Sequence[Path]) -> Dataset:
    """Save a new dataset as a draft of these files. Uploads belong in its `upload_folder`."""
    if not paths:
        raise DataError(_("No files were selected or uploaded."))
    paths = list(dict.fromkeys(on_disk(Path(os.path.abspath(path))) for path in paths))
    for path in paths:
        if not path.exists():
            raise DataError(_("%s does not exist.") % readable(path))
    dataset.paths = [storage.reference(path) for path in paths]
    dataset.name = (dataset.name or _name_for(dataset, paths[0]))[:200]
    if not dataset.trial_folder:
        dataset.save()
    return dataset


def _name_for(dataset: Dataset, path: Path) -> str:
    """Loose uploads are named after the largest of them."""
    if path == dataset.upload_folder:
        path = max(path.iterdir(), key=lambda member: member.stat().st_size)
    return readable(path.resolve().name)


def start(
    dataset: Dataset, user: Any = None, echo: Progress | None = None, plan: bool | None = None
) -> Job:
    """Inspect a draft as a job: large archives and many sheets take too long for a request.

    The draft becomes one dataset of its selection. With `plan`, the default for a user of the
    site, the job also leaves a plan of all of them.
    """
    title = _("Inspect %s") % dataset.name
    params = {"confined": user is not None, "plan": user is not None if plan is None else plan}
    return jobs.submit(INSPECT, title, params, user=user, dataset=dataset, echo=echo)


@transaction.atomic
def correct(
    dataset: Dataset,
    data_type: str,
    settings: dict[str, Any],
    user: Any,
    proposal: Proposal | None = None,
) -> Job:
    """Inspect a draft or its uploads, with the data type and options that the user states.

    With `proposal`, the draft is narrowed to that dataset of its plan.
    """
    dataset.lock()
    dataset.refresh_from_db()
    if dataset.status != Dataset.Status.DRAFT:
        raise Conflict(_("The dataset is published already. Select its files anew instead."))
    dataset.require_idle()
    if proposal:
        dataset.kind = proposal.kind
        account = Ledger(proposal.read, proposal.guesses, [], proposal.data_type, True, proposal.id)
        account.save(dataset.source_folder)
    elif not _is_picked(dataset):
        ledger.remove(dataset.source_folder)
        own = dataset.upload_folder
        if not dataset.paths or storage.resolve(dataset.paths[0]).is_relative_to(own):
            # More may have been uploaded since, such as a missing .prj.
            select(dataset, uploads.uploaded(dataset))
    # Options of one data kind mean nothing to another.
    stays = not dataset.kind or data_type in ("", *dataset.data_kind.data_types)
    dataset.data_type, dataset.options = data_type, settings if stays else {}
    # The new options are unchecked, and must not be published on the strength of the old facts.
    dataset.found = {}
    dataset.save(update_fields=["kind", "data_type", "options", "found", "updated_at"])
    return start(dataset, user)


def _is_picked(dataset: Dataset) -> bool:
    """Whether its files were handed to it from another dataset's."""
    account = ledger.load(dataset.source_folder)
    return bool(account and account.is_settled and account.proposal is None)


def run(job: Job, progress: Progress) -> None:
    dataset = job.dataset
    if dataset is None or dataset.status != Dataset.Status.DRAFT:
        raise DataError(_("The dataset has been published or removed meanwhile."))
    dataset.found, problem = {}, ""
    account = ledger.load(dataset.source_folder)
    try:
        if account and account.is_settled:
            _reconsider(dataset, account, progress)
        else:
            _survey(dataset, progress, job.params.get("plan", False))
        if job.params.get("confined"):
            fields = dataset.data_kind.option_fields(dataset)
            dataset.options = options.confined(dataset, fields, dataset.options)
        record(dataset, dataset.data_kind.inspect(dataset))
    except RealsceneError as error:
        problem = error.message
        raise
    finally:
        # It may have been renamed or deleted meanwhile.
        dataset.save(update_fields=["kind", "options", "found", "updated_at"])
        if dataset.found or problem:
            _update_plan(dataset, problem)


def _survey(dataset: Dataset, progress: Progress, with_plan: bool) -> None:
    dataset.kind = ""
    ledger.remove(dataset.source_folder)
    plans.remove(dataset)
    survey = dividing.survey(dataset, progress.part(0, 0.7))
    if with_plan and len(survey.claims) == 1:
        plans.proposed(survey).save(dataset)
    elif with_plan:
        plans.make(survey, dataset, progress.part(0.7, 0.95)).save(dataset)
    _choose(dataset, survey).save(dataset.source_folder)


def _choose(dataset: Dataset, survey: Survey) -> Ledger:
    claim, account = choosing.one_dataset(survey, dataset.data_type)
    dataset.kind, dataset.options = claim.kind, claim.options | dataset.options
    return account


def _reconsider(dataset: Dataset, account: Ledger, progress: Progress) -> None:
    """Settled files stay together, but the user may say that they are of another kind."""
    if dataset.kind and dataset.data_type in ("", *dataset.data_kind.data_types):
        return
    anew = _choose(dataset, dividing.survey_again(dataset, progress))
    replace(anew, is_settled=True, proposal=account.proposal).save(dataset.source_folder)


def _update_plan(dataset: Dataset, problem: str) -> None:
    """Tell the plan what became of the proposal that the draft stands for."""
    plan, account = plans.load(dataset), ledger.load(dataset.source_folder)
    if not plan or not account or not (account.proposal or len(plan.datasets) == 1):
        return
    proposal = plan.datasets[(account.proposal or 1) - 1]
    if account.is_settled and proposal.kind != dataset.kind:
        proposal.guesses, proposal.read, proposal.sample = account.warnings, account.read, []
        proposal.service_types = []
    proposal.kind, proposal.options = dataset.kind, dataset.options
    proposal.stated_type, proposal.problem = dataset.data_type, problem
    proposal.found = dataset.found and {
        **dataset.found,
        "warnings": [each for each in dataset.facts.warnings if each not in account.warnings],
    }
    proposal.data_type = dataset.facts.data_type or dataset.data_type or proposal.data_type
    plan.save(dataset)


def record(dataset: Dataset, facts: Facts) -> None:
    """Complete the kind's facts from the ledger. The data type that the user stated wins."""
    account = ledger.load(dataset.source_folder) or Ledger()
    facts.data_type = dataset.data_type or account.data_type or facts.data_type
    georeferenced.complete(dataset, facts)
    facts.warnings = list(dict.fromkeys([*facts.warnings, *account.warnings]))
    if account.dropped and dataset.folder.is_dir() and LEFT_OUT_NAME not in facts.reports:
        lines = "".join(f"{label}\t{reason}\n" for label, reason in account.dropped)
        (dataset.folder / LEFT_OUT_NAME).write_text(lines, encoding="utf-8-sig", errors="replace")
        facts.reports.append(LEFT_OUT_NAME)
    dataset.found = facts.to_json()


def renew(dataset: Dataset, progress: Progress) -> None:
    """Let a dataset that is built again from its source see the files added to it since."""
    account = ledger.load(dataset.source_folder)
    if account is None:
        return
    survey = dividing.survey_again(dataset, progress, dataset.selection)
    before = set(account.files)
    own = [c for c in survey.claims if c.kind == dataset.kind and not before.isdisjoint(c.files)]
    seen = {file for claim in own for file in survey.seen_by(claim)}
    account.read = ledger.references(file for file in survey.source.files if file in seen)
    if own:
        account.save(dataset.source_folder)


@contextmanager
def looking_at(paths: Sequence[Path], data_type: str = "") -> Iterator[Dataset]:
    """A selection as a dataset that is never saved, and unpacks into a temporary folder."""
    with TemporaryDirectory(prefix="realscene-") as folder:
        dataset = Dataset(data_type=data_type)
        dataset.trial_folder = Path(folder)
        yield select(dataset, paths)

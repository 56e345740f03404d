"""Publish many datasets of one selection, each as a dataset and a job of its own."""

from dataclasses import asdict, replace
from typing import Any

from django.db import transaction
from django.utils.translation import gettext as _

from catalog import cleanup, inspection, jobs, kinds, options, publishing
from catalog.jobs import JobType, register_job_type
from catalog.models import Dataset, DirectoryNode, Job, Layer
from catalog.progress import Progress
from catalog.publishing import Publication
from catalog.survey import ledger, plans
from catalog.survey.handing import hand_on
from catalog.survey.plans import Plan, Proposal
from realscene_core.errors import DataError, InvalidParameter, RealsceneError, excerpt

PUBLISH_ALL = "publish_all"


def check_names(chosen: list[Proposal], common: Publication) -> None:
    """Raise a 400 for a name that cannot be used, before any work is done."""
    if not chosen:
        raise InvalidParameter("datasets", _("choose at least one dataset."))
    seen: dict[str, Proposal] = {}
    for proposal in chosen:
        publishing.check_names(replace(common, name=proposal.name, title=""))
        if any(other.id == proposal.id for other in seen.values()):
            raise InvalidParameter("datasets", _("dataset %d is given twice.") % proposal.id)
        if proposal.name in seen:
            raise InvalidParameter("name", _("two datasets are named %s.") % excerpt(proposal.name))
        seen[proposal.name] = proposal


def start(owner: Dataset, chosen: list[Proposal], common: Publication, user: Any) -> Job:
    """Make the job that hands these datasets of a draft's plan to jobs of their own.

    `common.name` names their directory group, which goes under `common.directory_id`.
    """
    if owner.status != Dataset.Status.DRAFT:
        raise DataError(_("The dataset is published already. Select its files anew instead."))
    check_names(chosen, common)
    picks = [
        {name: getattr(each, name) for name in ("id", "name", "service_types", "options")}
        for each in chosen
    ]
    params = {"datasets": picks, "common": asdict(common)}
    return jobs.submit(PUBLISH_ALL, _("Publish %s") % common.name, params, user=user, dataset=owner)


def start_one(dataset: Dataset, publication: Publication, user: Any) -> Job:
    """Publish a draft. If it is narrowed to one dataset of its plan, the others stay available."""
    plan, account = plans.of_draft(dataset), ledger.load(dataset.source_folder)
    if not (plan and account and account.proposal and dataset.found):
        return publishing.start(dataset, publication, user)
    dataset.require_idle()
    heir = heir_of(dataset, plan.datasets[account.proposal - 1], Progress(), user)
    heir.found = dataset.found
    heir.save(update_fields=["found"])
    try:
        job = publishing.start(heir, publication, user)
    except RealsceneError:
        cleanup.remove(heir)
        raise
    _note_handed_on(dataset, plan, {account.proposal})
    return job


def run(job: Job, progress: Progress) -> dict[str, Any]:
    """Each entry of the result has the id of its own job, or else an error."""
    owner, common = job.dataset, Publication(**job.params["common"])
    plan = owner and plans.load(owner)
    if not owner or not plan or owner.status != Dataset.Status.DRAFT:
        raise DataError(_("The dataset has been published or removed meanwhile."))
    entries, picks = list(job.result.get("datasets", ())), job.params["datasets"]
    group = group_for(common)
    for pick in picks[len(entries) :]:
        step = progress.part(len(entries) / len(picks), (len(entries) + 1) / len(picks))
        proposal = replace(plan.datasets[pick["id"] - 1], **pick)
        step.log(_("Preparing %s") % proposal.name)
        entry: dict[str, Any] = {"id": proposal.id, "name": proposal.name, "job": None, "error": ""}
        heir = heir_of(owner, proposal, step.part(0, 0.5), job.user)
        inspected = inspection.start(heir, job.user, step.part(0.5, 1), plan=False)
        step.advance(1)
        heir.refresh_from_db()
        with transaction.atomic():
            try:
                if inspected.status != Job.Status.DONE:
                    raise DataError(inspected.message)
                publication = publication_for(heir, proposal, common, group)
                entry["job"] = publishing.start(heir, publication, job.user).pk
            except RealsceneError as error:
                entry["error"] = error.message
            entries.append({**entry, "dataset": heir.pk})
            Job.objects.filter(pk=job.pk).update(result={"datasets": entries})
    _note_handed_on(owner, plan, {entry["id"] for entry in entries})
    return {"datasets": entries, "group": group.pk}


def _note_handed_on(owner: Dataset, plan: Plan, ids: set[int]) -> None:
    for proposal in plan.datasets:
        if proposal.id in ids:
            proposal.is_handed_on, proposal.ticked = True, False
    plan.save(owner)


def _retire_if_spent(job: Job) -> None:
    """A draft of which some datasets are left stays, so that they need no second upload."""
    owner = job.dataset
    plan = plans.load(owner) if owner and job.status == Job.Status.DONE else None
    if owner and plan and not plan.faults and all(each.is_handed_on for each in plan.datasets):
        cleanup.retire(owner)


def group_for(common: Publication) -> DirectoryNode:
    """A second publication of the same delivery goes into the same group."""
    place = {"name": common.name[:200], "parent_id": common.directory_id or None, "layer": None}
    existing = DirectoryNode.objects.filter(**place, code="").first()
    last = DirectoryNode.objects.order_by("position").last()
    return existing or DirectoryNode.objects.create(**place, position=last.position if last else 0)


def heir_of(owner: Dataset, proposal: Proposal, progress: Progress, user: Any = None) -> Dataset:
    """A draft of one proposal, which does not need `owner` to stay."""
    heir = Dataset(name=proposal.name[:200], kind=proposal.kind, data_type=proposal.stated_type)
    heir.options, heir.created_by = dict(proposal.options), user
    account = ledger.Ledger(warnings=proposal.guesses, data_type=proposal.data_type)
    hand_on(owner, heir, progress, ledger.files_of(proposal.read), account)
    return heir


def publication_for(
    dataset: Dataset, proposal: Proposal, common: Publication, group: DirectoryNode
) -> Publication:
    """Of the common settings, each dataset takes those that it has."""
    fitting = kinds.offerings_for(dataset)
    wanted = {code.strip().upper() for code in common.service_types}
    codes = proposal.service_types or [o.service_type for o in fitting if o.service_type in wanted]
    if wanted and not codes:
        raise DataError(
            _("None of the service types %s fits this data.") % ", ".join(sorted(wanted))
        )
    chosen = [each for each in fitting if not codes or each.service_type in codes]
    styles = options.style_fields(dataset, [o for o in chosen if codes or o.is_default(dataset)])
    stays = common.replace and Layer.objects.filter(name=proposal.name).exists()
    if not common.replace and Layer.objects.filter(name=proposal.name).exists():
        message = _("A layer %s exists. Choose another name, or replace its data.")
        raise DataError(message % proposal.name)
    return replace(
        common,
        name=proposal.name,
        title="",
        service_types=codes,
        directory_id="" if stays else group.pk,
        options={},
        style={name: value for name, value in common.style.items() if name in styles},
    )


def register() -> None:
    register_job_type(JobType(PUBLISH_ALL, run, on_end=_retire_if_spent, exclusive=True))

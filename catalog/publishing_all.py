"""`publish --all`: every dataset of a selection in turn, in this process."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from django.utils.translation import gettext as _

from catalog import cleanup, deliveries, inspection, kinds, options, publishing
from catalog.georeferencing.fields import SHIFT_OPTIONS
from catalog.models import Dataset, DirectoryNode, Job
from catalog.progress import Progress
from catalog.publishing import Publication
from catalog.survey import settings, showing
from catalog.survey.plans import Plan, Proposal
from realscene_core.errors import DataError, InvalidParameter, RealsceneError, excerpt
from realscene_core.params import not_one_of


@dataclass
class Outcome:
    name: str
    layers: list[int] = field(default_factory=list)
    error: str = ""


def chosen(plan: Plan, data_type: str, skipped: Sequence[str], prefix: str) -> list[Proposal]:
    names = [proposal.name for proposal in plan.datasets]
    for name in skipped:
        if name not in names:
            raise not_one_of("--skip", name, names)
    found = [each for each in plan.datasets if each.name not in skipped]
    found = [each for each in found if data_type in ("", each.data_type)]
    for proposal in found:
        proposal.name = prefix + proposal.name
    return found


def check_settings(
    owner: Dataset, proposals: list[Proposal], given: dict[str, Any], common: Publication
) -> None:
    """Refuse a setting or service type that none of the datasets has."""
    known: dict[str, set[str]] = {"option": set(), "style": set(), "type": set()}
    for proposal in proposals:
        trial = proposal.trial(owner)
        fitting = kinds.offerings_for(trial) if trial.found else []
        known["option"] |= options.option_fields(trial, fitting).keys()
        known["style"] |= options.style_fields(trial, fitting).keys()
        known["type"] |= {offering.service_type for offering in fitting}
    for name in given:
        is_unused = not any(name in each.options for each in proposals)
        if name.startswith("field_") and name in known["option"] and is_unused:
            raise InvalidParameter(name, _("none of the datasets has such a column."))
        if name in SHIFT_OPTIONS and is_unused and all(each.found for each in proposals):
            reason = _(
                "none of the datasets needs a shift. To give one to data that fits its coordinate "
                "system as it is, publish that by itself (--name)."
            )
            raise InvalidParameter(name, reason)
    settings.refuse_shared_shift(proposals)
    types = [code.strip().upper() for code in common.service_types]
    for sort, names in (("option", given), ("style", common.style), ("type", types)):
        for name in set(names) - known[sort] if any(each.found for each in proposals) else ():
            reason = _("none of the datasets has it; they have: %s.")
            raise InvalidParameter(excerpt(name), reason % (", ".join(sorted(known[sort])) or "-"))


def publish(
    owner: Dataset,
    proposals: list[Proposal],
    common: Publication,
    progress: Progress,
) -> Iterator[Outcome]:
    """One that fails does not stop the others, but an interruption does."""
    group = deliveries.group_for(common)
    try:
        for number, proposal in enumerate(proposals, 1):
            progress.log(f"[{number}/{len(proposals)}] {proposal.name}")
            try:
                yield Outcome(proposal.name, _publish(owner, proposal, common, group, progress))
            except RealsceneError as error:
                yield Outcome(proposal.name, error=error.message)
    finally:
        DirectoryNode.objects.filter(pk=group.pk, children=None).delete()


def _publish(
    owner: Dataset, proposal: Proposal, common: Publication, group: DirectoryNode, echo: Progress
) -> list[int]:
    if proposal.problem:
        raise DataError(proposal.problem)
    heir = deliveries.heir_of(owner, proposal, echo)
    try:
        _require(inspection.start(heir, echo=echo))
        heir.refresh_from_db()
        publication = deliveries.publication_for(heir, proposal, common, group)
        job = _require(publishing.start(heir, publication, echo=echo))
        heir.refresh_from_db()
        for line in showing.placing_lines(heir.facts):
            echo.log(line)
        return list(job.result["layers"])
    finally:
        heir.refresh_from_db()
        if heir.status == Dataset.Status.DRAFT:
            cleanup.remove(heir)


def _require(job: Job) -> Job:
    if job.status == Job.Status.CANCELLED:
        raise KeyboardInterrupt
    if job.status != Job.Status.DONE:
        raise DataError(job.message)
    return job

"""Background work on entities that are already published."""

from collections.abc import Iterable
from typing import Any

from django.utils.translation import gettext as _

from catalog import jobs
from catalog.models import AuditEntry, Dataset, Job
from catalog.progress import Progress
from entities import adjacency, editing, store
from entities.models import Relation
from entities.schema import ADJOINS
from realscene_core.errors import DataError

DERIVE_ADJACENCY = "entities.adjacency"


def derive_adjacency(dataset: Dataset, ids: Iterable[int], user: Any) -> Job:
    """Start finding the neighbours of the entities with these rising ids."""
    spans: list[list[int]] = []
    for entity_id in ids:
        if spans and spans[-1][1] == entity_id - 1:
            spans[-1][1] = entity_id
        else:
            spans.append([entity_id, entity_id])
    title = _("Derive adjacency in %s") % dataset.name
    return jobs.submit(DERIVE_ADJACENCY, title, {"spans": spans}, user=user, dataset=dataset)


def _run(job: Job, progress: Progress) -> dict[str, Any]:
    dataset = job.dataset
    if dataset is None or dataset.status != Dataset.Status.READY:
        raise DataError(_("The dataset has been removed."))
    stored = Relation.objects.filter(dataset=dataset, type=ADJOINS)
    before = stored.count()
    pairs = adjacency.pairs(dataset.pk, job.params["spans"], progress)
    store.add_relations(dataset.pk, ((*pair, ADJOINS) for pair in pairs))
    added = stored.count() - before
    editing.recount(dataset)
    progress.log(_("Relations added: %d") % added)
    AuditEntry.record(DERIVE_ADJACENCY, dataset.name, job.user, added=added)
    return {"added": added}


def register() -> None:
    jobs.register_job_type(jobs.JobType(DERIVE_ADJACENCY, _run))

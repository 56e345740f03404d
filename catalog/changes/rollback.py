"""Bring back the data that a name's layers had before a change, or discard it."""

import time
from dataclasses import dataclass
from typing import Any

from django.db import transaction
from django.utils import timezone
from django.utils.translation import gettext as _

from catalog import cleanup, jobs, kinds, options, snapshot
from catalog.changes import fingerprints, history
from catalog.changes.comparison import Comparison, Outline
from catalog.changes.history import Entry
from catalog.jobs import JobType, register_job_type
from catalog.kinds import Offering
from catalog.models import AuditEntry, Change, Dataset, Job, Layer, LayerState
from catalog.progress import Progress
from realscene_core.errors import Conflict, NotFound, excerpt

DISCARD = "discard"


@dataclass
class Outcome:
    comparison: Comparison
    warnings: list[str]


def entries(name: str, change_id: int | None = None) -> list[Entry]:
    """The history of a name, latest first, or just one of its changes."""
    if not Layer.objects.filter(name=name).exists():
        raise NotFound(_("There is no layer %s.") % excerpt(name))
    found = [entry for entry in history.entries(name) if change_id in (None, entry.change.pk)]
    if not found and change_id is not None:
        message = _("The history of %(name)s has no change %(number)d.")
        raise NotFound(message % {"name": name, "number": change_id})
    return found


def roll_back(name: str, change_id: int | None = None, actor: Any = None) -> Outcome:
    """Undo a change and all after it; by default the latest, which may itself be a rollback."""
    entry = _kept(name, change_id)
    # Looking at many files takes a while, so it is done before anything is locked.
    in_use = Layer.objects.filter(name=name).values("dataset")
    wanted = [state.dataset_id for state in entry.states if state.dataset_id]
    for dataset in Dataset.objects.filter(pk__in=wanted).exclude(pk__in=in_use):
        if fault := fingerprints.fault(dataset, fingerprints.SERVED):
            message = _(
                "The previous data cannot be brought back, since it was read in place. %s "
                "Put the original back and try again, or publish it with --replace."
            )
            raise Conflict(message % fault)
    with transaction.atomic():
        layers = history.lock(name, *wanted)
        list(LayerState.objects.filter(change=entry.change).select_for_update().values("pk"))
        if (locked := _kept(name, change_id)).change != entry.change:
            raise Conflict(_("The layer has just been changed. Look at its history first."))
        return _restore(name, layers, locked, actor)


def _kept(name: str, change_id: int | None) -> Entry:
    found = entries(name, change_id)
    if not found:
        raise Conflict(_("The data of %s has never been replaced.") % name)
    if not found[0].kept_until:
        message = _("The data from before change %d is no longer kept.")
        raise Conflict(message % found[0].change.pk)
    return found[0]


def _restore(name: str, layers: list[Layer], entry: Entry, actor: Any) -> Outcome:
    before = [history.state_of(layer) for layer in layers]
    states = {state.layer_id: state for state in entry.states if state.dataset_id}
    since = LayerState.objects.filter(layer__in=layers, change__gte=entry.change.pk)
    switched = set(since.filter(was_switched=True).values_list("layer", flat=True))
    moved = [
        each for each in layers if each.pk in states and history.differs(states[each.pk], each)
    ]
    toggled = [each for each in layers if each.pk in switched]
    was_published = {key for key, state in states.items() if state.access["published"]}
    if not moved and all(each.published == (each.pk in was_published) for each in toggled):
        raise Conflict(_("%s serves that data already.") % name)
    shown = min(moved or toggled, key=lambda layer: not layer.published)
    old, left = Outline.of(shown.dataset), {layer.dataset_id for layer in moved}
    datasets = Dataset.objects.in_bulk([state.dataset_id for state in states.values()])
    warnings = []
    for layer in moved:
        warnings += _move(layer, states[layer.pk], datasets[states[layer.pk].dataset_id])
    restored = (shown if moved else next(each for each in layers if each.pk in states)).dataset
    closed = _closed_since(layers, states, switched)
    for layer in layers:
        if layer.pk in states:
            if layer in toggled:
                warnings += _switch(layer, layer.pk in was_published, closed)
        elif layer in toggled or layer.dataset_id in left - datasets.keys():
            warnings += _switch(layer, False, closed)
            _take_along(layer, restored)
        layer.save()
    for dataset in Dataset.objects.filter(pk__in=[each.dataset_id for each in before], layers=None):
        cleanup.retire(dataset)
    LayerState.objects.filter(pk__in=[each.pk for each in entry.states]).update(kept_until=None)
    comparison = Comparison(old, Outline.of(restored))
    history.record(Change.Action.ROLLBACK, name, before, comparison, actor)
    names = {"old": old.name, "new": restored.name}
    AuditEntry.record("layer.rollback", name, actor, change=entry.change.pk, **names)
    return Outcome(comparison, list(dict.fromkeys(warnings)))


def _move(layer: Layer, state: LayerState, dataset: Dataset) -> list[str]:
    """Give a layer the dataset, build and style that it had."""
    others = sorted(set(dataset.layers.exclude(name=layer.name).values_list("name", flat=True)))
    is_rebuilt = state.build and state.build["product"] != dataset.products.get(layer.service_type)
    # What another name has rebuilt since is not this one's to undo.
    is_rebuilt = is_rebuilt and (layer.dataset_id == dataset.pk or not others)
    if is_rebuilt:
        _restore_build(dataset, layer.service_type, state.build)
    if is_rebuilt or dataset.status == Dataset.Status.RETIRED:
        dataset.status = Dataset.Status.READY
        dataset.save(update_fields=["status", "options", "products", "found", "updated_at"])
        # Download packages ended with the change, and their files may be gone.
        dataset.touch()
    if layer.dataset_id != dataset.pk:
        layer.style = state.style
    layer.dataset = dataset
    message = _("%s has the same dataset, and gets the earlier build too.")
    return [message % name for name in others if is_rebuilt]


def _restore_build(dataset: Dataset, service_type: str, build: dict[str, Any]) -> None:
    dataset.require_idle()
    names = kinds.offering(dataset.kind, service_type).option_fields(dataset)
    earlier = {name: build["options"].get(name) for name in names}
    dataset.options = options.without_blanks(dataset.options | earlier)
    dataset.products[service_type] = build["product"]
    # Building may complete the facts, but those of edited data say how it is now.
    if not dataset.is_edited:
        dataset.found = build["found"]


def _closed_since(
    layers: list[Layer], states: dict[int, LayerState], switched: set[int]
) -> set[str]:
    """The switches that someone has turned off since, on a layer that went on serving."""
    return {
        name
        for layer in layers
        if layer.pk in states and layer.pk not in switched
        for name, was_on in states[layer.pk].access.items()
        if was_on and not getattr(layer, name)
    }


def _switch(layer: Layer, published: bool, closed: set[str]) -> list[str]:
    """A layer that comes back is closed in the ways that the others have been meanwhile."""
    if layer.published == published:
        return []
    layer.published = published
    if not published:
        return [_("%s is withdrawn, since it did not serve the earlier data.") % layer]
    for name in closed:
        setattr(layer, name, False)
    return [_("%s is published again.") % layer] if layer.published else []


def _take_along(layer: Layer, dataset: Dataset) -> None:
    """Where it can, a layer that was added since lets go of the data that is rolled back."""
    for offering in kinds.offerings_for(dataset):
        is_ready = type(offering).build is Offering.build or layer.service_type in dataset.products
        if offering.service_type == layer.service_type and is_ready:
            layer.dataset = dataset
            layer.style = options.still_valid(offering.style_fields(dataset), layer.style)


def discard(
    name: str, change_id: int | None = None, actor: Any = None, echo: Progress | None = None
) -> Job:
    """End what is kept from before one change, or from before any. A job frees the disk."""
    with transaction.atomic():
        history.lock(name)
        found = entries(name) if change_id is None else [_kept(name, change_id)]
        states = [state for entry in found for state in entry.states if state.is_kept]
        if not states:
            raise Conflict(_("No previous data of %s is kept.") % name)
        LayerState.objects.filter(pk__in=[state.pk for state in states]).update(kept_until=None)
        changes = sorted({state.change_id for state in states})
        AuditEntry.record("layer.discard", name, actor, changes=changes)
    params = {"datasets": sorted({state.dataset_id for state in states if state.dataset_id})}
    title = _("Discard the previous data of %s") % name
    return jobs.submit(DISCARD, title, params, user=actor, echo=echo)


def _free(job: Job, progress: Progress) -> None:
    datasets = Dataset.objects.filter(pk__in=job.params["datasets"])
    for changed in datasets.values_list("updated_at", flat=True):
        # Another process may serve it until its snapshot is renewed.
        wait = 2 * snapshot.CHECK_SECONDS
        time.sleep(min(wait, max(0, wait - (timezone.now() - changed).total_seconds())))
    cleanup.sweep(hurried=job.params["datasets"])
    for dataset in datasets.prefetch_related("layers"):
        if layers := ", ".join(map(str, dataset.layers.all())):
            message = _("%(dataset)s stays, as the data of %(layers)s.")
            progress.log(message % {"dataset": dataset, "layers": layers})
        else:
            progress.log(_("%s is still needed, and is removed once it is not.") % dataset)


def register() -> None:
    register_job_type(JobType(DISCARD, _free))

"""Record each change to the data of a name's layers, with what it takes to undo it."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from typing import Any

from django.conf import settings
from django.db.models import Prefetch
from django.utils import timezone

from catalog.changes.comparison import Comparison
from catalog.models import Change, Dataset, Layer, LayerState

SWITCHES = ("published", "public", "downloadable")


def lock(name: str, *others: int) -> list[Layer]:
    """Take turns with other changes to this name's layers, their datasets and these others."""
    layers = Layer.objects.filter(name=name).order_by("pk")
    list(layers.select_for_update().values("pk"))
    # Read anew, since the change that was waited for may have added layers.
    wanted = {*layers.values_list("dataset", flat=True), *others}
    list(Dataset.objects.filter(pk__in=wanted).order_by("pk").select_for_update().values("pk"))
    return list(layers.select_related("dataset"))


def served(name: str, service_types: Iterable[str] = ()) -> Dataset | None:
    """The data that stands for a name: that of these types if it has any, and published first."""
    wanted = set(service_types)
    layers = sorted(
        Layer.objects.filter(name=name).select_related("dataset"),
        key=lambda layer: (layer.service_type not in wanted, not layer.published),
    )
    return layers[0].dataset if layers else None


def state_of(layer: Layer) -> LayerState:
    dataset = layer.dataset
    product = dataset.products.get(layer.service_type)
    build = {"product": product, "options": dataset.options, "found": dataset.found}
    return LayerState(
        layer_id=layer.pk,
        dataset_id=dataset.pk,
        style=layer.style,
        access={name: getattr(layer, name) for name in SWITCHES},
        build=build if product else {},
    )


def differs(state: LayerState, layer: Layer) -> bool:
    """Whether the layer has other data than it had."""
    product = layer.dataset.products.get(layer.service_type)
    return (state.dataset_id, state.build.get("product")) != (layer.dataset_id, product)


def record(
    action: str, name: str, before: list[LayerState], comparison: Comparison, actor: Any
) -> Change | None:
    """Call it after the change, in its transaction. None if the layers have the same data."""
    states = {state.layer_id: state for state in before}
    layers = list(Layer.objects.filter(name=name).select_related("dataset"))
    for layer in layers:
        state = states.setdefault(layer.pk, LayerState(layer=layer))
        state.was_switched = state.access.get("published") != layer.published
    if not any(differs(states[each.pk], each) or states[each.pk].was_switched for each in layers):
        return None
    outlines = {"old": asdict(comparison.old), "new": asdict(comparison.new)}
    change = Change.objects.create(action=action, actor=str(actor or "")[:150], **outlines)
    days = settings.ROLLBACK_DAYS
    for state in states.values():
        state.change = change
        state.kept_until = change.time + timedelta(days=days) if days else None
    LayerState.objects.bulk_create(states.values())
    return change


@dataclass
class Entry:
    """A change, as it concerns the layers that now have one name."""

    change: Change
    states: list[LayerState]

    @property
    def kept_until(self) -> datetime | None:
        """Until when the data from before the change can be brought back, if it can."""
        is_kept = all(state.is_kept for state in self.states)
        has_data = any(state.dataset_id for state in self.states)
        return self.states[0].kept_until if is_kept and has_data else None

    @property
    def comparison(self) -> Comparison:
        return Comparison.from_json({"old": self.change.old, "new": self.change.new})


def entries(name: str) -> list[Entry]:
    """The latest first."""
    own = LayerState.objects.filter(layer__name=name)
    changes = Change.objects.filter(pk__in=own.values("change"))
    changes = changes.prefetch_related(Prefetch("states", own))
    return [Entry(change, list(change.states.all())) for change in changes]


def release(dataset: Dataset) -> None:
    """Give up every rollback that needs this dataset."""
    needing = LayerState.objects.filter(dataset=dataset).values("change")
    LayerState.objects.filter(change__in=needing).update(kept_until=None)


def expire() -> None:
    """A rollback locks the rows that it uses, so after this none can begin on what has expired."""
    LayerState.objects.filter(kept_until__lte=timezone.now()).update(kept_until=None)
    Change.objects.filter(states=None).delete()

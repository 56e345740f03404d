"""Changes to published layers and their datasets, as the admin and the API make them."""

from typing import Any

from django.db import transaction
from django.utils.translation import gettext as _

from catalog import cleanup, jobs, options
from catalog.models import AuditEntry, Dataset, Job, Layer
from realscene_core.errors import Conflict

_AUDITED = ("name", "service", "title", "published", "public", "downloadable", "style")


@transaction.atomic
def save_layer(layer: Layer, actor: Any) -> None:
    """Directory nodes that bear the layer's label follow a change of it."""
    before = Layer.objects.get(pk=layer.pk)
    layer.nodes.filter(name=before.label).update(name=layer.label)
    layer.save()
    changes = {
        name: str(getattr(layer, name))
        for name in _AUDITED
        if getattr(layer, name) != getattr(before, name)
    }
    if changes:
        withdrawn = before.published and not layer.published
        action = "layer.withdraw" if withdrawn else "layer.change"
        AuditEntry.record(action, layer, actor, changes=changes)


def share_style(layer: Layer, names: list[str], actor: Any) -> None:
    """Copy these style settings to the layer's other service types, where they have them."""
    for other in layer.dataset.layers.filter(name=layer.name).exclude(pk=layer.pk):
        wanted = other.style | {name: layer.style.get(name) for name in names}
        style = options.still_valid(other.offering.style_fields(other.dataset), wanted)
        if names and style != other.style:
            other.style = style
            save_layer(other, actor)


@transaction.atomic
def delete_layer(layer: Layer, actor: Any) -> None:
    """Its dataset stays, and can be published again."""
    AuditEntry.record("layer.delete", layer, actor)
    layer.delete()


@transaction.atomic
def delete_dataset(dataset: Dataset, actor: Any) -> None:
    """Its uploads and derived files go in the background. Import folders are never touched."""
    if names := ", ".join(map(str, dataset.layers.all())):
        raise Conflict(_("Delete the dataset's layers first: %s.") % names)
    for job in dataset.jobs.filter(status__in=Job.OPEN):
        jobs.cancel(job)
    AuditEntry.record("dataset.delete", dataset, actor)
    cleanup.retire(dataset)

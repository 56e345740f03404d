"""Changes to published layers and their datasets, as the admin and the API make them."""

from typing import Any

from django.core.exceptions import ValidationError
from django.db import transaction
from django.utils.translation import gettext as _

from catalog import cleanup, jobs, options
from catalog.changes import history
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


def share_changes(layer: Layer, fields: list[str], style: list[str], actor: Any) -> None:
    """Make a layer's unsaved changes to its siblings, as far as they have those style settings."""
    for other in Layer.objects.get(pk=layer.pk).siblings:
        for name in fields:
            setattr(other, name, getattr(layer, name))
        if style:
            wanted = other.style | {name: layer.style.get(name) for name in style}
            other.style = options.still_valid(other.offering.style_fields(other.dataset), wanted)
        try:
            other.clean()
        except ValidationError as error:
            raise Conflict(f"{other}: {' '.join(error.messages)}") from None
        save_layer(other, actor)


@transaction.atomic
def delete_layer(layer: Layer, actor: Any) -> None:
    """Its dataset stays, and can be published again."""
    AuditEntry.record("layer.delete", layer, actor)
    layer.delete()


@transaction.atomic
def delete_dataset(dataset: Dataset, actor: Any) -> None:
    """Its uploads and derived files go in the background. Import folders are never touched."""
    dataset.lock()
    if names := ", ".join(map(str, dataset.layers.all())):
        raise Conflict(_("Delete the dataset's layers first: %s.") % names)
    for job in dataset.jobs.filter(status__in=Job.OPEN):
        jobs.cancel(job)
    AuditEntry.record("dataset.delete", dataset, actor)
    history.release(dataset)
    cleanup.retire(dataset)

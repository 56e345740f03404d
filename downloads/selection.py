"""Find the datasets that a detail asks for."""

from collections import defaultdict
from collections.abc import Callable

import shapely
from django.utils.translation import gettext as _

from catalog import snapshot
from catalog.kinds import Selection
from catalog.models import Dataset, DirectoryNode, Layer
from downloads.access import Rights
from downloads.models import Detail
from realscene_core.dictionaries import DATA_TYPES, SERVICE_TYPES
from realscene_core.errors import BadRequest, NotFound, excerpt
from realscene_core.params import Params

# Table 10's fields. A group stands for every layer under it.
_NODE_FIELDS: dict[str, Callable[[DirectoryNode], str | None]] = {
    "id": lambda node: node.id,
    "parentId": lambda node: node.parent_id,
    "code": lambda node: node.code,
    "name": lambda node: node.name,
}


def selection_of(detail: Detail) -> Selection:
    params = Params(detail.members)
    # The area stands for it, whichever system and format it came in.
    for name in ("geometry", "geometryformat"):
        params.values.pop(name, None)
    return Selection(detail.footprint, params)


def find_sources(detail: Detail, rights: Rights) -> list[list[int]]:
    """For each dataset that may hold something of the detail, its layers' ids."""
    selection = selection_of(detail)
    layers = [layer for layer in rights.layers if layer.dataset.data_type == detail.data_type]
    label = f"{detail.data_type} ({DATA_TYPES.label(detail.data_type)})"
    if not layers:
        raise NotFound(_("No data of type %s is published.") % label, locator="dataType")
    named = [name for name in (*_NODE_FIELDS, "layer", "serviceType") if name in selection.params]
    for name in named:
        layers = _narrowed(layers, name, selection.params, label, rights)
    by_dataset: dict[Dataset, list[int]] = defaultdict(list)
    for layer in rights.require_any(layers):
        by_dataset[layer.dataset].append(layer.id)
    # Data with no place on the earth lies in no area, so it has to be asked for by name.
    placed = [dataset for dataset in by_dataset if dataset.extent or named]
    return [by_dataset[dataset] for dataset in _matching(placed, selection)]


def _narrowed(
    layers: list[Layer], name: str, params: Params, label: str, rights: Rights
) -> list[Layer]:
    if name == "serviceType":
        values = [params.choice(name, SERVICE_TYPES.codes)]
    elif name == "name":
        values = [params.text(name)]
    else:
        values = params.items(name)
    narrowed: dict[int, Layer] = {}
    for value in values:
        found = _having(layers, name, value)
        if not found:
            message = _("No layer of type %(type)s has the %(name)s %(value)s.")
            facts = {"type": label, "name": name, "value": excerpt(value)}
            raise NotFound(message % facts, locator=name)
        # Of a list, none is dropped silently for want of a right.
        rights.require_any(found)
        narrowed |= {layer.id: layer for layer in found}
    return list(narrowed.values())


def _having(layers: list[Layer], name: str, value: str) -> list[Layer]:
    if name == "serviceType":
        return [layer for layer in layers if layer.service_type == value]
    listed = _listed_under(_NODE_FIELDS[name], value) if name in _NODE_FIELDS else set()
    return [
        layer
        for layer in layers
        if layer.id in listed or (name in ("layer", "name") and layer.name == value)
    ]


def _listed_under(field: Callable[[DirectoryNode], str | None], value: str) -> set[int | None]:
    nodes = snapshot.current().memo("directory", lambda: list(DirectoryNode.objects.all()))
    reached = {node.id for node in nodes if field(node) == value}
    while children := {node.id for node in nodes if node.parent_id in reached} - reached:
        reached |= children
    return {node.layer_id for node in nodes if node.id in reached}


def _matching(datasets: list[Dataset], selection: Selection) -> list[Dataset]:
    """A filter may name a field that only some datasets have; it is bad only if all refuse it."""
    matching, refusals = [], []
    for dataset in datasets:
        try:
            if dataset.data_kind.check_selection(dataset, selection):
                matching.append(dataset)
        except BadRequest as refusal:
            refusals.append(refusal)
    if refusals and not matching:
        raise refusals[0]
    return [dataset for dataset in matching if _is_near(dataset, selection)]


def _is_near(dataset: Dataset, selection: Selection) -> bool:
    reaches_out = "distance" in selection.params or "spatialRel" in selection.params
    if selection.area is None or dataset.extent is None or reaches_out:
        return True
    # The margin gives the extent of a single point an inside.
    return bool(shapely.dwithin(selection.area, shapely.box(*dataset.extent), 1e-6))

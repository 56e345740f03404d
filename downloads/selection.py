"""Find the datasets that a detail asks for."""

from collections import defaultdict

import shapely
from django.utils.translation import gettext as _

from catalog.kinds import Selection
from catalog.models import Dataset
from downloads import detail_fields
from downloads.access import Rights
from downloads.models import Detail
from realscene_core import antimeridian, lanes
from realscene_core.dictionaries import DATA_TYPES
from realscene_core.errors import BadRequest, NotFound
from realscene_core.params import Params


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
    named = any(name in selection.params for name in detail_fields.NAMING)
    layers = detail_fields.narrowed(layers, selection.params, label, rights)
    by_dataset: dict[Dataset, list[int]] = defaultdict(list)
    for layer in rights.require_any(layers):
        by_dataset[layer.dataset].append(layer.id)
    # Data with no place on the earth lies in no area, so it has to be asked for by name.
    placed = [dataset for dataset in by_dataset if dataset.extent or named]
    return [by_dataset[dataset] for dataset in _matching(placed, selection)]


def _matching(datasets: list[Dataset], selection: Selection) -> list[Dataset]:
    """A filter may name a field that only some datasets have; it is bad only if all refuse it."""
    matching, refusals = [], []
    for dataset in datasets:
        lanes.check_time()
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
    return bool(shapely.dwithin(selection.area, antimeridian.shape_of(dataset.extent), 1e-6))

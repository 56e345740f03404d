"""What a layer's page says about it."""

from dataclasses import dataclass
from functools import cache

import polib
from django.utils.translation import gettext as _

from catalog.kinds import Link
from catalog.models import Layer
from realscene_core import crs
from realscene_core.crs import Bounds
from realscene_core.dictionaries import DATA_TYPES, SERVICE_TYPES
from realscene_core.resources import LOCALE
from realscene_core.times import format_time
from realscene_site.portal.previews import extent_of
from realscene_site.portal.visitors import Visitor


@dataclass
class ServiceLinks:
    code: str
    label: str
    links: list[Link]


@dataclass
class About:
    data_type: str
    public: bool
    facts: list[tuple[str, str]]
    services: list[ServiceLinks]


def about(visitor: Visitor, layers: list[Layer]) -> About:
    first, extent = layers[0], extent_of(layers)
    dataset, service = first.dataset, first.service
    found = dataset.facts
    updated = max(layer.updated_at for layer in layers)
    facts = [
        (_("Layer name"), first.name),
        (_("Service"), service.title or service.identifier),
        (_("Source format"), found.format),
        (_("Coordinate system"), found.crs and crs.label(found.crs)),
        (_("Extent"), _degrees(extent) if extent else ""),
        *((_reworded(label), _reworded(value)) for label, value in found.summary),
        (_("Keywords"), service.keywords),
        (_("Provider"), service.provider),
        (_("Contact"), service.contact),
        (_("Updated"), format_time(updated) or ""),
    ]
    services = [
        ServiceLinks(
            layer.service_type,
            SERVICE_TYPES.label(layer.service_type),
            layer.offering.links(layer, visitor.addresses_to_copy(layer)),
        )
        for layer in layers
    ]
    return About(
        DATA_TYPES.label(dataset.data_type),
        all(layer.public for layer in layers),
        [(label, value) for label, value in facts if value],
        services,
    )


def _reworded(text: str) -> str:
    """A summary is stored in the language of whoever published, which may not be the reader's."""
    return _(_originals().get(text, text)) if text else ""


@cache
def _originals() -> dict[str, str]:
    catalogs = (polib.pofile(str(path), encoding="utf-8") for path in sorted(LOCALE.glob("*.po")))
    return {entry.msgstr: entry.msgid for catalog in catalogs for entry in catalog}


def _degrees(extent: Bounds) -> str:
    west, south, east, north = extent
    return f"{west:.4f}°, {south:.4f}° – {east:.4f}°, {north:.4f}°"

"""What a layer's page says about it."""

from dataclasses import dataclass
from functools import cache

import polib
from django.utils.translation import gettext as _

from catalog.kinds import Facts, Link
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
        (_("To CGCS2000"), " ".join(found.operation_sentences)),
        (_("Height datum"), found.height_sentence),
        (_("Extent"), _degrees(extent) if extent else ""),
        *_summary(found),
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


def _summary(found: Facts) -> list[tuple[str, str]]:
    """It is stored in the language of whoever published, which may not be the reader's.

    Rows that are headed by a file's name, not by one of our messages, are for the publisher.
    """
    known = _messages()
    return [
        (_(known[label]), _(known[value]) if value in known else value)
        for label, value in found.shown_summary
        if label in known
    ]


@cache
def _messages() -> dict[str, str]:
    """Each message, by its text in either language."""
    catalogs = (polib.pofile(str(path), encoding="utf-8") for path in sorted(LOCALE.glob("*.po")))
    entries = (entry for catalog in catalogs for entry in catalog)
    return {text: entry.msgid for entry in entries for text in (entry.msgstr, entry.msgid)}


def _degrees(extent: Bounds) -> str:
    west, south, east, north = extent.written
    return f"{west:.4f}°, {south:.4f}° – {east:.4f}°, {north:.4f}°"

"""Entities as WGES."""

from django.utils.translation import gettext as _

from catalog.addresses import Addresses
from catalog.kinds import LayerSource, Link, Offering, register_offering
from catalog.models import Layer
from entities.schema import KIND, Schema

WGES = "WGES"


class EntitySource(LayerSource):
    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        self.schema = Schema(layer.dataset)


class EntityOffering(Offering):
    kind = KIND
    service_type = WGES

    def open(self, layer: Layer) -> EntitySource:
        return EntitySource(layer)

    def links(self, layer: Layer, addresses: Addresses) -> list[Link]:
        query = addresses.url(service=WGES, request="GetEntity", layer=layer.name)
        return [*super().links(layer, addresses), Link("entities", _("Entity query"), query)]


def register() -> None:
    register_offering(EntityOffering())

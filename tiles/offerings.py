"""Offer a data kind that can be drawn as WMTS and WMS."""

from django.utils.translation import gettext as _

from catalog.addresses import Addresses
from catalog.kinds import Link, Offering, register_offering
from catalog.models import Layer


class PictureOffering(Offering):
    """A subclass names its `kind`, and its `open` returns a PictureSource."""

    def __init__(self, service_type: str) -> None:
        self.service_type = service_type

    @classmethod
    def register(cls) -> None:
        register_offering(cls("WMTS"))

    def links(self, layer: Layer, addresses: Addresses) -> list[Link]:
        links = super().links(layer, addresses)
        if self.service_type == "WMTS":
            rest = addresses.url("wmts/1.0.0/WMTSCapabilities.xml", layer=layer.name)
            links += [
                Link("rest", _("RESTful capabilities"), rest),
                Link("xyz", "XYZ", addresses.layer_url(layer, "tiles/{z}/{x}/{y}.png")),
                Link(
                    "tilejson",
                    "TileJSON",
                    addresses.layer_url(layer, "tilejson.json", format="png"),
                ),
            ]
        return links

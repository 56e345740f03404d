"""Offer a data kind that can be drawn as WMTS and WMS."""

from django.utils.translation import gettext as _

from catalog.addresses import Addresses
from catalog.kinds import Link, Offering, register_offering
from catalog.models import Layer
from realscene_core.crs import CGCS2000, WORLD

_MAP_SIDE = 768


class PictureOffering(Offering):
    """A subclass names its `kind`, and its `open` returns a PictureSource."""

    def __init__(self, service_type: str) -> None:
        self.service_type = service_type

    @classmethod
    def register(cls) -> None:
        register_offering(cls("WMTS"))
        register_offering(cls("WMS"))

    def links(self, layer: Layer, addresses: Addresses) -> list[Link]:
        links = super().links(layer, addresses)
        if self.service_type == "WMS":
            links.append(Link("map", _("Whole map"), _map_url(layer, addresses)))
        else:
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


def _map_url(layer: Layer, addresses: Addresses) -> str:
    """A square around the layer."""
    extent = layer.extent or WORLD
    x, y = extent.centre
    reach = max(extent.east - x, extent.north - y, 0.001)
    box = ",".join(f"{edge:.6f}" for edge in (y - reach, x - reach, y + reach, x + reach))
    return addresses.url(
        "",
        service="WMS",
        request="GetMap",
        version="1.3.0",
        layers=layer.name,
        crs=CGCS2000,
        bbox=box,
        width=_MAP_SIDE,
        height=_MAP_SIDE,
        format="image/png",
    )

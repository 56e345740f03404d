"""Offer elevation data as WMTS and WMS."""

from django import forms
from django.utils.translation import gettext as _

from catalog.addresses import Addresses
from catalog.kinds import Fields, Link
from catalog.models import Dataset, Layer
from terrain.elevation.kind import Elevation
from terrain.pictures.colours import ColourTableField
from terrain.pictures.legend import LABELLED_SIZE
from terrain.pictures.ramps import DEFAULT_RAMP, RAMP_NAMES
from terrain.pictures.relief import TERRAIN_RGB, ReliefSource
from tiles.offerings import PictureOffering


def _number(label: str, low: float, high: float, help_text: str) -> forms.Field:
    return forms.FloatField(
        label=label, required=False, min_value=low, max_value=high, help_text=help_text
    )


class ReliefPictures(PictureOffering):
    kind = Elevation.key

    def style_fields(self, dataset: Dataset) -> Fields:
        return {
            "sun_azimuth": _number(
                _("Sun azimuth (°)"),
                0,
                360,
                _("Clockwise from north. Empty for 315, the north-west."),
            ),
            "sun_altitude": _number(
                _("Sun altitude (°)"), 0, 90, _("Above the horizon. Empty for 45.")
            ),
            "exaggeration": _number(
                _("Vertical exaggeration"), 0.01, 1000, _("Of the shading only. Empty for 1.")
            ),
            "ramp": forms.ChoiceField(
                label=_("Colour ramp"),
                required=False,
                choices=list(RAMP_NAMES.items()),
                initial=DEFAULT_RAMP,
                help_text=_("Spread over the data's heights, unless colours are given."),
            ),
            "elevation_colours": ColourTableField(_("Colours by height (m)")),
            "slope_colours": ColourTableField(_("Colours by slope (°)")),
            "colouring": forms.ChoiceField(
                label=_("Colouring"),
                required=False,
                choices=[
                    ("blend", _("Blend from one colour to the next")),
                    ("classes", _("Classes: a colour holds up to the next value")),
                ],
            ),
        }

    def open(self, layer: Layer) -> ReliefSource:
        return ReliefSource(layer)

    def links(self, layer: Layer, addresses: Addresses) -> list[Link]:
        links = super().links(layer, addresses)
        width, height = LABELLED_SIZE
        legend = addresses.layer_url(layer, "legend.png", width=width, height=height)
        links.append(Link("legend", _("Legend"), legend))
        if self.service_type == "WMTS":
            heights = addresses.layer_url(layer, "tilejson.json", format="png", style=TERRAIN_RGB)
            links.append(Link("terrain-rgb", "Terrain-RGB TileJSON", heights))
        return links


def register() -> None:
    ReliefPictures.register()

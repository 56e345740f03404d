"""Offer elevation data as WMTS and WMS."""

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.addresses import Addresses
from catalog.kinds import Fields, Link
from catalog.models import Dataset, Layer
from terrain.elevation.kind import Elevation
from terrain.pictures.colours import ColourTableField
from terrain.pictures.ramps import DEFAULT_RAMP, RAMP_NAMES
from terrain.pictures.relief import TERRAIN_RGB, ReliefSource
from tiles.offerings import PictureOffering


class ReliefPictures(PictureOffering):
    kind = Elevation.key

    def style_fields(self, dataset: Dataset) -> Fields:
        return {
            "sun_azimuth": forms.FloatField(
                label=gettext_lazy("Sun azimuth (°)"),
                required=False,
                min_value=0,
                max_value=360,
                help_text=gettext_lazy("Clockwise from north. Empty for 315, the north-west."),
            ),
            "sun_altitude": forms.FloatField(
                label=gettext_lazy("Sun altitude (°)"),
                required=False,
                min_value=0,
                max_value=90,
                help_text=gettext_lazy("Above the horizon. Empty for 45."),
            ),
            "exaggeration": forms.FloatField(
                label=gettext_lazy("Vertical exaggeration"),
                required=False,
                min_value=0.01,
                max_value=1000,
                help_text=gettext_lazy("Of the shading only. Empty for 1."),
            ),
            "ramp": forms.ChoiceField(
                label=gettext_lazy("Colour ramp"),
                required=False,
                choices=list(RAMP_NAMES.items()),
                initial=DEFAULT_RAMP,
                help_text=gettext_lazy("Spread over the data's heights, unless colours are given."),
            ),
            "elevation_colours": ColourTableField(gettext_lazy("Colours by height (m)")),
            "slope_colours": ColourTableField(gettext_lazy("Colours by slope (°)")),
            "colouring": forms.ChoiceField(
                label=gettext_lazy("Colouring"),
                required=False,
                choices=[
                    ("blend", gettext_lazy("Blend from one colour to the next")),
                    ("classes", gettext_lazy("Classes: a colour holds up to the next value")),
                ],
            ),
        }

    def open(self, layer: Layer) -> ReliefSource:
        return ReliefSource(layer)

    def links(self, layer: Layer, addresses: Addresses) -> list[Link]:
        links = super().links(layer, addresses)
        legend = addresses.layer_url(layer, "legend.png", width=110, height=220)
        links.append(Link("legend", _("Legend"), legend))
        if self.service_type == "WMTS":
            heights = addresses.layer_url(layer, "tilejson.json", format="png", style=TERRAIN_RGB)
            links.append(Link("terrain-rgb", "Terrain-RGB TileJSON", heights))
        return links


def register() -> None:
    ReliefPictures.register()

"""Offer data as WTTS."""

from pathlib import Path

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.addresses import Addresses
from catalog.georeferencing import heights
from catalog.kinds import Fields, Link, Offering, register_offering
from catalog.models import Dataset, Layer
from catalog.progress import Progress
from terrain.elevation.kind import Elevation
from terrain.elevation.sheets import HIGHEST, LOWEST
from terrain.mesh import accuracy, cover
from terrain.mesh.sources import MeshSource


class TerrainOffering(Offering):
    """A subclass names its `kind`, and its `open` returns a TerrainSource."""

    service_type = "WTTS"

    def style_fields(self, dataset: Dataset) -> Fields:
        return {
            "attribution": forms.CharField(
                label=gettext_lazy("Attribution"),
                required=False,
                max_length=500,
                help_text=gettext_lazy("Cesium shows this with the terrain."),
            )
        }

    def links(self, layer: Layer, addresses: Addresses) -> list[Link]:
        return [
            Link(
                "capabilities",
                _("Capabilities"),
                addresses.capabilities(layer, modelType="terrain"),
            ),
            Link("terrain", _("Cesium terrain"), addresses.layer_url(layer, "terrain/")),
        ]


class MeshOffering(TerrainOffering):
    """Terrain that is made on demand, by a MeshSource. `build` calls `accuracy.measure`."""

    def style_fields(self, dataset: Dataset) -> Fields:
        return super().style_fields(dataset) | {
            "outside_height": forms.FloatField(
                label=gettext_lazy("Height outside the data (m)"),
                required=False,
                min_value=LOWEST,
                max_value=HIGHEST,
                help_text=gettext_lazy("Empty for 0. A nearby height avoids a cliff at the edge."),
            )
        }


class ElevationTerrain(MeshOffering):
    kind = Elevation.key

    def build(self, dataset: Dataset, folder: Path, progress: Progress) -> None:
        cover.check(dataset.folder, heights.of(dataset))
        accuracy.measure(dataset.folder, folder, progress)

    def open(self, layer: Layer) -> MeshSource:
        return MeshSource(layer, layer.dataset.folder, layer.dataset.details["height_offset"])


def register() -> None:
    register_offering(ElevationTerrain())

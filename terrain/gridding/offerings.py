"""Offer point clouds and entities as WTTS."""

from pathlib import Path
from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from catalog.georeferencing import heights
from catalog.kinds import Fields, register_offering
from catalog.models import Dataset, Layer
from catalog.progress import Progress
from entities import features
from entities.schema import KIND as ENTITIES
from realscene_core.params import Params
from terrain.elevation.kind import height_offset_field
from terrain.gridding import contours
from terrain.gridding.frame import SMALLEST_CELL
from terrain.gridding.points import grid_clouds
from terrain.mesh import accuracy, cover
from terrain.mesh.offerings import MeshOffering
from terrain.mesh.sources import MeshSource
from tiles.raster.scenes import Scene
from tiles.scene.points import clouds
from tiles.scene.points.kind import PointCloud, remember


class GriddedTerrain(MeshOffering):
    def grid(self, dataset: Dataset, folder: Path, progress: Progress) -> tuple[Scene, float]:
        """Write a scene; also returns the height offset still to add."""
        raise NotImplementedError

    def build(self, dataset: Dataset, folder: Path, progress: Progress) -> dict[str, Any]:
        scene, offset = self.grid(dataset, folder, progress.part(0, 0.9))
        cover.check(folder, heights.of(dataset))
        accuracy.measure(folder, folder, progress.part(0.9, 1))
        return {"extent": scene.extent, "height_offset": offset}

    def is_default(self, dataset: Dataset) -> bool:
        return False

    def option_fields(self, dataset: Dataset) -> Fields:
        return {
            "cell_size": forms.FloatField(
                label=_("Terrain cell size (m)"),
                required=False,
                min_value=SMALLEST_CELL,
                max_value=100_000,
                help_text=_("Empty to suit the density of the data."),
            )
        }

    def open(self, layer: Layer) -> MeshSource:
        dataset = layer.dataset
        offset = dataset.products[self.service_type]["height_offset"]
        return MeshSource(layer, dataset.product_folder(self.service_type), offset)


class PointTerrain(GriddedTerrain):
    kind = PointCloud.key

    def option_fields(self, dataset: Dataset) -> Fields:
        choices = [("ground", _("The ground (DEM)")), ("surface", _("The highest points (DSM)"))]
        model = forms.ChoiceField(label=_("Terrain from"), required=False, choices=choices)
        return {"terrain_from": model} | super().option_fields(dataset)

    def grid(self, dataset: Dataset, folder: Path, progress: Progress) -> tuple[Scene, float]:
        found, options = clouds.load(dataset.folder), dataset.options
        is_surface = options.get("terrain_from") == "surface"
        scene = grid_clouds(found, is_surface, options.get("cell_size"), folder, progress)
        remember(dataset, found)
        # Points are read with their dataset's offset added.
        return scene, 0


class ContourTerrain(GriddedTerrain):
    kind = ENTITIES

    def fits(self, dataset: Dataset) -> bool:
        return bool(set("PL") & set(dataset.details.get("forms", "")))

    def option_fields(self, dataset: Dataset) -> Fields:
        choices = [("", _("One named like ELEV or 高程, or else Z"))]
        return {
            "elevation_field": forms.ChoiceField(
                label=_("Heights of contours and spots"),
                required=False,
                choices=choices + [(name, name) for name in features.fields(dataset)],
            ),
            "elevation_classes": forms.CharField(
                label=_("Classes that shape the terrain"),
                required=False,
                help_text=_("Class codes or their beginnings, with commas. Empty for all."),
            ),
            "height_offset": height_offset_field(),
        } | super().option_fields(dataset)

    def grid(self, dataset: Dataset, folder: Path, progress: Progress) -> tuple[Scene, float]:
        options = dataset.options
        field = options.get("elevation_field")
        fields = [field] if field else contours.usual_fields(dataset)
        classes = Params(options).items("elevation_classes")
        source = contours.HeightSource(dataset, fields, classes)
        scene = contours.grid_heights(source, options.get("cell_size"), folder, progress)
        return scene, options.get("height_offset", 0)


def register() -> None:
    register_offering(PointTerrain())
    register_offering(ContourTerrain())

"""Imagery (DOM and TDOM) as a data kind."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from catalog import options, storage
from catalog.georeferencing.fields import position_fields
from catalog.kinds import DataKind, Extraction, Facts, Fields, Selection, register_kind
from catalog.measures import Measures, of_sheets
from catalog.models import Dataset, Layer
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey.claims import Claim, Pool
from realscene_core.dictionaries import DOM, TDOM
from tiles.offerings import PictureOffering
from tiles.raster import claiming, collection, examining
from tiles.raster.clip import clip_scenes, selected_scenes
from tiles.raster.fields import (
    BandsField,
    GeoreferencingField,
    NodataField,
    SceneTimeField,
    TagsField,
    reading_fields,
    table_option,
)
from tiles.raster.imagery import STRETCHES, ImagerySource
from tiles.raster.inputs import FILES_INSPECTED
from tiles.raster.optimise import optimise
from tiles.raster.scenes import Scene
from tiles.raster.survey import Surveyed, imagery_files, survey


class Imagery(DataKind):
    key = "imagery"
    formats = (
        "GeoTIFF, ERDAS .img, JPEG 2000, PNG/JPEG + world file, ENVI, BIL/BIP/BSQ, ArcGIS Grid, "
        "GeoPackage, Landsat, Sentinel-2"
    )
    data_types = (DOM, TDOM)
    priority = 50

    def recognise(self, source: Source, data_type: str) -> bool:
        return bool(imagery_files(source))

    def claim(self, pool: Pool) -> Iterable[Claim]:
        return claiming.claims(pool, self.data_types)

    def option_fields(self, dataset: Dataset) -> Fields:
        return {
            **position_fields(),
            "georeferencing": GeoreferencingField(),
            "nodata": NodataField(
                _(
                    "Makes a collar clear: 0 for a black one, 255 for a white one, 0,255 for both. "
                    "“declared” finds no further values, and “none” ignores the files' own too."
                )
            ),
            **reading_fields(),
            **table_option(dataset),
            "time": SceneTimeField(
                help_text=_("For all these files. Empty to read it from their metadata or names.")
            ),
            "tags": TagsField(help_text=_("For all these files, separated by commas.")),
            "append": forms.BooleanField(
                label=_("Add to the layer's scenes"),
                required=False,
                help_text=_("When giving a layer new data: keep the scenes that it has."),
            ),
        }

    def inspect(self, dataset: Dataset) -> Facts:
        return self._survey(dataset, Progress(), FILES_INSPECTED)[0]

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        facts, found = self._survey(dataset, progress.part(0, 0.05))
        earlier = (
            collection.extended(dataset, facts, found[0].scene) if self.merges(dataset) else None
        )
        served, converting = [], progress.part(0.05, 0.9)
        for number, each in enumerate(found):
            step = converting.part(number / len(found), (number + 1) / len(found))
            served.append(_served(each, dataset, dataset.folder / f"scenes/{number}.tif", step))
            step.advance(1)
        treated = [(each.scene, each.treatment) for each in found]
        for warning in examining.fill_warning(treated, is_counted=False):
            facts.warnings.remove(warning)
        facts.warnings += examining.fill_warning(treated, is_counted=True)
        collection.assemble(dataset, facts, served, earlier, progress.part(0.9, 1))
        names = [each.input.name for each in found]
        facts.warnings += collection.count_sheets(dataset, names, progress)
        return facts

    def merges(self, dataset: Dataset) -> bool:
        return bool(self._stated(dataset).get("append"))

    def _survey(
        self, dataset: Dataset, progress: Progress, most: int | None = None
    ) -> tuple[Facts, list[Surveyed]]:
        stated = self._stated(dataset)
        earlier = dataset.replaces if stated.get("append") else None
        joined = earlier.details if earlier and earlier.kind == self.key else None
        return survey(dataset.source, stated, progress, most, joined)

    def _stated(self, dataset: Dataset) -> dict[str, Any]:
        fields = self.option_fields(dataset)
        return options.clean(fields, {name: dataset.options.get(name) for name in fields})

    def measures(self, dataset: Dataset) -> Measures:
        return of_sheets(dataset)

    def check_selection(self, dataset: Dataset, selection: Selection) -> bool:
        return bool(selected_scenes(dataset.folder, selection))

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        return clip_scenes(dataset.folder, selection, folder, progress)


def _served(found: Surveyed, dataset: Dataset, target: Path, progress: Progress) -> Scene:
    scene, treatment = found.scene, found.treatment
    if not found.is_ready or scene.overviews or treatment.encoding.needs_picture:
        return optimise(scene, dataset, target, progress, found.nodata, found.input, treatment)
    scene.file = storage.keep(scene.path, dataset)
    scene.nodata = scene.nodata if treatment.cleared else None
    return scene


class ImageryPictures(PictureOffering):
    kind = Imagery.key

    def style_fields(self, dataset: Dataset) -> Fields:
        if dataset.details["is_palette"]:
            return {}
        automatic = _("Empty for the dataset's own.")
        return {
            "bands": BandsField(
                dataset.details["band_count"], dataset.details.get("file_with_alpha", "")
            ),
            "stretch": forms.ChoiceField(
                label=_("Stretch of the default style"),
                required=False,
                choices=[("", _("Automatic")), *list(STRETCHES.items())[1:]],
            ),
            "minimum": forms.FloatField(
                label=_("Value shown as black"), required=False, help_text=automatic
            ),
            "maximum": forms.FloatField(
                label=_("Value shown as white"), required=False, help_text=automatic
            ),
        }

    def open(self, layer: Layer) -> ImagerySource:
        return ImagerySource(layer)


def register() -> None:
    register_kind(Imagery())
    ImageryPictures.register()

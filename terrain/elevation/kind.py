"""DEM and DSM as a data kind."""

import re
from pathlib import Path

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog import options
from catalog.kinds import DataKind, Extraction, Facts, Fields, Selection, register_kind
from catalog.measures import FILES, Measures, noted_resolution
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.sources import Source
from realscene_core.dictionaries import DEM, DSM
from realscene_core.errors import DataError
from terrain.elevation import mosaic, sheets
from terrain.elevation.sheets import Settings, Sheet
from tiles.raster import scenes
from tiles.raster.clip import clip_scenes, selected_scenes
from tiles.raster.files import open_raster

# Cameras and satellites record these too, so only a file's name can tell.
_PICTURE_TYPES = ("uint8", "int8", "uint16")
_NAMED_SURFACE = re.compile(r"dsm|表面模型", re.IGNORECASE)
_NAMED_GROUND = re.compile(r"(dem|dtm|srtm)(?![a-z])|高程", re.IGNORECASE)


def height_offset_field() -> forms.Field:
    return forms.FloatField(
        label=gettext_lazy("Height offset (m)"),
        required=False,
        min_value=-10_000,
        max_value=10_000,
        help_text=gettext_lazy(
            "Added to every height that is served. Cesium expects heights above the ellipsoid: "
            "for the 1985 datum, give the local height anomaly."
        ),
    )


def named_data_type(source: Source, file: Path) -> str:
    """By the name of the file, or else of the nearest folder whose name tells. Otherwise DEM."""
    for name in reversed([source.root_of(file).name, *source.name_of(file).split("/")]):
        is_surface, is_ground = (
            bool(each.search(name)) for each in (_NAMED_SURFACE, _NAMED_GROUND)
        )
        if is_surface != is_ground:
            return DSM if is_surface else DEM
    return DEM


class Elevation(DataKind):
    key = "elevation"
    formats = "DEM/DSM: GeoTIFF, ERDAS .img, ASCII grid, SRTM .hgt, NSDTF .dem"
    data_types = (DEM, DSM)
    priority = 40

    def recognise(self, source: Source, data_type: str) -> bool:
        found = sheets.elevation_files(source)
        if not found:
            return False
        if data_type or found[0].suffix.lower() in sheets.GRID_SUFFIXES:
            return True
        name = source.name_of(found[0])
        is_named = bool(_NAMED_GROUND.search(name) or _NAMED_SURFACE.search(name))
        with open_raster(found[0]) as raster:
            return not sheets.is_picture(raster) and (
                is_named or raster.dtypes[0] not in _PICTURE_TYPES
            )

    def option_fields(self, dataset: Dataset) -> Fields:
        return {
            "crs": options.CrsField(),
            "nodata": forms.FloatField(
                label=gettext_lazy("No-data value"),
                required=False,
                help_text=gettext_lazy(
                    "Only if it could be a height, such as 0. Values such as -9999 are found."
                ),
            ),
            "height_unit": forms.ChoiceField(
                label=gettext_lazy("Unit of heights"),
                required=False,
                choices=[("", gettext_lazy("As the files say, else metres"))]
                + [(unit, unit) for unit in sheets.UNITS],
            ),
            "height_datum": forms.CharField(
                label=gettext_lazy("Height datum"),
                required=False,
                max_length=100,
                help_text=gettext_lazy("For the record, such as the 1985 national height datum."),
            ),
            "height_offset": height_offset_field(),
        }

    def inspect(self, dataset: Dataset) -> Facts:
        return self._survey(dataset)[0]

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        facts, found = self._survey(dataset)
        tally = mosaic.store(found, dataset, progress)
        if tally.low > tally.high:
            message = _("%s holds no heights. Check the no-data value and the unit of heights.")
            raise DataError(message % dataset.name)
        if tally.strays:
            message = _(
                "%d cells hold values that cannot be heights in metres, and count as no data. "
                "If they are heights, set the unit of heights."
            )
            facts.warnings.append(message % tally.strays)
        facts.details["height_range"] = [tally.low, tally.high]
        facts.summary.append((_("Heights"), f"{tally.low:.6g} – {tally.high:.6g} m"))
        return facts

    def measures(self, dataset: Dataset) -> Measures:
        return Measures(dataset.details.get("scene_count"), FILES, noted_resolution(dataset))

    def check_selection(self, dataset: Dataset, selection: Selection) -> bool:
        return bool(selected_scenes(dataset.folder, selection))

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        return clip_scenes(dataset.folder, selection, folder, progress)

    def _survey(self, dataset: Dataset) -> tuple[Facts, list[Sheet]]:
        fields, source = self.option_fields(dataset), dataset.source
        stated = options.clean(fields, {name: dataset.options.get(name) for name in fields})
        settings = Settings(
            options.stated_crs(dataset), stated.get("nodata"), stated.get("height_unit", "")
        )
        paths = sheets.elevation_files(source)
        found = [sheets.open_sheet(path, source.name_of(path), settings) for path in paths]
        first = found[0].scene
        facts = Facts(
            format=", ".join(dict.fromkeys(sheet.format for sheet in found)),
            data_type=named_data_type(source, paths[0]),
            crs=first.crs,
            extent=scenes.extent_of(sheet.scene for sheet in found),
            summary=[
                (_("Files"), str(len(found))),
                (_("Size"), f"{first.width} × {first.height}"),
                (_("Resolution"), f"{min(each.scene.ground_resolution for each in found):.4g} m"),
            ],
            details={"scene_count": len(found), "height_offset": stated.get("height_offset", 0.0)},
        )
        for name in ("height_datum", "height_offset"):
            if name in stated:
                facts.summary.append((str(fields[name].label), str(stated[name])))
        return facts, found


def register() -> None:
    register_kind(Elevation())

"""DEM and DSM as a data kind."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog import options
from catalog.georeferencing.fields import height_fields, position_fields
from catalog.georeferencing.locating import Locator
from catalog.kinds import DataKind, Extraction, Facts, Fields, Selection, register_kind
from catalog.measures import Measures, of_sheets
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey.claims import Claim, Pool
from catalog.tally import Tally
from realscene_core import evidence
from realscene_core.crs import public_crs
from realscene_core.dictionaries import DEM, DSM
from realscene_core.errors import DataError
from terrain.elevation import mosaic, nsdtf, sheets
from terrain.elevation.sheets import Settings, Sheet
from tiles.raster import claiming, geopackage, listing, nodata, scenes
from tiles.raster.clip import clip_scenes, selected_scenes
from tiles.raster.fields import GeoreferencingField, NodataField, table_option
from tiles.raster.headers import Header, Layout
from tiles.raster.inputs import FILES_INSPECTED, counted, evenly, inputs_of, some_of
from tiles.raster.roles import HEIGHT_WORDS, WORDS, Word


def height_offset_field() -> forms.Field:
    return forms.FloatField(
        label=gettext_lazy("Height offset (m)"),
        required=False,
        min_value=-10_000,
        max_value=10_000,
        help_text=gettext_lazy("Added to every height that is served, on top of the datum."),
    )


def named_data_type(source: Source, file: Path) -> str:
    """By the name of the file, or else of the nearest folder whose name tells. Otherwise DEM."""
    for name in reversed([source.root_of(file).name, *source.name_of(file).split("/")]):
        if len(words := set(WORDS.read(name)).intersection(HEIGHT_WORDS)) == 1:
            return DSM if Word.SURFACE in words else DEM
    return DEM


class Elevation(DataKind):
    key = "elevation"
    formats = (
        "DEM/DSM: GeoTIFF, ERDAS .img, ASCII grid, SRTM .hgt, NSDTF .dem, ENVI, BIL/FLT, "
        "ArcGIS Grid, GeoPackage"
    )
    data_types = (DEM, DSM)
    priority = 40

    def recognise(self, source: Source, data_type: str) -> bool:
        return bool(sheets.elevation_files(source) if data_type else any(self.claim(Pool(source))))

    def claim(self, pool: Pool) -> Iterable[Claim]:
        return claiming.claims(pool, self.data_types)

    def option_fields(self, dataset: Dataset) -> Fields:
        return {
            **position_fields(),
            "georeferencing": GeoreferencingField(),
            "nodata": NodataField(
                gettext_lazy(
                    "Only if it could be a height, such as 0. Values such as -9999 are found, "
                    "unless you give “declared”; “none” ignores the files' own too."
                )
            ),
            **table_option(dataset),
            "height_unit": forms.ChoiceField(
                label=gettext_lazy("Unit of heights"),
                required=False,
                choices=[("", gettext_lazy("As the files say, else metres"))]
                + [(unit, unit) for unit in sheets.UNITS],
            ),
            **height_fields(True, dataset.options.get("height_datum")),
            "height_offset": height_offset_field(),
        }

    def inspect(self, dataset: Dataset) -> Facts:
        return self._survey(dataset, Progress(), FILES_INSPECTED)[0]

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        facts, found = self._survey(dataset, progress.part(0, 0.05))
        tally = mosaic.store(found, dataset, progress.part(0.05, 1))
        if tally.low > tally.high:
            message = _("%s holds no heights. Check the no-data value and the unit of heights.")
            raise DataError(message % dataset.name)
        if tally.strays:
            facts.warnings.append(_strays_warning(tally, found))
        facts.warnings += _doubts(found)
        counts = Tally(_("sheets"), read=len(found), written=len(tally.with_heights))
        counts.drop(_("without heights"), len(tally.without_heights))
        facts.warnings += counts.settle(progress)
        facts.details["height_range"] = [tally.low, tally.high]
        facts.summary.append((_("Heights"), f"{tally.low:.6g} – {tally.high:.6g} m"))
        return facts

    def measures(self, dataset: Dataset) -> Measures:
        return of_sheets(dataset)

    def check_selection(self, dataset: Dataset, selection: Selection) -> bool:
        return bool(selected_scenes(dataset.folder, selection))

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        return clip_scenes(dataset.folder, selection, folder, progress, dataset.facts.height_datum)

    def _survey(
        self, dataset: Dataset, progress: Progress, most: int | None = None
    ) -> tuple[Facts, list[Sheet]]:
        fields, source = self.option_fields(dataset), dataset.source
        stated = options.clean(fields, {name: dataset.options.get(name) for name in fields})
        locator = Locator.of(dataset)
        settings = Settings(
            locator.stated,
            stated.get("nodata"),
            stated.get("height_unit", ""),
            locator,
            stated.get("georeferencing", ""),
        )
        paths, warnings = sheets.elevation_files(source), list[str]()
        inputs = inputs_of(source, paths, geopackage.HEIGHTS, stated.get("table", ""), warnings)
        opened = evenly(inputs, most)
        found: list[Sheet] = []
        for each in opened:
            progress.advance(len(found) / len(opened))
            found.append(sheets.open_sheet(each.path, each.name, settings, each.table))
        notes = (note for sheet in found for note in sheet.notes)
        warnings += evidence.warnings_of(notes, bool(locator.stated))
        first = found[0].scene
        facts = Facts(
            format=", ".join(dict.fromkeys(sheet.format for sheet in found)),
            data_type=named_data_type(source, paths[0]),
            crs=public_crs(first.system),
            extent=scenes.extent_of(sheet.scene for sheet in found),
            summary=[
                (_("Files"), counted(len(inputs), len(found))),
                (_("Size"), f"{first.width} × {first.height}"),
                (_("Resolution"), f"{min(each.scene.ground_resolution for each in found):.4g} m"),
            ],
            warnings=warnings,
            details={"scene_count": len(inputs), "height_offset": stated.get("height_offset", 0.0)},
        )
        for name in ("height_datum", "height_offset"):
            if name in stated:
                facts.summary.append((str(fields[name].label), str(stated[name])))
        locator.complete(facts)
        return facts, found


def _strays_warning(tally: mosaic.Tally, found: list[Sheet]) -> str:
    if found[0].finds_voids:
        message = _(
            "%(count)d cells of %(names)s hold %(values)s, which is taken as no data although the "
            "file does not say so. If they are heights, set the option nodata=declared, and "
            "height_unit if they are not in metres."
        )
    else:
        message = _(
            "%(count)d cells of %(names)s hold %(values)s, which is no height on earth and is "
            "taken as no data. If the heights are in another unit, set the option height_unit."
        )
    values = nodata.listed(set().union(*(sheet.stray_values for sheet in found)))
    return message % {"count": tally.strays, "names": some_of(tally.with_strays), "values": values}


def _doubts(found: list[Sheet]) -> Iterator[str]:
    if names := [sheet.scene.name for sheet in found if sheet.rim_cells]:
        message = _(
            "%(count)d cells beside the voids of %(names)s are taken as no data, since resampling "
            "seems to have mixed a fill value into them. If they are heights, set the option "
            "nodata=declared."
        )
        yield message % {"count": sum(sheet.rim_cells for sheet in found), "names": some_of(names)}
    if names := [sheet.scene.name for sheet in found if sheet.plateaus]:
        message = _(
            "A flat area of %(names)s holds %(values)s, behind cliffs of over 500 m, and is served "
            "as heights. If it is a fill, set the option nodata=%(values)s."
        )
        values = nodata.listed({value for sheet in found for value in sheet.plateaus}, ",")
        yield message % {"names": some_of(names), "values": values}


def _text_header(path: Path) -> Header:
    try:
        scene = sheets.open_sheet(path, path.name, Settings()).scene
        across, _b, west, _d, down, north = scene.transform
        size, crs = (scene.width, scene.height), scene.crs
    except DataError:
        found = nsdtf.read_header(path)
        across, west, down, north = found.dx, found.x, -found.dy, found.y
        size, crs = (found.columns, found.rows), ""
    box = west, north + down * size[1], west + across * size[0], north
    return Header(Layout("float32", 1), size, box, -down, crs)


def register() -> None:
    listing.text_readers.append(_text_header)
    register_kind(Elevation())

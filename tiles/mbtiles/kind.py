"""MBTiles, raster or vector, as a data kind."""

import io
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy
from PIL import Image

from catalog import options, storage
from catalog.kinds import DataKind, Extraction, Facts, Fields, Selection, register_kind
from catalog.measures import TILES, Measures, noted_count
from catalog.models import Dataset, Layer
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey.claims import Claim, Pool
from realscene_core import crs, images, text
from realscene_core.dictionaries import DOM, ENTITY, TDOM
from realscene_core.errors import DataError
from realscene_core.grids import Grid
from tiles.mbtiles import placing
from tiles.mbtiles.clip import can_match, clip_tiles
from tiles.mbtiles.pictures import MBTilesSource, StoredPictures
from tiles.mbtiles.reader import MBTiles
from tiles.mbtiles.tileset import GRIDS
from tiles.mbtiles.writer import copy_with_index
from tiles.offerings import PictureOffering

# The first byte of a vector tile: field 3, `layers`.
_MVT_START = b"\x1a"
_CREDITS = ("attribution", "template")
_MAX_CREDIT = 4000
_GLANCE_SECONDS = 1
_SQLITE_COMPANIONS = ("-wal", "-shm", "-journal")


class MBTilesKind(DataKind):
    """Its `details["format"]` is png, jpg, webp or pbf."""

    key = "mbtiles"
    formats = "MBTiles"
    data_types = (DOM, TDOM, ENTITY)
    priority = 20

    def recognise(self, source: Source, data_type: str) -> bool:
        return bool(source.with_suffix(".mbtiles"))

    def claim(self, pool: Pool) -> Iterator[Claim]:
        for path in pool.with_suffix(".mbtiles"):
            companions = (path.with_name(path.name + end) for end in _SQLITE_COMPANIONS)
            files, data_type = [path, *(each for each in companions if each in pool)], ""
            # Inspection says what is wrong with a file that cannot be read.
            with suppress(DataError):
                if sample := MBTiles(path).first_tile(_GLANCE_SECONDS):
                    data_type = data_type_of(tile_format(sample, path)[0], pool.stated)
            yield Claim(files, data_type, named_after=[path])

    def option_fields(self, dataset: Dataset) -> Fields:
        rows = {"xyz": _("From the north (XYZ)"), "tms": _("From the south (TMS)")}
        return {
            "grid": forms.ChoiceField(
                label=gettext_lazy("Grid"),
                required=False,
                choices=[("", ""), *((name, name) for name in GRIDS)],
                help_text=gettext_lazy("Only for a file that is not in Web Mercator."),
            ),
            "rows": forms.ChoiceField(
                label=_("Rows are counted"),
                required=False,
                choices=[("", _("Automatic")), *rows.items()],
            ),
        }

    def inspect(self, dataset: Dataset) -> Facts:
        fields = self.option_fields(dataset)
        stated = options.clean(fields, {name: dataset.options.get(name) for name in fields})
        grid = GRIDS[stated.get("grid", "WebMercatorQuad")]
        return _survey(MBTiles(_only_file(dataset)), grid, stated.get("rows", ""))

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        path = _only_file(dataset)
        progress.advance(0, _("Checking %s") % path.name)
        file = MBTiles(path)
        file.check()
        facts = self.inspect(dataset)
        facts.warnings += _left_out(file, GRIDS[facts.details["grid"]])
        if not file.is_indexed():
            progress.log(_("%s has no index, so a copy with one is served.") % path.name)
            path = dataset.folder / path.name
            copy_with_index(file, path, progress)
        facts.details["file"] = storage.keep(path, dataset)
        return facts

    def measures(self, dataset: Dataset) -> Measures:
        details, extent = dataset.details, dataset.extent or crs.WORLD
        grid = GRIDS[details["grid"]]
        metres = grid.span(details["levels"][-1]) / details["tile_size"]
        metres *= crs.metres_per_unit(grid.crs)
        if grid.crs == crs.WEB_MERCATOR:
            metres *= math.cos(math.radians(extent.centre[1]))
        return Measures(noted_count(dataset), TILES, None if details["format"] == "pbf" else metres)

    def check_selection(self, dataset: Dataset, selection: Selection) -> bool:
        return can_match(selection)

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        return clip_tiles(dataset, selection, folder, progress)


def _left_out(file: MBTiles, grid: Grid) -> Iterator[str]:
    name, log = file.path.name, Path(f"{file.path}-wal")
    if log.is_file() and log.stat().st_size:
        message = _(
            "%(log)s holds changes that are not yet in %(name)s, and these are not published. "
            "Close the program that writes it, or open and close it once with sqlite3, and "
            "publish it again."
        )
        yield message % {"log": log.name, "name": name}
    placed = sum(span[-1] for level, span in file.coverage().items() if level in grid.levels)
    if count := file.query("SELECT count(*) FROM tiles")[0][0] - placed:
        message = _(
            "%(count)d tiles of %(name)s have a level, column or row that the grid lacks, and are "
            "left out. If it was cut on another grid, set the option grid."
        )
        yield message % {"count": count, "name": name}


def _only_file(dataset: Dataset) -> Path:
    path, *others = dataset.source.with_suffix(".mbtiles")
    if others:
        raise DataError(_("There are several MBTiles files. Publish each as a layer of its own."))
    return path


def _survey(file: MBTiles, grid: Grid, rows: str) -> Facts:
    metadata, sample = file.metadata(), file.first_tile()
    coverage = {level: span for level, span in file.coverage().items() if level in grid.levels}
    if sample is None or not coverage:
        raise DataError(_("%s holds no tiles.") % file.path.name)
    format_name, tile_size = tile_format(sample, file.path)
    place = placing.settle(file.path.name, coverage, metadata, grid, rows)
    levels = sorted(coverage)
    return Facts(
        format=f"MBTiles ({format_name})",
        data_type=data_type_of(format_name),
        crs=grid.crs,
        extent=place.extent,
        warnings=place.warnings,
        summary=[
            (_("Levels"), f"{levels[0]}–{levels[-1]}"),
            (_("Tiles"), str(sum(span[-1] for span in coverage.values()))),
        ],
        details={
            "format": format_name,
            "grid": grid.name,
            "tile_size": tile_size,
            "levels": levels,
            "rows_from_top": place.rows_from_top,
            "is_misdescribed": place.is_misdescribed,
            "has_grids": file.has_grids(),
            "credits": credits_in(metadata),
        },
    )


def credits_in(metadata: Mapping[str, Any]) -> dict[str, str]:
    return {
        name: text.storable(metadata[name])[:_MAX_CREDIT] for name in _CREDITS if name in metadata
    }


def data_type_of(format_name: str, stated: str = "") -> str:
    return ENTITY if format_name == "pbf" else TDOM if stated == TDOM else DOM


def tile_format(sample: bytes, path: Path) -> tuple[str, int]:
    """The format and side of a tile from `path`."""
    if format_name := images.sniff_format(sample):
        try:
            with Image.open(io.BytesIO(sample)) as picture:
                if picture.width == picture.height <= 2048:
                    return format_name, picture.width
        except (OSError, Image.DecompressionBombError):
            pass
    elif text.gunzip(sample)[:1] in (_MVT_START, b""):
        return "pbf", 256
    raise DataError(
        _("The tiles in %s are not square PNG, JPEG or WebP, or vector tiles.") % path.name
    )


class MBTilesPictures(PictureOffering):
    kind = MBTilesKind.key

    def fits(self, dataset: Dataset) -> bool:
        return bool(dataset.details["format"] != "pbf")

    def style_fields(self, dataset: Dataset) -> Fields:
        not_found = forms.BooleanField(
            label=gettext_lazy("Answer 404 for absent tiles"),
            required=False,
            help_text=gettext_lazy("Instead of a clear tile. Cesium then keeps the coarser one."),
        )
        return {"not_found": not_found} if self.service_type == "WMTS" else {}

    def open(self, layer: Layer) -> StoredPictures:
        return MBTilesSource(layer)


def register() -> None:
    register_kind(MBTilesKind())
    MBTilesPictures.register()

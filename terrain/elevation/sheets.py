"""Sheets: the elevation files of a dataset, whatever their format, read as heights in metres."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader
from rasterio.windows import Window

from catalog import storage
from catalog.georeferencing.locating import Locator
from catalog.sources import Source
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from realscene_core.evidence import Note
from realscene_core.georeference.heights import datum_named
from terrain.elevation import nsdtf, rims, voids
from tiles.raster import masks, nodata, scenes
from tiles.raster.files import crs_beside, format_of, open_raster
from tiles.raster.finding import is_text_grid, rasters_in
from tiles.raster.inputs import Input
from tiles.raster.masks import Marks
from tiles.raster.scenes import Scene

GRID_SUFFIXES = (".asc", ".hgt", ".dem")
"""Formats that hold nothing but heights."""
RASTER_SUFFIXES = (".tif", ".tiff", ".img")
"""The usual formats that hold pictures too."""
UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "us-ft": 1200 / 3937}
LOWEST, HIGHEST = -12_000, 10_000
"""No height on earth lies outside these, so such a value marks a void."""
COMMON_VOID = -9999

_UNIT_NAMES = {"foot": "ft", "feet": "ft", "us survey foot": "us-ft", "ftus": "us-ft"}
_PIECE_ROWS = 256
_PIECE_CELLS = 1 << 22
_STRAYS_NAMED = 4


class Settings(NamedTuple):
    """What the user stated in place of the files' own values."""

    crs: str = ""
    nodata: float | str | None = None
    unit: str = ""
    locator: Locator | None = None
    """That of the whole dataset, which then knows `crs` itself."""
    prefer: str = ""
    """The option `georeferencing`."""


class Piece(NamedTuple):
    window: Window
    heights: NDArray[Any]
    valid: NDArray[np.bool_]
    strays: int
    """Voids that the file does not declare as such."""


@dataclass
class Sheet:
    scene: Scene
    format: str
    voids: tuple[float, ...]
    """Stored values that stand for no data."""
    scale: float = 1
    shift: float = 0
    """A height in metres is the stored value times `scale`, plus `shift`."""
    table: str = ""
    prefer: str = ""
    notes: tuple[Note, ...] = ()
    """What the user should know about its place."""
    finds_voids: bool = True
    """Whether fill values that could be heights are looked for."""
    stray_values: set[float] = field(default_factory=set)
    """Some of the undeclared voids' values, from the pieces read so far."""
    rim_cells: int = 0
    """How many of those pieces' cells are left out for having been mixed with a fill."""
    plateaus: list[float] = field(default_factory=list)
    """Stored values that are kept although they look like fills, once all pieces are read."""

    @property
    def input(self) -> Input:
        return Input(self.scene.path, self.scene.name, self.table, prefer=self.prefer)

    @property
    def is_in_metres(self) -> bool:
        return self.scale == 1 and self.shift == 0

    def pieces(self) -> Iterator[Piece]:
        self.rim_cells, plateaus = 0, voids.Plateaus(abs(self.scale))
        ground, is_judged = None, not self.finds_voids
        for stored, piece in self._without_fills():
            if not is_judged and rims.may_have_rim(piece.heights, piece.valid):
                grids = ((each.heights, each.valid) for _values, each in self._without_fills())
                ground, is_judged = rims.ground_within_rim(grids), True
            if ground:
                rim = ground.rim(piece.heights, piece.valid)
                self.rim_cells += int(rim.sum())
                piece.valid[rim] = False
            if self.finds_voids:
                plateaus.add(stored, piece.valid)
            yield piece
        self.plateaus = plateaus.found()

    def _without_fills(self) -> Iterator[tuple[NDArray[Any], Piece]]:
        """Each piece, after its stored values."""
        fills: set[float] | None = None
        for window, stored, valid, heights, usable in self._plausible():
            # Few sheets hold a suspect value, and only those are read once more to judge it.
            if self.finds_voids and (suspects := voids.suspects_in(stored, usable)):
                if fills is None:
                    grids = ((each[1], each[4]) for each in self._plausible())
                    fills = voids.fills_among(grids, abs(self.scale))
                for fill in fills.intersection(suspects):
                    usable &= ~nodata.equals(stored, fill)
            strays = stored[valid & ~usable]
            values = np.unique(strays)
            shown = (*values[:_STRAYS_NAMED].tolist(), *values[-_STRAYS_NAMED:].tolist())
            self.stray_values.update(math.nan if math.isnan(v) else v for v in shown)
            yield stored, Piece(window, heights, usable, len(strays))

    def _plausible(self) -> Iterator[tuple[Window, NDArray[Any], Marks, NDArray[Any], Marks]]:
        """The stored values, which are not declared void, the heights, and which can be such."""
        for window, stored, valid in self._stored():
            with np.errstate(over="ignore", invalid="ignore"):
                for void in self.voids:
                    valid &= ~nodata.is_exactly(stored, void)
                heights = stored if self.is_in_metres else stored * self.scale + self.shift
            usable = valid & (heights > LOWEST) & (heights < HIGHEST)
            if self.finds_voids:
                usable &= stored != COMMON_VOID
            yield window, stored, valid, heights, usable

    def _stored(self) -> Iterator[tuple[Window, NDArray[Any], NDArray[np.bool_]]]:
        scene, path = self.scene, self.scene.path
        if self.format == nsdtf.FORMAT_NAME:
            strips = nsdtf.read_rows(path, nsdtf.read_header(path), _PIECE_ROWS)
            for number, values in enumerate(strips):
                window = Window(0, number * _PIECE_ROWS, scene.width, len(values))
                yield window, values, np.ones(values.shape, bool)
            return
        with self.input.open() as raster:
            for window in masks.steps(raster, _PIECE_CELLS):
                values = raster.read(window=window)
                valid = masks.unmasked(raster, scene, values, window=window)
                yield window, values[scene.colour_bands[0] - 1], valid


def elevation_files(source: Source) -> list[Path]:
    return rasters_in(source)


def is_picture(raster: DatasetReader) -> bool:
    roles = [role for role in raster.colorinterp if role != ColorInterp.alpha]
    return len(roles) != 1 or roles[0] == ColorInterp.palette


def open_sheet(path: Path, name: str, settings: Settings, table: str = "") -> Sheet:
    if is_text_grid(path):
        sheet = _text_sheet(path, name, settings)
    else:
        sheet = _raster_sheet(path, name, settings, table)
    stated = nodata.Stated.parse(settings.nodata)
    sheet.voids = (*(() if stated.word == nodata.NONE else sheet.voids), *stated.values)
    sheet.finds_voids = not stated.word
    return sheet


def _raster_sheet(path: Path, name: str, settings: Settings, table: str) -> Sheet:
    notes: list[Note] = []
    with open_raster(path, table, settings.prefer, notes) as raster:
        if is_picture(raster):
            message = _(
                "%s is a colour picture, not a grid of heights. Publish it by itself, as imagery."
            )
            raise DataError(message % name)
        scene = scenes.describe(raster, path, name, settings.crs, settings.locator)
        if settings.locator:
            settings.locator.note_heights(datum_named(raster.tags().get("HEIGHT_DATUM", "")), name)
        metres = UNITS[settings.unit] if settings.unit else _own_unit(raster, scene.crs)
        return Sheet(
            scene,
            format_of(raster),
            voids=() if raster.nodata is None else (raster.nodata,),
            scale=raster.scales[0] * metres,
            shift=raster.offsets[0] * metres,
            table=table,
            prefer=settings.prefer,
            notes=tuple(notes),
        )


def _own_unit(raster: DatasetReader, crs: str) -> float:
    """Metres to a unit of height, by the band's unit or else the vertical CRS."""
    unit = (raster.units[0] or "").lower()
    if metres := UNITS.get(_UNIT_NAMES.get(unit, unit)):
        return metres
    upward = [axis for axis in systems.definition(crs).axis_info if axis.direction == "up"]
    return float(upward[0].unit_conversion_factor) if upward else 1.0


def _text_sheet(path: Path, name: str, settings: Settings) -> Sheet:
    header, locator = nsdtf.read_header(path), settings.locator or Locator.stating(settings.crs)
    crs = locator.crs_of(lambda: crs_beside(path))

    def placed(x: float, y: float, dx: float, dy: float) -> Scene:
        west, north = x - dx / 2, y + dy / 2
        bounds = Bounds(west, north - header.rows * dy, west + header.columns * dx, north)
        georeference, extent = locator.place(crs, bounds, path.name)
        return Scene(
            name=name,
            file=storage.reference(path),
            crs=georeference.crs,
            transform=[dx, 0, west, 0, -dy, north],
            width=header.columns,
            height=header.rows,
            extent=list(extent),
            dtype="float32",
            band_count=1,
            georeference=georeference,
        )

    try:
        scene = placed(header.x, header.y, header.dx, header.dy)
    except DataError as error:
        # Surveyors call the northing X, and some of their programs write it first.
        try:
            scene = placed(header.y, header.x, header.dy, header.dx)
        except DataError:
            raise error from None
    scale = UNITS[settings.unit or "m"] / header.zoom
    return Sheet(scene, nsdtf.FORMAT_NAME, (header.nodata,), scale)

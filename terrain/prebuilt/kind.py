"""Pre-built terrain as a data kind, and as WTTS."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

import orjson
from django.utils.translation import gettext as _

from catalog import storage
from catalog.kinds import DataKind, Extraction, Facts, Selection, register_kind, register_offering
from catalog.measures import TILES, Measures, noted_count
from catalog.models import Dataset, Layer
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey.claims import Claim, Pool
from realscene_core import antimeridian
from realscene_core.crs import METRES_PER_DEGREE, WEB_MERCATOR, WGS84, WORLD, Bounds
from realscene_core.dictionaries import DEM, DSM
from realscene_core.grids import Tile, TileRange
from terrain.elevation.kind import named_data_type
from terrain.elevation.surface import Reading
from terrain.mesh.offerings import TerrainOffering
from terrain.mesh.sources import TerrainSource
from terrain.prebuilt.claiming import claims
from terrain.prebuilt.clip import clip_tileset
from terrain.prebuilt.survey import ENDINGS, Survey, survey, with_neighbours
from terrain.prebuilt.tileset import Tileset
from tiles.sources import Variant

INDEX_NAME = "terrain.json"


class Prebuilt(DataKind):
    key = "terrain"
    formats = "Cesium terrain (layer.json + .terrain)"
    data_types = (DEM, DSM)
    priority = 10

    def recognise(self, source: Source, data_type: str) -> bool:
        return bool(with_neighbours(source).with_suffix(*ENDINGS))

    def claim(self, pool: Pool) -> Iterable[Claim]:
        return claims(pool)

    def inspect(self, dataset: Dataset) -> Facts:
        source = with_neighbours(dataset.source)
        return _facts(survey(source), source)

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        source = with_neighbours(dataset.source)
        found = survey(source)
        progress.advance(0.3, _("Storing the terrain tiles"))
        tileset = found.tileset
        tileset.folder = storage.keep(storage.resolve(tileset.folder), dataset, found.files)
        (dataset.folder / INDEX_NAME).write_bytes(orjson.dumps(asdict(tileset)))
        return _facts(found, source)

    def measures(self, dataset: Dataset) -> Measures:
        # A tile of the deepest level is taken as 64 cells across, as a heightmap is.
        deepest = int(dataset.facts.summary[1][1].split()[-1])
        degrees = (360 if dataset.facts.crs == WEB_MERCATOR else 180) / 2**deepest / 64
        return Measures(noted_count(dataset), TILES, degrees * METRES_PER_DEGREE)

    def check_selection(self, dataset: Dataset, selection: Selection) -> bool:
        selection.params.choice("format", ("terrain", "terrainz"), None)
        return True

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        extent = dataset.extent or WORLD
        return clip_tileset(_load(dataset), extent, selection.area, folder, progress)


def _facts(found: Survey, source: Source) -> Facts:
    tileset = found.tileset
    facts = Facts(
        format=tileset.suffix if tileset.is_opaque else tileset.format,
        data_type=named_data_type(source, found.files[0]),
        crs=WEB_MERCATOR if tileset.is_mercator else WGS84,
        extent=found.extent,
        summary=[
            (_("Tiles"), str(len(found.files))),
            (_("Levels"), f"0 – {len(tileset.ranges) - 1}"),
            (_("Extensions"), ", ".join(tileset.served_extensions) or "-"),
        ],
    )
    if found.stand_ins and not tileset.is_opaque:
        message = _("%d root or parent tiles are missing. Flat ground is served in their place.")
        facts.warnings.append(message % found.stand_ins)
    return facts


def _load(dataset: Dataset) -> Tileset:
    return Tileset(**orjson.loads((dataset.folder / INDEX_NAME).read_bytes()))


class StoredSource(TerrainSource):
    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        self.tileset = tileset = _load(layer.dataset)
        self.default_grid, self.tile_format = tileset.grid, tileset.format
        self.suffix, self.extensions = tileset.suffix, tileset.served_extensions
        self.attribution = tileset.attribution

    @property
    def available(self) -> list[list[TileRange]]:
        return self.tileset.available

    def reading(self, longitude: float, latitude: float) -> Reading | None:
        is_inside = antimeridian.overlaps(
            self.extent, Bounds(longitude, latitude, longitude, latitude)
        )
        return self.tileset.reading(longitude, latitude) if is_inside else None

    def stored(self, tile: Tile, variant: Variant, format_name: str) -> bytes | None:
        return self.tileset.read(tile)

    def render(self, tile: Tile, variant: Variant, format_name: str) -> bytes:
        return self.tileset.read(tile) or self.tileset.stand_in(tile)


class StoredTerrain(TerrainOffering):
    kind = Prebuilt.key

    def open(self, layer: Layer) -> StoredSource:
        return StoredSource(layer)


def register() -> None:
    register_kind(Prebuilt())
    register_offering(StoredTerrain())

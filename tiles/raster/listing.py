"""The rasters of a selection, each with its sidecars, layout and place."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.survey import products
from catalog.survey.claims import Pool
from catalog.survey.products import Sheet
from realscene_core.errors import DataError
from tiles.raster import finding, geopackage
from tiles.raster.bands import BandSet, band_sets
from tiles.raster.headers import Header, Layout, Reader
from tiles.raster.roles import Patch
from tiles.raster.stacks import is_stack

LESSER_FORMATS = (".png", ".jpg", ".jpeg")
text_readers: list[Callable[[Path], Header]] = []
"""For NSDTF grids, which GDAL does not read."""

_PREFERRED = (".tif", ".tiff", ".img")


@dataclass(eq=False, slots=True)
class Raster(Sheet):
    layout: Layout | None = None
    """None for a file that cannot be read."""
    size: tuple[int, int] = (0, 0)
    product_type: str = ""
    scene_name: str = ""
    """These two are for a scene that comes as band files."""
    table: str = ""
    """For a GeoPackage that has several rasters."""
    is_coverage: bool = False
    like_tables: int = 1
    """How many of pictures, or of heights, its GeoPackage has."""

    @property
    def suffix(self) -> str:
        return self.file.suffix.lower()

    @property
    def own_files(self) -> list[Path]:
        """A GeoPackage may hold other data too."""
        return self.extras if self.suffix == ".gpkg" else [self.file, *self.extras]

    def patch(self) -> Patch:
        return Patch.of(self.file, self.table)


def rasters_of(pool: Pool) -> list[Raster]:
    found, reader, rasters = _main_files(pool), Reader(), []
    scenes = _take_bands_together(pool, found)
    for number, (file, extras) in enumerate(found.items()):
        pool.progress.advance(number / len(found), _("Reading the headers of rasters"))
        whole = Raster(file, pool.label(file), extras=extras)
        if scene := scenes.get(file):
            whole.product_type, whole.scene_name = scene.product_type, scene.name
        for raster in _tables(pool, whole) if whole.suffix == ".gpkg" else [whole]:
            # Whatever is wrong with a file, its dataset's inspection will say.
            with suppress(Exception):
                is_text = text_readers and raster.suffix == ".dem" and finding.is_text_grid(file)
                header = (
                    text_readers[0](file) if is_text else reader.read(file, extras, raster.table)
                )
                raster.layout, raster.size, raster.box, raster.resolution, raster.crs = header
            rasters.append(raster)
    products.locate(rasters)
    return _without_twins(pool, rasters)


def _main_files(pool: Pool) -> dict[Path, list[Path]]:
    """A file that was selected by itself has its sidecars beside it, unselected."""
    near = [f for path in pool.source.paths if path in pool for f in finding.neighbours(path)]
    packages = [f for claim in pool.claims for f in claim.files if f.name[-5:].lower() == ".gpkg"]
    return finding.rasters_among([*pool.files, *packages, *{f for f in near if f not in pool}])


def _take_bands_together(pool: Pool, found: dict[Path, list[Path]]) -> dict[Path, BandSet]:
    """Each scene's first band comes to stand for it."""
    scenes = {}
    for scene in band_sets(list(found)):
        with suppress(DataError):
            if is_stack(scene):
                for file, reason in scene.others.items():
                    pool.set_aside([file, *found.pop(file, ())], reason)
                first, *rest = scene.bands
                found[first] += [each for band in rest for each in (band, *found.pop(band))]
                scenes[first] = scene
    return scenes


def _tables(pool: Pool, package: Raster) -> Iterator[Raster]:
    tables, stated = geopackage.raster_tables(package.file), pool.options.get("table")
    for table in [str(stated)] if str(stated) in tables else tables:
        raster = replace(package, is_coverage=tables[table] == geopackage.HEIGHTS)
        raster.like_tables = list(tables.values()).count(tables[table])
        if len(tables) > 1:
            raster.table, raster.name = table, f"{package.name}/{table.replace('/', '_')}.gpkg"
        yield raster


def _without_twins(pool: Pool, rasters: list[Raster]) -> list[Raster]:
    """Of a.tif, a.img and a.jpg on one spot, only the first is data."""
    by_stem = defaultdict(list)
    for raster in rasters:
        by_stem[os.path.splitext(raster.name)[0].lower()].append(raster)
    twins = set()
    for alike in (each for each in by_stem.values() if len(each) > 1):
        best, *others = sorted(alike, key=_preference)
        for other in others:
            is_same = best.box and other.box and products.on_same_ground([best.box], [other.box])
            if is_same and (other.layout == best.layout or other.suffix in LESSER_FORMATS):
                own = set(other.extras).difference(best.extras)
                reason = _("It is a copy or preview of the sheet with the same name.")
                pool.set_aside([other.file, *own], reason)
                twins.add(other)
    return [raster for raster in rasters if raster not in twins]


def _preference(raster: Raster) -> tuple[object, ...]:
    rank = _PREFERRED.index(raster.suffix) if raster.suffix in _PREFERRED else len(_PREFERRED)
    return not raster.box, raster.suffix in LESSER_FORMATS, -raster.size[0], rank

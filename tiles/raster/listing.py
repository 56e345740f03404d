"""The rasters of a selection, each with its sidecars, layout and place."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _
from pyproj.exceptions import ProjError

from catalog.survey import names, products
from catalog.survey.claims import Pool
from catalog.survey.products import Sheet
from realscene_core import crs
from realscene_core.crs import Floats
from realscene_core.errors import DataError
from tiles.raster import finding, geopackage
from tiles.raster.bands import BandSet, band_sets, strays
from tiles.raster.files import open_raster
from tiles.raster.headers import Header, Layout, Reader
from tiles.raster.roles import Patch, without_fills
from tiles.raster.stacks import is_stack

LESSER_FORMATS = (".png", ".jpg", ".jpeg")
text_readers: list[Callable[[Path], Header]] = []
"""For NSDTF grids, which GDAL does not read."""

_POINTS, _SAME_VALUE, _COPIES_COMPARED = 7, 0.05, 20
_PREFERRED = (".tif", ".tiff", ".img")


@dataclass(eq=False, slots=True)
class Raster(Sheet):
    layout: Layout | None = None
    """None for a file that cannot be read."""
    size: tuple[int, int] = (0, 0)
    product_type: str = ""
    scene_name: str = ""
    """These two are for a scene that comes as band files."""
    lacks_bands: bool = False
    table: str = ""
    """For a GeoPackage that has several rasters."""
    is_coverage: bool = False
    like_tables: int = 1
    """How many of pictures, or of heights, its GeoPackage has."""
    prefer: str = ""
    """The option `georeferencing`."""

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
    prefer = str(pool.options.get("georeferencing") or "")
    found, reader, rasters = _main_files(pool), Reader(prefer), []
    scenes = _take_bands_together(pool, found)
    lone = strays([file for file in found if file not in scenes])
    for file, stray in lone.items():
        if stray.reason:
            pool.set_aside([file, *found.pop(file)], stray.reason)
    for number, (file, extras) in enumerate(found.items()):
        pool.progress.advance(number / len(found), _("Reading the headers of rasters"))
        whole = Raster(file, pool.label(file), extras=extras, prefer=prefer)
        if scene := scenes.get(file):
            whole.product_type, whole.scene_name = scene.product_type, scene.name
        elif file in lone:
            whole.product_type, whole.lacks_bands = (
                f"band {lone[file].role}",
                lone[file].has_company,
            )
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
            raster.table, raster.name = table, f"{package.name}/{table.replace('/', '_')}"
        yield raster


def _without_twins(pool: Pool, rasters: list[Raster]) -> list[Raster]:
    """Of a.tif, a.img and a.jpg on one spot, only the first is data."""
    if len({raster.suffix for raster in rasters}) < 2:
        return rasters
    by_stem = defaultdict(list)
    for raster in rasters:
        by_stem[os.path.splitext(raster.name)[0].lower()].append(raster)
    twins, verdicts = set(), defaultdict[str, list[bool]](list)

    def is_copy(best: Raster, other: Raster) -> bool:
        """Once the first of a series are all copies, the rest are taken to be."""
        earlier = verdicts[names.pattern(other.name)]
        if len(earlier) >= _COPIES_COMPARED and all(earlier):
            return other.layout == best.layout
        earlier.append(other.layout == best.layout and not differ(best, other))
        return earlier[-1]

    for alike in (each for each in by_stem.values() if len(each) > 1):
        best, *others = sorted(alike, key=_preference)
        for other in others:
            is_same = best.box and other.box and products.on_same_ground([best.box], [other.box])
            if is_same and (other.suffix in LESSER_FORMATS or is_copy(best, other)):
                own = set(other.extras).difference(best.extras)
                reason = _("It is a copy or preview of the sheet with the same name.")
                pool.set_aside([other.file, *own], reason)
                twins.add(other)
    return [raster for raster in rasters if raster not in twins]


def differ(one: Raster, other: Raster) -> bool:
    """Whether their values differ where both have some, by a few points of their common ground."""
    if not one.box or not other.box:
        return True
    west, south, east, north = products.common_part(one.box, other.box)
    steps = (np.arange(_POINTS) + 0.5) / _POINTS
    x, y = (
        each.ravel()
        for each in np.meshgrid(west + steps * (east - west), south + steps * (north - south))
    )
    try:
        gaps = np.abs(_values_at(one, x, y) - _values_at(other, x, y))
    except (DataError, ProjError):
        return True
    gaps = gaps[np.isfinite(gaps)]
    return len(gaps) > len(x) / 10 and bool(np.quantile(gaps, 0.8) > _SAME_VALUE)


def _values_at(raster: Raster, x: Floats, y: Floats) -> Floats:
    """Of the first band, at longitudes and latitudes. No data is NaN."""
    if not raster.crs or raster.suffix == ".dem":
        raise DataError(raster.name)
    points = zip(*crs.transform(crs.CGCS2000, raster.crs, x, y), strict=True)
    with open_raster(raster.file, raster.table, raster.prefer) as opened:
        found = np.ma.concatenate(list(opened.sample(points, 1, masked=True)))
    return without_fills(found.real.astype(float).filled(np.nan))


def _preference(raster: Raster) -> tuple[object, ...]:
    rank = _PREFERRED.index(raster.suffix) if raster.suffix in _PREFERRED else len(_PREFERRED)
    return not raster.box, raster.suffix in LESSER_FORMATS, -raster.size[0], rank

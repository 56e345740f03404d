"""What a cache holds: its tiles in their places, their format and their extent."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _

from catalog.progress import Progress
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from tiles.caches import arcgis, bundles, placing
from tiles.caches.finding import Cache, Layout, read_file, spread
from tiles.caches.scheme import Coverage, Places, Scheme, coverage_of
from tiles.mbtiles.kind import tile_format
from tiles.mbtiles.pictures import MAX_TILES_READ
from tiles.mbtiles.tileset import GRIDS

_SAMPLES = 32
_BUNDLES_INSPECTED = 200
_NAMED = 5


@dataclass
class Contents:
    cache: Cache
    scheme: Scheme
    files: list[Path]
    """The tiles or bundles that are served."""
    places: Places
    """For each file; for a bundle, those of its corner."""
    warnings: list[str]
    indexes: dict[Path, Path]
    """The .bundlx of each V1 bundle."""
    coverage: Coverage
    count: int | None
    """Of tiles; None if not all bundles were read."""
    formats: list[str]
    tile_size: int
    box: Bounds
    """In the scheme's CRS."""

    @property
    def extent(self) -> Bounds:
        return systems.checked_extent(self.scheme.crs, self.box, self.cache.top.name)

    def each(self) -> Iterator[tuple[Path, int, int, int]]:
        for file, place in zip(self.files, self.places, strict=True):
            level, col, row = place.tolist()
            yield file, level, col, row


def look_into(cache: Cache, stated: Mapping[str, str], progress: Progress | None) -> Contents:
    """Without `progress` it is quick, and reads only the outermost of many bundles."""
    if cache.is_arcgis:
        conf = arcgis.read_conf(cache, stated)
        placement = placing.Placement(conf.scheme, cache.places, conf.bounds, [])
    else:
        placement = placing.place(cache, stated)
    scheme, _places, bounds, warnings = placement
    files, places = _usable(cache, placement)
    if cache.layout == Layout.COMPACT:
        indexes = _indexes(cache, files, conf.storage)
        coverage, count, samples = _scan(cache, files, places, indexes, progress)
    else:
        indexes, coverage, count = {}, coverage_of(places), len(files)
        samples = [(read_file(file), file) for file in spread(files, _SAMPLES)]
    formats, tile_size = _formats(cache, samples, warnings)
    if cache.is_arcgis and conf.format.upper() == "MIXED":
        formats = sorted({*formats, "png", "jpg"})
    box, coarsest = scheme.covered(coverage, bounds), scheme.coarsest_first(coverage)[0]
    if cache.is_arcgis and bounds and not bounds.intersection(box):
        message = _("The extent that %s states is not where its tiles lie. Check its place.")
        warnings.append(message % cache.top.name)
    if coverage[coarsest].size > MAX_TILES_READ:
        message = _("%s has no coarse levels, so a map that shows most of it will be blank.")
        warnings.append(message % cache.top.name)
    found = (indexes, coverage, count, formats, tile_size, box)
    return Contents(cache, scheme, files, places, warnings, *found)


def _names(cache: Cache, files: Sequence[Path]) -> str:
    names = ", ".join(str(file.relative_to(cache.folder)) for file in files[:_NAMED])
    return names + ", …" * (len(files) > _NAMED)


def _usable(cache: Cache, placement: placing.Placement) -> tuple[list[Path], Places]:
    """One file for each place of the scheme, in the order of the places."""
    scheme, places, _bounds, warnings = placement
    if cache.layout == Layout.COMPACT:
        # A bundle's corner may lie off the earth.
        held = np.isin(places[:, 0], list(scheme.spans))
        held &= (places[:, 1:] % bundles.SIDE == 0).all(axis=1)
    else:
        held = scheme.holds(places)
    if cache.layout == Layout.VECTORS:
        held &= places[:, 0] >= GRIDS[scheme.name].first_level
    if not held.any():
        message = _("The tiles in %s lie outside the grid. Choose the right grid.")
        raise DataError(message % cache.top.name)
    # Of a PNG and a JPEG in one place, the PNG is kept, since it can be clear.
    is_other = np.fromiter((file.name[-3:].lower() != "png" for file in cache.tiles), bool)
    order = np.lexsort((is_other, *places.T[::-1]))
    order = order[held[order]]
    is_first = np.append(True, np.diff(places[order], axis=0).any(axis=1))
    outside = _("%(count)d files lie outside the tiling scheme, and are left out: %(names)s")
    repeated = _("%(count)d files repeat the place of another, and are left out: %(names)s")
    for message, numbers in ((outside, np.flatnonzero(~held)), (repeated, order[~is_first])):
        if files := [cache.tiles[number] for number in numbers]:
            warnings.append(message % {"count": len(files), "names": _names(cache, files)})
    return [cache.tiles[number] for number in order[is_first]], places[order[is_first]]


def _indexes(cache: Cache, files: list[Path], storage: str) -> dict[Path, Path]:
    if storage.endswith("V2"):
        return {}
    beside = {str(each).lower(): each for each in cache.companions}
    found = {file: beside.get(str(file).lower()[:-1] + "x") for file in files}
    return {file: index for file, index in found.items() if index}


def _scan(
    cache: Cache,
    files: list[Path],
    corners: Places,
    indexes: dict[Path, Path],
    progress: Progress | None,
) -> tuple[Coverage, int | None, list[tuple[bytes, Path]]]:
    """Check the bundles, and find their outermost tiles, their number and some samples."""
    numbers = range(len(files)) if progress or len(files) <= _BUNDLES_INSPECTED else _rim(corners)
    sampled, outermost, count = set(spread(numbers, _SAMPLES)), [], 0
    samples: list[tuple[bytes, Path]] = []
    damaged = _lone_indexes(cache)
    for done, number in enumerate(numbers):
        file, (level, *corner) = files[number], corners[number].tolist()
        if progress:
            progress.advance(done / len(numbers), _("Checking %s") % file.name)
        try:
            with bundles.opened(file, indexes.get(file)) as bundle:
                if len(listed := bundle.listing()):
                    outermost += [
                        (level, *(corner + end)) for end in (listed.min(0), listed.max(0))
                    ]
                    count += len(listed)
                    if number in sampled or not samples:
                        picked = listed[[0, len(listed) // 2]].tolist()
                        samples += [(bundle.tile(*each), file) for each in picked]
        except (bundles.Damaged, OSError):
            damaged.append(file)
    if damaged:
        message = _(
            "%(count)d bundles are cut short, damaged, or lack their .bundle or .bundlx file: "
            "%(names)s. Copy them again, or remove them to publish the rest."
        )
        raise DataError(message % {"count": len(damaged), "names": _names(cache, damaged)})
    if len(numbers) < len(files) and not count:
        return _scan(cache, files, corners, indexes, Progress())
    coverage = coverage_of(np.array(outermost, np.int64).reshape(-1, 3))
    return coverage, count if len(numbers) == len(files) else None, samples


def _lone_indexes(cache: Cache) -> list[Path]:
    stems = {str(file).lower()[:-1] for file in cache.tiles}
    indexes = (each for each in cache.companions if each.suffix.lower() == ".bundlx")
    return [each for each in indexes if str(each).lower()[:-1] not in stems]


def _rim(corners: Places) -> Sequence[int]:
    limits = coverage_of(corners)
    return [
        number
        for number, (level, col, row) in enumerate(corners.tolist())
        if col in limits[level][::2] or row in limits[level][1::2]
    ]


def _formats(
    cache: Cache, samples: list[tuple[bytes, Path]], warnings: list[str]
) -> tuple[list[str], int]:
    """By content, since downloaders name every tile alike."""
    found, unreadable = [], []
    for content, file in samples:
        try:
            if content:
                found.append(tile_format(content, file))
        except DataError:
            unreadable.append(file)
    found = [each for each in found if (each[0] == "pbf") == (cache.layout == Layout.VECTORS)]
    if not found and any(content for content, _file in samples):
        message = _(
            "The tiles in %s are neither square PNG, JPEG or WebP, nor a folder of vector tiles. "
            "For heights (LERC) or ArcGIS vector tiles, publish the data they were cut from."
        )
        raise DataError(message % cache.top.name)
    if not found:
        raise DataError(_("%s holds no tiles.") % cache.top.name)
    if unreadable:
        message = _("Some tiles are damaged, and show nothing, such as in: %s")
        warnings.append(message % _names(cache, list(dict.fromkeys(unreadable))))
    sizes = [size for _name, size in found]
    return sorted({name for name, _size in found}), max(sorted(set(sizes)), key=sizes.count)

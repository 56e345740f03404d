"""Tile caches as a data kind, and their offerings."""

import math
from collections.abc import Iterator
from pathlib import Path

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog import options
from catalog.georeferencing.fields import shift_fields
from catalog.georeferencing.locating import Locator
from catalog.kinds import (
    DataKind,
    Extraction,
    Facts,
    Fields,
    Selection,
    register_kind,
    register_offering,
)
from catalog.measures import TILES, Measures
from catalog.models import Dataset, Layer
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey.claims import Claim, Pool
from realscene_core import archives
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.dictionaries import DOM, ENTITY, TDOM
from realscene_core.errors import BadRequest, DataError
from realscene_core.grids import BUILT_IN
from tiles.caches import arcgis, documents, store
from tiles.caches.clip import clip_cache, formats_of
from tiles.caches.contents import Contents, look_into
from tiles.caches.finding import Cache, Layout, find
from tiles.caches.store import CachedTiles
from tiles.mbtiles.clip import can_match, clip_tiles
from tiles.mbtiles.kind import MBTilesPictures, credits_in, data_type_of
from tiles.mbtiles.pictures import StoredPictures
from tiles.mbtiles.tileset import GRIDS
from tiles.vector.offerings import StoredTilesOffering


class CacheKind(DataKind):
    """Its `details["format"]` is png, jpg, webp or pbf."""

    key = "cache"
    formats = "XYZ/TMS (z/x/y), ArcGIS cache (_alllayers, .tpk, .tpkx)"
    data_types = (DOM, TDOM, ENTITY)
    priority = 15

    def recognise(self, source: Source, data_type: str) -> bool:
        return any(data_type in ("", _data_type(each, data_type)) for each in find(source.files))

    def claim(self, pool: Pool) -> Iterator[Claim]:
        for cache in find(pool.files):
            yield Claim(cache.files, _data_type(cache, pool.stated), named_after=[cache.top])

    def option_fields(self, dataset: Dataset) -> Fields:
        def choice(label: str, choices: dict[str, str]) -> forms.ChoiceField:
            listed = [("", gettext_lazy("Automatic")), *choices.items()]
            return forms.ChoiceField(label=label, required=False, choices=listed)

        rows = {"xyz": _("From the north (XYZ)"), "tms": _("From the south (TMS)")}
        return {
            "crs": options.CrsField(),
            **shift_fields(),
            "grid": choice(_("Grid"), {name: name for name in GRIDS}),
            "rows": choice(_("Rows are counted"), rows),
            "order": choice(_("Order of a tile's path"), {"zxy": "z/x/y", "zyx": "z/y/x"}),
        }

    def inspect(self, dataset: Dataset) -> Facts:
        cache, locator = _only_cache(dataset.source), Locator.of(dataset)
        stated = self._stated(dataset, locator)
        if cache.layout != Layout.PACKAGE:
            return _facts(look_into(cache, stated, None), locator)
        scheme, box, *_rest = arcgis.read_conf(cache, stated)
        box = box and scheme.on_earth(box)
        facts = Facts(f"ArcGIS {cache.folder.suffix.lower()}", DOM, systems.unbound(scheme.crs))
        facts.details["format"] = "png"
        return _located(facts, locator, scheme.crs, box, cache.folder.name) if box else facts

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        cache = _only_cache(dataset.source)
        name = cache.folder.stem if cache.layout == Layout.PACKAGE else cache.top.name
        if cache.layout == Layout.PACKAGE:
            cache = _unpacked(cache.folder, dataset, progress.part(0, 0.6))
            progress = progress.part(0.6, 1)
        locator = Locator.of(dataset)
        found = look_into(cache, self._stated(dataset, locator), progress.part(0, 0.3))
        facts = _facts(found, locator)
        keep = store.pack_vectors if cache.layout == Layout.VECTORS else store.keep_pictures
        facts.details |= keep(found, dataset, progress.part(0.3, 1))
        facts.details["name"] = name[:60].strip(".") or "tiles"
        return facts

    def _stated(self, dataset: Dataset, locator: Locator) -> dict[str, str]:
        fields = self.option_fields(dataset)
        stated = options.clean(fields, {name: dataset.options.get(name) for name in fields})
        return options.without_blanks(
            stated | {"crs": locator.stated and systems.resolve(locator.stated)}
        )

    def measures(self, dataset: Dataset) -> Measures:
        details = dataset.details
        return Measures(details.get("tile_count"), TILES, details.get("resolution"))

    def check_selection(self, dataset: Dataset, selection: Selection) -> bool:
        if dataset.details.get("georeference", {}).get("outward"):
            message = _("%s is a tile cache in a confidential system, and cannot be downloaded.")
            raise BadRequest(message % dataset.name)
        if dataset.details["format"] == "pbf":
            return can_match(selection)
        return can_match(selection, formats_of(CachedTiles(dataset)))

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        clip = clip_tiles if dataset.details["format"] == "pbf" else clip_cache
        return clip(dataset, selection, folder, progress)


def _data_type(cache: Cache, stated: str) -> str:
    return data_type_of("pbf" if cache.layout == Layout.VECTORS else "png", stated)


def _only_cache(source: Source) -> Cache:
    found = find(source.files)
    if not found:
        raise DataError(_("%s holds no tiles.") % source.paths[0].name)
    if len(found) > 1:
        message = _("There are several tile caches (%s). Publish each as a layer of its own.")
        raise DataError(message % ", ".join(each.top.name for each in found[:5]))
    (cache,) = found
    if cache.is_arcgis and cache.folder != cache.top and cache.folder in source.paths:
        cache.documents = arcgis.sidecars(cache.folder) | cache.documents
    return cache


def _unpacked(package: Path, dataset: Dataset, progress: Progress) -> Cache:
    folder = dataset.folder / "package" / package.name
    progress.log(_("Unpacking %s") % package.name)
    archives.extract(package, folder, progress.advance)
    cache = _only_cache(Source([folder]))
    if cache.layout == Layout.PACKAGE:
        raise DataError(_("%s holds no tiles.") % package.name)
    return cache


def _located(facts: Facts, locator: Locator, crs: str, box: Bounds, name: str) -> Facts:
    georeference, facts.extent = locator.place(crs, box, name)
    if georeference.outward and facts.details["format"] == "pbf":
        raise DataError(_("Vector tiles are served as they are, and cannot be shifted."))
    facts.crs, facts.details["georeference"] = georeference.public_crs, georeference.to_json()
    locator.complete(facts)
    for operation in facts.operations:
        operation["is_downloadable"] = False
    return facts


def _facts(found: Contents, locator: Locator) -> Facts:
    cache, scheme, levels = found.cache, found.scheme, sorted(found.coverage)
    # Only PNG can stand for a mixture, whose edges are clear.
    format_name = found.formats[0] if len(found.formats) == 1 else "png"
    layout = {
        Layout.EXPLODED: "ArcGIS exploded",
        Layout.COMPACT: "ArcGIS compact V1" if found.indexes else "ArcGIS compact V2",
    }.get(cache.layout, "TMS" if scheme.is_upward else "XYZ")
    own = _("Its own, from (%(x).10g, %(y).10g)") % {"x": scheme.x, "y": scheme.y}
    count = (_("Tiles"), found.count) if found.count else (_("Bundles"), len(found.files))
    facts = Facts(
        format=f"{layout} ({', '.join(found.formats)})",
        data_type=data_type_of(format_name),
        summary=[
            (_("Grid"), scheme.name or own),
            (_("Levels"), f"{levels[0]}–{levels[-1]}"),
            (count[0], str(count[1])),
        ],
        warnings=found.warnings,
        details={
            "format": format_name,
            "formats": found.formats,
            "tile_size": found.tile_size,
            "levels": levels,
            "tile_count": found.count or None,
            "resolution": None if format_name == "pbf" else _resolution(found),
            "credits": credits_in(documents.metadata(cache.documents)),
        },
    )
    return _located(facts, locator, scheme.crs, found.box, cache.top.name)


def _resolution(found: Contents) -> float:
    scheme = found.scheme
    metres = min(scheme.spans[level] for level in found.coverage) / found.tile_size
    if scheme.crs == systems.WEB_MERCATOR:
        metres *= math.cos(math.radians(found.extent.centre[1]))
    return metres * systems.metres_per_unit(scheme.crs)


class CacheSource(StoredPictures):
    fills_gaps = True

    def __init__(self, layer: Layer) -> None:
        tiles = CachedTiles(layer.dataset)
        super().__init__(layer, tiles)
        # XYZ clients take any tile for Web Mercator, so the default is never another grid.
        as_stored = (
            grid
            for grid in BUILT_IN
            if (grid.crs, grid.tile_size) == (systems.WEB_MERCATOR, tiles.tile_size)
            and any(tiles.shift_from(grid, level) for level in grid.levels)
        )
        self.default_grid = next(as_stored, self.default_grid)


class CachePictures(MBTilesPictures):
    kind = CacheKind.key

    def open(self, layer: Layer) -> CacheSource:
        return CacheSource(layer)


class CacheVectors(StoredTilesOffering):
    kind = CacheKind.key


def register() -> None:
    register_kind(CacheKind())
    CachePictures.register()
    register_offering(CacheVectors())

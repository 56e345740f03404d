"""Find the tile caches among files, in one pass over their names and a look at a few of them."""

import io
import os
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np
from PIL import Image

from realscene_core import text
from realscene_core.errors import DataError
from tiles.caches import documents
from tiles.caches.scheme import Places, coverage_of
from tiles.mbtiles.kind import tile_format

T = TypeVar("T")

MAX_TILE_BYTES = 16 << 20
_LAST_LEVEL = 24
_SAMPLES = 8
_SIDES = (128, 256, 512, 1024)
# Textures beside a model are numbered from 0. A map of anything smaller than a country is not.
_LOW_LEVELS = 6

_ANY_CASE = re.IGNORECASE | re.ASCII
_NUMBERED = re.compile(r"[lz]?(\d{1,2})/(\d{1,8})/(\d{1,8})(\..+)", _ANY_CASE)
_EXPLODED = re.compile(r"L(\d\d)/R([\da-f]{8})/C([\da-f]{8})(\..+)", _ANY_CASE)
# C is a hexadecimal digit too, so the usual spelling is tried first.
_BUNDLE = r"L(\d\d)/R([\da-f]{4,8})C([\da-f]{4,8})(\.bundl.+)"
_BUNDLES = (re.compile(_BUNDLE, re.ASCII), re.compile(_BUNDLE, _ANY_CASE))

_PICTURES = (".png", ".jpg", ".jpeg", ".webp")
_VECTORS = (".pbf", ".mvt", ".vector.pbf")
_PACKAGES = (".tpk", ".tpkx")
_COMPANIONS = (".kml", ".kmz", ".aux.xml")
_WORLD_FILES = (".jgw", ".pgw", ".jpw", ".jpgw", ".jpegw", ".pngw", ".wpw", ".webpw", ".wld")
_MODELS = (".obj", ".mtl", ".gltf", ".glb", ".b3dm", ".osgb", ".dae", ".fbx", ".3ds", ".s3mb")
_DOCUMENTS = (".xml", ".json", ".html", ".htm", ".cdi", ".kml", ".mapml", ".properties")
_ARCGIS_DOCUMENTS = ("conf.xml", "conf.cdi", "conf.properties", "root.json", "iteminfo.json")


class Layout(StrEnum):
    PICTURES = "pictures"
    VECTORS = "vectors"
    EXPLODED = "exploded"
    COMPACT = "compact"
    PACKAGE = "package"


@dataclass(eq=False)
class Cache:
    layout: Layout
    folder: Path
    """That which holds the levels; for a package, its file."""
    tiles: list[Path] = field(default_factory=list)
    """Tiles, or bundles of them."""
    numbers: "array[int]" = field(default_factory=lambda: array("q"))
    documents: dict[str, Path] = field(default_factory=dict)
    """By their names in lower case."""
    companions: list[Path] = field(default_factory=list)

    @property
    def is_arcgis(self) -> bool:
        return self.layout not in (Layout.PICTURES, Layout.VECTORS)

    @property
    def top(self) -> Path:
        is_inner = self.is_arcgis and self.folder.name.lower() in ("_alllayers", "tile")
        return self.folder.parent if is_inner else self.folder

    @property
    def places(self) -> Places:
        """For each of `tiles`. A plain folder's last two numbers are in the order of its path."""
        return np.frombuffer(self.numbers, np.int64).reshape(-1, 3)

    @property
    def files(self) -> list[Path]:
        return [*self.tiles, *self.documents.values(), *self.companions]


class _Listing:
    """Files sorted by what their names suggest. Folders are keyed by their text, for speed."""

    def __init__(self, files: Iterable[Path]) -> None:
        self.caches: dict[tuple[str, Layout], Cache] = {}
        self.documents: dict[str, dict[str, Path]] = defaultdict(dict)
        self.companions: dict[str, list[Path]] = defaultdict(list)
        self.status: dict[str, list[Path]] = defaultdict(list)
        self.with_models: set[str] = set()
        self.with_sheets: set[str] = set()
        for file in files:
            self._add(file)

    def _add(self, file: Path) -> None:
        path = str(file)
        top = path.rsplit("/", 3)[0]
        if found := _NUMBERED.fullmatch(path, len(top) + 1):
            level, first, second, suffix = found.groups()
            if int(level) <= _LAST_LEVEL:
                self._add_numbered(file, top, suffix.lower(), (int(level), int(first), int(second)))
                return
        elif found := _EXPLODED.fullmatch(path, len(top) + 1):
            self._add_arcgis(file, top, Layout.EXPLODED, found, (*_PICTURES, ".lerc"))
            return
        top, (folder, _slash, name) = path.rsplit("/", 2)[0], path.rpartition("/")
        name = name.lower()
        if ".bundl" in name:
            matches = (pattern.fullmatch(path, len(top) + 1) for pattern in _BUNDLES)
            if found := next(filter(None, matches), None):
                self._add_arcgis(file, top, Layout.COMPACT, found, (".bundle",))
        elif name.endswith(_PACKAGES):
            self.caches[path, Layout.PACKAGE] = Cache(Layout.PACKAGE, file, [file])
        elif folder[-11:].lower() == "/status.gdb":
            self.status[top].append(file)
        elif name.endswith(_DOCUMENTS):
            self.documents[folder][name] = file
        elif name.endswith(_MODELS):
            self.with_models.add(folder)

    def _add_numbered(self, file: Path, top: str, suffix: str, place: Sequence[int]) -> None:
        if suffix in _PICTURES or suffix in _VECTORS:
            layout = Layout.PICTURES if suffix in _PICTURES else Layout.VECTORS
            self._add_tile(file, top, layout, place)
        elif suffix.endswith(_COMPANIONS):
            self.companions[top].append(file)
        elif suffix.endswith((*_WORLD_FILES, *_MODELS, ".terrain")):
            self.with_sheets.add(top)

    def _add_arcgis(
        self, file: Path, top: str, layout: Layout, found: re.Match[str], suffixes: Sequence[str]
    ) -> None:
        level, row, col, suffix = found.groups()
        if suffix.lower() in suffixes:
            self._add_tile(file, top, layout, (int(level), int(col, 16), int(row, 16)))
        else:
            self.companions[top].append(file)

    def _add_tile(self, file: Path, top: str, layout: Layout, place: Sequence[int]) -> None:
        if (cache := self.caches.get((top, layout))) is None:
            cache = self.caches[top, layout] = Cache(layout, Path(top or "/"))
        cache.tiles.append(file)
        cache.numbers.extend(place)


def find(files: Iterable[Path]) -> list[Cache]:
    listing, found = _Listing(files), []
    for (folder, _layout), cache in listing.caches.items():
        cache.companions = list(listing.companions.get(folder, ()))
        beside = listing.documents.get(folder, {})
        if cache.layout == Layout.PACKAGE:
            found.append(cache)
        elif cache.is_arcgis:
            near = listing.documents.get(str(cache.folder.parent), {}) | beside
            cache.documents = {name: near[name] for name in _ARCGIS_DOCUMENTS if name in near}
            # ArcGIS Server's record of its progress, which would pass for data.
            cache.companions += listing.status.get(str(cache.top), ())
            found.append(cache)
        elif folder not in listing.with_sheets and "layer.json" not in beside:
            cache.documents = documents.of_tiles(beside, has_kml=bool(cache.companions))
            has_model = not listing.with_models.isdisjoint((folder, str(cache.folder.parent)))
            if _is_map(cache, has_model):
                found.append(cache)
    return found


def _is_map(cache: Cache, has_model: bool) -> bool:
    """Sheets, photos, textures and heights are kept in numbered folders too."""
    if documents.metadata(cache.documents).get("encoding") in ("mapbox", "terrarium"):
        return False
    if not cache.documents and not _is_numbered_as_map(cache.places, has_model):
        return False
    if cache.layout == Layout.VECTORS:
        return bool(cache.documents) or any(map(_is_vector_tile, spread(cache.tiles, _SAMPLES)))
    shapes = list(filter(None, map(_shape, spread(cache.tiles, _SAMPLES))))
    if any(mode.startswith(("I", "F")) for mode, _size in shapes):
        return False
    if cache.documents:
        return True
    # gdal2tiles leaves such files too, but names no coordinate system in them.
    notes = [each for each in cache.companions if each.name.lower().endswith(".aux.xml")]
    if any(b"<SRS" in note and b"<Geo" in note for note in map(read_file, spread(notes, _SAMPLES))):
        return False
    sizes = [size for _mode, size in shapes]
    return any(2 * sizes.count((side, side)) > len(sizes) for side in _SIDES)


def _is_numbered_as_map(places: Places, has_model: bool) -> bool:
    places = places[places[:, 1:].max(axis=1) < 2 << places[:, 0]]
    if not len(places):
        return False
    coverage = coverage_of(places)
    finest = max(coverage)
    # Small numbers at a fine level, such as a month and a day, would lie at a pole.
    is_in_corner = max(coverage[finest]) < (1 << finest) // 16
    if is_in_corner or (has_model and finest < _LOW_LEVELS):
        return False
    nested = [
        all(
            coverage[fine][axis] >> (fine - coarse) <= coverage[coarse][axis + 2]
            and coverage[fine][axis + 2] >> (fine - coarse) >= coverage[coarse][axis]
            for axis in (0, 1)
        )
        for coarse, fine in pairwise(sorted(coverage))
    ]
    return 2 * sum(nested) >= len(nested)


def _shape(file: Path) -> tuple[str, tuple[int, int]] | None:
    try:
        head = io.BytesIO(read_file(file, 1 << 20))
        with Image.open(head, formats=("PNG", "JPEG", "WEBP")) as picture:
            return picture.mode, picture.size
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return None


def _is_vector_tile(file: Path) -> bool:
    try:
        content = text.gunzip(read_file(file), 4 * MAX_TILE_BYTES)
        return bool(content) and tile_format(content, file)[0] == "pbf"
    except DataError:
        return False


def read_file(file: Path | bytes, limit: int = MAX_TILE_BYTES) -> bytes:
    """Nothing for a file that is gone or cannot be read."""
    try:
        with open(file, "rb", buffering=0) as opened:
            return opened.read(min(os.fstat(opened.fileno()).st_size, limit))
    except OSError:
        return b""


def spread(items: Sequence[T], count: int) -> Sequence[T]:
    """At most so many, from all over."""
    return items[:: max(-(-len(items) // count), 1)]

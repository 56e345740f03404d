"""Serve vector MBTiles: as stored where a request matches them, else cut again."""

import math
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from catalog.calls import Call
from catalog.models import Dataset, Layer
from entities.census import implied_parent
from realscene_core import crs, lanes, text
from realscene_core.crs import Bounds
from realscene_core.grids import Grid, Tile
from realscene_core.once import cached_property
from tiles.mbtiles.tileset import Tileset
from tiles.sources import Variant
from tiles.vector import cutting, decoding, mvt, paths
from tiles.vector.decoding import Feature
from tiles.vector.sources import Filter, VectorSource, compressed

MAX_TILES_READ = 16
MAX_TILES_SEARCHED, MAX_BYTES_SEARCHED = 2000, 2 << 20
_MATCHED = {"entityName", "name", "classID", "className"}


def listed_layers(dataset: Dataset) -> list[dict[str, Any]]:
    """What publishing found; nothing before that."""
    return list(dataset.products.get("WVTS", {}).get("vector_layers", []))


class StoredTiles(VectorSource):
    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        self.tileset = Tileset(layer.dataset)
        self.class_id: str = layer.dataset.options.get("class_id", "")

    def _offset(self, grid: Grid) -> int:
        """What to add to a level of the file for the grid's level with tiles of the same size."""
        theirs, ours = (g.span(0) * crs.metres_per_unit(g.crs) for g in (grid, self.tileset.grid))
        return round(math.log2(theirs / ours))

    def levels(self, grid: Grid) -> range:
        own, offset = self.tileset.levels, self._offset(grid)
        first, last = np.clip((own[0] + offset, own[-1] + offset), grid.levels[0], grid.levels[-1])
        return range(int(first), int(last) + 1)

    def holds(self, class_ids: tuple[str, ...]) -> bool:
        return _is_in_classes(self.class_id, class_ids)

    def held(self) -> dict[str, str]:
        return {self.class_id: ""} if self.class_id else {}

    def extent_of(self, variant: Variant) -> Bounds | None:
        """From the finest level, since others may leave features out. A large file's is its own."""
        wanted = self._left_to_filter(variant.detail)
        if not any(wanted) or self._finest_features is None:
            return self.extent
        boxes = [each.shape for name, each in self._finest_features if _matches(name, each, wanted)]
        box = reduce(Bounds.union, boxes) if boxes else None
        return box and crs.transform_bounds(self.tileset.grid.crs, crs.CGCS2000, box)

    @cached_property
    def _finest_features(self) -> list[tuple[str, Feature]] | None:
        """Each with the name of its layer, its bounds for a shape, and what `_matches` reads."""
        tileset, level = self.tileset, self.tileset.levels[-1]
        query = "SELECT tile_column, tile_row, length(tile_data) FROM tiles WHERE zoom_level = ?"
        listed = tileset.file.look_up(query + " LIMIT ?", level, MAX_TILES_SEARCHED + 1)
        size = sum(length or 0 for _col, _row, length in listed)
        if len(listed) > MAX_TILES_SEARCHED or size > MAX_BYTES_SEARCHED:
            return None
        found = []
        for col, stored_row, _length in listed:
            lanes.check_time()
            tile = Tile(tileset.grid, level, col, tileset.stored_row(level, stored_row))
            content = tileset.read(level, col, tile.row) or b""
            for name, features in decoding.features_of(content, tile).items():
                for each in filter(lambda each: each.shape, features):
                    kept = {key: each.properties[key] for key in _MATCHED & each.properties.keys()}
                    found.append((name, Feature(Bounds(*each.shape.bounds), kept, each.id)))
        return found

    def styled_codes(self, vector_layer: str) -> list[str]:
        return [vector_layer]

    def vector_layers(self, variant: Variant) -> list[dict[str, Any]]:
        return listed_layers(self.layer.dataset)

    def tilejson(self, call: Call, variant: Variant) -> dict[str, Any]:
        members = super().tilejson(call, variant)
        if attribution := self.layer.dataset.products["WVTS"].get("attribution"):
            members["attribution"] = attribution
        return members

    def _left_to_filter(self, wanted: Filter) -> Filter:
        return wanted._replace(class_ids=()) if self.holds(wanted.class_ids) else wanted

    def stored(self, tile: Tile, variant: Variant, format_name: str) -> bytes | None:
        level = self.tileset.level_of(tile)
        if level not in self.tileset.levels or any(self._left_to_filter(variant.detail)):
            return None
        content = self.tileset.read(level, tile.col, tile.row) or b""
        return content if content.startswith(text.GZIP_MAGIC) else compressed(content)

    def render(self, tile: Tile, variant: Variant, format_name: str) -> bytes:
        wanted, originals = self._left_to_filter(variant.detail), self._originals(tile)
        layers: dict[str, list[Feature]] = {}
        for original in originals:
            content = self.tileset.read(original.level, original.col, original.row) or b""
            for name, found in decoding.features_of(content, original).items():
                found = [each for each in found if _matches(name, each, wanted)]
                if len(originals) > 1:
                    _drop_buffer(found, original)
                layers.setdefault(name, []).extend(found)
        parts = (self._encode(name, found, tile) for name, found in layers.items() if found)
        return compressed(b"".join(parts))

    def _originals(self, tile: Tile) -> list[Tile]:
        """The file's tiles under this one, from the nearest level where they are few enough."""
        grid, levels = self.tileset.grid, self.tileset.levels
        seen = crs.transform_bounds(tile.grid.crs, grid.crs, tile.bounds, steps=9)
        footprint = self.footprint(grid)
        shared = seen and footprint and seen.intersection(footprint)
        if shared is None:
            return []
        finest = max(tile.level - self._offset(tile.grid), levels[0])
        for level in (each for each in reversed(levels) if each <= finest):
            under = grid.tiles_in(shared, level)
            if under.size <= MAX_TILES_READ:
                columns = range(under.min_col, under.max_col + 1)
                rows = range(under.min_row, under.max_row + 1)
                return [Tile(grid, level, col, row) for col, row in product(columns, rows)]
        return []

    def _encode(self, name: str, features: list[Feature], tile: Tile) -> bytes:
        view, source = cutting.view_of(tile), self.tileset.grid.crs
        wkb = paths.to_blobs(np.array([each.shape for each in features], object))
        pieces = cutting.cut(wkb, view, source)
        keys = dict.fromkeys(key for each in features for key in each.properties)
        columns = {key: [each.properties.get(key) for each in features] for key in keys}
        ids = np.array([each.id for each in features], np.uint64).view(np.int64)
        return mvt.encode_layer(name, pieces, columns, ids if ids.any() else None)


def _matches(layer_name: str, feature: Feature, wanted: Filter) -> bool:
    properties, sought = feature.properties, wanted.name.casefold()
    name = str(properties.get("entityName", properties.get("name", "")))
    class_name = str(properties.get("className", layer_name))
    return (sought in name.casefold() or sought == class_name.casefold()) and (
        not wanted.class_ids or _is_in_classes(str(properties.get("classID")), wanted.class_ids)
    )


def _is_in_classes(code: str, class_ids: tuple[str, ...]) -> bool:
    while code and code not in class_ids:
        code = implied_parent(code)
    return bool(code)


def _drop_buffer(features: list[Feature], tile: Tile) -> None:
    """What a tile holds beyond its edges, its neighbours hold too."""
    shapes = paths.clipped(np.array([each.shape for each in features], object), tile.bounds)
    for feature, shape in zip(features, shapes, strict=True):
        feature.shape = shape

"""Entities as vector tiles, made when they are asked for."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from catalog.models import Layer
from entities import features
from entities.features import Batch
from entities.schema import BOOLEAN, NUMBERS, Schema
from realscene_core.crs import Bounds
from realscene_core.grids import Grid, Tile, View
from realscene_core.once import cached_property
from tiles.sources import Variant
from tiles.vector import cutting, mvt, paths, reading
from tiles.vector.reading import Reading
from tiles.vector.sources import VectorSource, compressed

MAX_TILE_KB = 1024
BYTES_PER_ENTITY = 100
"""A tile is thinned before it is even tried if this much for each entity would not fit."""
NO_ATTRIBUTES = "-"

# The pixel of the last advertised level on the ground. A tile's unit is a sixteenth of it.
_FINEST_METRES = 0.6
_OWN_FIELDS = {"entityID": "String", "entityName": "String", "classID": "String"}
_THINNED = "thinned"
_JSON_TYPES = {BOOLEAN: "Boolean", **dict.fromkeys(NUMBERS, "Number")}
_MAX_TOLERANCE = 16
# The bits of an entity's id that are unique in its dataset.
_SERIAL = 2**32 - 1


class EntityTiles(VectorSource):
    """A tile has one layer, with the name of ours."""

    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        self.schema = Schema(layer.dataset)
        chosen = layer.style.get("attributes")
        self.fields = {
            name: _JSON_TYPES.get(kind, "String")
            for name, kind in features.fields(layer.dataset).items()
            if (not chosen or name in chosen) and name not in (*_OWN_FIELDS, _THINNED)
        }
        self.max_bytes: int = layer.style.get("max_tile_kb", MAX_TILE_KB) * 1024

    def levels(self, grid: Grid) -> range:
        return range(grid.first_level, grid.level_for_ground(_FINEST_METRES, 0) + 1)

    def holds(self, class_ids: tuple[str, ...]) -> bool:
        return not self._classes_and_parents.isdisjoint(class_ids)

    @cached_property
    def _classes_and_parents(self) -> set[str]:
        found: set[str] = set()
        for code in self.held():
            while code in self.schema.classes and code not in found:
                found.add(code)
                code = self.schema.classes[code].parent
        return found

    def held(self) -> dict[str, str]:
        return reading.class_names(self.layer.dataset)

    def contents(self, variant: Variant) -> tuple[Bounds, int]:
        return reading.extent_of(self.schema, variant.detail.class_ids) or self.extent, 1

    def extent_of(self, variant: Variant) -> Bounds | None:
        return features.extent_of(self.layer.dataset, **variant.detail._asdict())

    def styled_codes(self, vector_layer: str) -> list[str]:
        return list(self.held())

    def vector_layers(self, variant: Variant) -> list[dict[str, Any]]:
        fields = {**_OWN_FIELDS, **self.fields, _THINNED: "Boolean"}
        return [{"id": self.layer.name, "description": self.layer.label, "fields": fields}]

    def render(self, tile: Tile, variant: Variant, format_name: str) -> bytes:
        view = cutting.view_of(tile)
        ground = paths.ground_of(view, cutting.BUFFER)
        if ground is None:
            return b""
        entities = Reading(self.layer.dataset, ground, variant.detail, bool(self.fields))
        attempts = self._attempts(entities, view)
        return compressed(next(each for each in attempts if len(each) <= self.max_bytes))

    def _attempts(self, entities: Reading, view: View) -> Iterator[bytes]:
        """Ever smaller tiles: simpler while vertices take most of the room, and then thinner."""
        tolerance = cutting.TOLERANCE
        for batch, spacing in entities.ever_thinner(self.max_bytes // BYTES_PER_ENTITY):
            wkb = paths.projectable(batch.wkb, view, entities.ground)
            columns, ids = self._columns(batch, spacing > 0), np.array(batch.ids, int) & _SERIAL
            while True:
                pieces = cutting.cut(wkb, view, tolerance=tolerance)
                content = mvt.encode_layer(self.layer.name, pieces, columns, ids)
                yield content
                if tolerance >= _MAX_TOLERANCE or 6 * len(pieces.xy) < len(content):
                    break
                tolerance *= 2

    def _columns(self, batch: Batch, thinned: bool) -> mvt.Columns:
        return {
            "entityID": batch.codes,
            "entityName": batch.names,
            "classID": batch.class_codes,
            **{name: [row.get(name) for row in batch.attributes] for name in self.fields},
            **({_THINNED: [True] * len(batch)} if thinned else {}),
        }

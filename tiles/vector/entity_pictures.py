"""Entities as pictures, for WMTS and WMS."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from PIL import Image

from catalog.models import Layer
from entities.features import Batch
from entities.schema import Schema
from realscene_core import antimeridian, crs
from realscene_core.grids import Grid, View
from realscene_core.params import Params
from tiles.sources import PictureSource, Variant
from tiles.vector import labels, painting, paths, reading
from tiles.vector.reading import Reading
from tiles.vector.sources import FILTER_PARAMETERS, Filter
from tiles.vector.symbols import LABEL_SIZE, symbol_for

MAX_DRAWN = 20_000
"""Entities in 256 by 256 pixels; with more, they are thinned."""
MAX_DRAWN_AT_ONCE = 80_000
MAX_IDENTIFIED = 100
CLICK_PIXELS = 3

_FINEST_METRES = 0.15
_LARGEST_SPECK = 4
# Entities nearer to each other than this many pixels compete for one label.
_LABEL_SPACING = 32
_MAX_LABELS = 20_000


class EntityPictures(PictureSource):
    variant_parameters = ("style", *FILTER_PARAMETERS)

    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        self.class_names = reading.class_names(layer.dataset)
        symbols = {code: symbol_for(code, layer.style) for code in self.class_names}
        self.drawn = {code: symbol for code, symbol in symbols.items() if symbol.visible}
        self.symbols = list(dict.fromkeys(self.drawn.values()))
        self.choices = {code: self.symbols.index(each) for code, each in self.drawn.items()}
        self.reach = max((each.size / 2 + each.width for each in self.symbols), default=0) + 1
        self.label_size = layer.style.get("labels") and layer.style.get("label_size", LABEL_SIZE)
        self.margin = (self.reach + labels.MAX_EMS * (self.label_size or 0)) / 256

    def levels(self, grid: Grid) -> range:
        return range(grid.first_level, grid.level_for_ground(_FINEST_METRES, 0) + 1)

    def variant(self, params: Params) -> Variant:
        wanted = Filter.requested(params)
        return replace(super().variant(params), key=wanted.key, detail=wanted)

    def contents(self, variant: Variant) -> tuple[crs.Bounds, int]:
        schema = Schema(self.layer.dataset)
        return reading.extent_of(schema, variant.detail.class_ids) or self.extent, 1

    @property
    def longitudes(self) -> crs.Bounds:
        return antimeridian.unbroken(self.extent)

    def draw(self, view: View, variant: Variant) -> Image.Image | None:
        canvas = Image.new("RGBA", (view.width, view.height))
        self._paint(canvas, view, variant)
        if self.label_size:
            self._label(canvas, view, variant)
        return canvas if canvas.getbbox() else None

    def _paint(self, canvas: Image.Image, view: View, variant: Variant) -> None:
        entities = self._around(view, self.reach, variant)
        if entities is None:
            return
        most = min(MAX_DRAWN * max(view.width * view.height >> 16, 1), MAX_DRAWN_AT_ONCE)
        batch, spacing = next(entities.ever_thinner(most))
        flat = paths.parse(paths.projectable(batch.wkb, view, entities.ground))
        choices = np.array([self.choices.get(code, -1) for code in batch.class_codes], int)
        flat = flat.take(choices[flat.owners] >= 0)
        if len(flat):
            flat = replace(flat, xy=paths.to_pixels(flat.xy, view))
            # One that stands for others fills their cell.
            speck = min(max(spacing / _pixel_degrees(view), 1), _LARGEST_SPECK)
            painting.paint(canvas, flat, self.symbols, choices, speck)

    def _around(
        self, view: View, margin: float, variant: Variant, attributes: bool = False
    ) -> Reading | None:
        ground = paths.ground_of(view, margin)
        return Reading(self.layer.dataset, ground, variant.detail, attributes) if ground else None

    def _label(self, canvas: Image.Image, view: View, variant: Variant) -> None:
        drop = self.reach + self.label_size * 0.7
        entities = self._around(view, labels.reach(self.label_size, drop), variant)
        if entities is None:
            return
        pixel = _pixel_degrees(view)
        # A filter may leave none of those that stand for their cells, so what it finds all count.
        spacing = 0 if variant.detail.name else reading.cell_side(1.1 * _LABEL_SPACING * pixel)
        batch = entities.read(spacing, _MAX_LABELS)
        if not len(batch):
            return
        drawn = [code in self.drawn for code in batch.class_codes]
        shapes = np.where(drawn, batch.geometries, np.array(None))
        corners = shapely.bounds(shapes)
        is_point = shapely.get_dimensions(shapes) == 0
        spans = np.where(is_point, 0, np.hypot(*(corners[:, 2:] - corners[:, :2]).T) / pixel)
        places = paths.to_pixels(labels.anchors(shapes), view)
        places[is_point, 1] += drop
        labels.write(canvas, batch.names, places, spans, self.label_size)

    def identify(self, view: View, column: int, row: int, variant: Variant) -> list[dict[str, Any]]:
        west, north = view.position(column, row)
        east, south = view.position(column + 1, row + 1)
        pixel = View(view.crs, crs.Bounds(west, south, east, north), 1, 1)
        entities = self._around(pixel, self.reach + CLICK_PIXELS, variant, attributes=True)
        if entities is None:
            return []
        batch, _spacing = next(entities.ever_thinner(20 * MAX_IDENTIFIED))
        shapes = shapely.from_wkb(paths.projectable(batch.wkb, pixel, entities.ground))
        shapes = shapely.transform(shapes, lambda xy: paths.to_pixels(xy, pixel))
        distances = shapely.distance(shapes, shapely.Point(0.5, 0.5))
        dimensions, areas = shapely.get_dimensions(shapes), shapely.area(shapes)
        hits = [
            (dimensions[i], distances[i], -self.choices[code], areas[i], i)
            for i, code in enumerate(batch.class_codes)
            if code in self.drawn and distances[i] <= self._tolerance(code, dimensions[i])
        ]
        rows = {batch.ids[i]: i for *_order, i in sorted(hits)[:MAX_IDENTIFIED]}
        return [self._feature(batch, i) for i in rows.values()]

    def _tolerance(self, code: str, dimension: int) -> float:
        """How near a click must be, in pixels. A polygon is hit only where it is painted."""
        symbol = self.drawn[code]
        if dimension == 0:
            return max(symbol.size / 2 + symbol.width, CLICK_PIXELS)
        return max(symbol.width / 2, CLICK_PIXELS) if dimension == 1 else symbol.width / 2 + 0.5

    def _feature(self, batch: Batch, index: int) -> dict[str, Any]:
        identity = {
            "entityID": batch.codes[index],
            "entityName": batch.names[index],
            "classID": batch.class_codes[index],
            "className": self.class_names[batch.class_codes[index]],
        }
        return {
            "type": "Feature",
            "id": batch.codes[index],
            "geometry": shapely.geometry.mapping(batch.geometries[index]),
            "properties": identity | batch.attributes[index] | identity,
        }


def _pixel_degrees(view: View) -> float:
    units = (view.bounds.east - view.bounds.west) / view.width
    return units * crs.metres_per_unit(view.crs) / crs.METRES_PER_DEGREE

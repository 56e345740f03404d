"""Grid contour lines and spot heights, by way of their triangulation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from catalog.models import Dataset
from catalog.progress import Progress
from entities import features
from realscene_core import antimeridian
from realscene_core.crs import CGCS2000, METRES_PER_DEGREE, Floats
from realscene_core.errors import DataError
from terrain.elevation.sheets import COMMON_VOID, HIGHEST, LOWEST
from terrain.gridding.frame import Frame, area_of
from terrain.gridding.tin import Tin, thinned
from tiles.raster.scenes import Scene

# BSGC and GC abbreviate 标示高程 and 高程.
_USUAL_NAMES = ("elev", "elevation", "contour", "bsgc", "gc", "高程", "高程值", "标高", "海拔", "z")
_CELLS_TO_A_SPACING = 4
_LONGEST_SEGMENT = 3
"""In cells. Closely spaced vertices keep triangles from crossing a contour."""

Shapes = NDArray[np.object_]


@dataclass(frozen=True)
class HeightSource:
    """The points and lines of a dataset that have a height."""

    dataset: Dataset
    fields: list[str]
    """The first that an entity has gives its height. Without one, its own Z does."""
    classes: list[str]
    """The beginnings of the class codes to use; none for all."""

    def batches(self) -> Iterator[Shapes]:
        """Single points and lines, with the height as Z."""
        for batch in features.stream(self.dataset):
            wanted = [code.startswith(tuple(self.classes or [""])) for code in batch.class_codes]
            shapes, owners = shapely.get_parts(batch.geometries[wanted], return_index=True)
            stated = np.array([self._stated(each) for each in batch.attributes])[wanted][owners]
            is_stated = ~np.isnan(stated)
            shapes[is_stated] = shapely.force_3d(
                shapely.force_2d(shapes[is_stated]), stated[is_stated]
            )
            points, holders = shapely.get_coordinates(shapes, include_z=True, return_index=True)
            heights = points[:, 2]
            bad = np.bincount(holders, ~((heights > LOWEST) & (heights < HIGHEST)), len(shapes))
            # Drawings give a Z of 0 to whatever has no height.
            raised = np.bincount(holders, heights != 0, len(shapes))
            usable = (shapely.get_dimensions(shapes) < 2) & (bad == 0) & (is_stated | (raised > 0))
            if len(found := shapes[usable & ~shapely.is_empty(shapes)]):
                yield found

    def _stated(self, attributes: dict[str, Any]) -> float:
        for name in self.fields:
            try:
                height = float(attributes[name])
            except (KeyError, TypeError, ValueError):
                continue
            if LOWEST < height < HIGHEST and height != COMMON_VOID:
                return height
        return math.nan


def usual_fields(dataset: Dataset) -> list[str]:
    names = {name.lower(): name for name in features.fields(dataset)}
    found = [names[name] for name in _USUAL_NAMES if name in names]
    if found or dataset.details.get("has_z"):
        return found
    return [name] if (name := features.height_field(dataset)) else []


def grid_heights(
    source: HeightSource, cell: float | None, folder: Path, progress: Progress
) -> Scene:
    progress.advance(0, _("Reading %s") % source.dataset.name)
    frame = _frame(source, cell, progress.part(0, 0.1))
    spots, lines = [], []
    for shapes in source.batches():
        progress.advance(0.15)
        placed = shapely.transform(shapes, lambda points: _placed(frame, points), include_z=True)
        is_spot = shapely.get_dimensions(placed) == 0
        dense = shapely.segmentize(placed[~is_spot], _LONGEST_SEGMENT)
        spots.append(shapely.get_coordinates(placed[is_spot], include_z=True))
        lines.append(thinned(shapely.get_coordinates(dense, include_z=True), 1))
    tin = Tin(thinned(np.vstack([*spots, *lines]), 1))
    return frame.write(folder, source.dataset.name, tin.heights, progress.part(0.2, 1))


def _placed(frame: Frame, points: Floats) -> Floats:
    return np.column_stack([*frame.position(CGCS2000, points[:, 0], points[:, 1]), points[:, 2]])


def _frame(source: HeightSource, cell: float | None, progress: Progress) -> Frame:
    boxes, length, count = [], 0.0, 0
    for shapes in source.batches():
        progress.advance(0.5)
        boxes.append(antimeridian.union(shapely.bounds(shapes)))
        length += float(shapely.length(shapes).sum()) * METRES_PER_DEGREE
        count += len(shapes)
    if not boxes:
        message = _(
            "No point or line has a height. Choose the attribute that holds heights "
            "(--option elevation_field=NAME), and check the classes."
        )
        raise DataError(message)
    bounds = antimeridian.union(boxes)
    area = area_of(CGCS2000, bounds)
    spacing = min(math.sqrt(area / count), area / length if length else math.inf)
    return Frame.around(CGCS2000, bounds, cell, spacing / _CELLS_TO_A_SPACING)

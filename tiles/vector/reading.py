"""Read the entities that a view shows, thinned evenly where there are too many."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from catalog.models import Dataset
from entities import features
from entities.features import Batch
from entities.schema import Schema
from realscene_core import antimeridian
from realscene_core.crs import WORLD, Bounds
from tiles.vector.sources import Filter

# No entity is more prominent than this, in degrees.
_WHOLE_EARTH = 360


@dataclass(frozen=True)
class Reading:
    """Thinning to a spacing keeps whatever is larger, and one entity of a class in each such cell.

    Cells are those of one worldwide quadtree, so neighbouring tiles agree on what they keep.
    """

    dataset: Dataset
    ground: Bounds
    wanted: Filter
    attributes: bool = False

    def ever_thinner(self, most: int) -> Iterator[tuple[Batch, float]]:
        """Batches of at most `most` entities, down to none, each with its spacing: 0 for all."""
        # Counting first is a waste where all are likely to fit.
        if self._expected() <= most or self._fits(0, most):
            batch = self.read(0, most + 1)
            if len(set(batch.ids)) <= most:
                yield batch, 0
        west, south, east, north = self.ground
        spacing = cell_side(math.sqrt(_area(self.ground) / most) / 2)
        while spacing < min(2 * max(east - west, north - south), _WHOLE_EARTH):
            if self._fits(spacing, most):
                yield self.read(spacing), spacing
            spacing *= 2
        # What is left lies heaped on one place.
        for halvings in range(most.bit_length() + 1):
            yield self.read(0, most >> halvings), spacing

    def read(self, spacing: float, limit: int | None = None) -> Batch:
        choice = self._choice(spacing, limit)
        return features.in_box(self.dataset, self.ground, attributes=self.attributes, **choice)

    def _expected(self) -> float:
        """How many there would be if they were spread evenly."""
        whole = max(_area(self.dataset.extent or WORLD), 1e-12)
        return float(self.dataset.details["count"] * min(_area(self.ground) / whole, 1))

    def _fits(self, spacing: float, most: int) -> bool:
        choice = self._choice(spacing, most + 1)
        return features.count_in_box(self.dataset, self.ground, **choice) <= most

    def _choice(self, spacing: float, limit: int | None) -> dict[str, Any]:
        return {**self.wanted._asdict(), "min_prominence": spacing, "limit": limit}


def _area(box: Bounds) -> float:
    return (box.east - box.west) * (box.north - box.south)


def cell_side(degrees: float) -> float:
    """The side of the largest quadtree cell that is no larger than this."""
    return math.ldexp(_WHOLE_EARTH, math.frexp(max(degrees, 1e-9) / _WHOLE_EARTH)[1] - 1)


def class_names(dataset: Dataset) -> dict[str, str]:
    """By code, in drawing order: classes with few members, such as districts, lie lowest."""
    classes = sorted(features.classes(dataset), key=lambda each: (each.count, each.code))
    return {each.code: each.name for each in classes}


def extent_of(schema: Schema, class_ids: tuple[str, ...]) -> Bounds | None:
    """Of these classes and those below them; None if they hold nothing."""
    extents = [schema.classes[code].extent for code in sorted(schema.with_subclasses(class_ids))]
    return antimeridian.union(filter(None, extents)) if any(extents) else None

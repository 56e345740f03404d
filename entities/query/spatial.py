"""Spatial relations as SQL. Boxes settle most entities, and only the rest are tested exactly."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from entities.database import db
from entities.database.sql import FALSE, TRUE, Sql, all_of, any_of, sql
from entities.schema import Schema
from entities.solids import by_dimension, root
from realscene_core import antimeridian
from realscene_core.crs import Bounds
from realscene_core.once import cached_property

INTERIORS_MEET = "interiors_meet"
PREDICATES = {
    "intersect": "intersects",
    "contain": "contains",
    "cross": "crosses",
    "disjoint": "disjoint",
    "identity": "equals",
    "innerintersect": INTERIORS_MEET,
    "overlap": "overlaps",
    "touch": "touches",
    "within": "within",
}
"""B.8's relations as predicates of the query geometry and the entity, in that order."""
_TRUE_INSIDE = ("intersects", "contains", INTERIORS_MEET)
_LATTICE = 24
_WORTH_A_LATTICE = 2000


@dataclass
class Relation:
    predicate: str
    shape: BaseGeometry

    @cached_property
    def bounds(self) -> Bounds:
        return Bounds(*self.shape.bounds)

    @property
    def reach(self) -> Bounds | None:
        """The box that any entity in this relation must meet."""
        return None if self.predicate == "disjoint" else self.bounds

    @property
    def holds_inside(self) -> bool:
        """Whether it is true of every entity inside the shape."""
        return self.predicate in _TRUE_INSIDE

    def condition(self, expected: float, is_brief: bool = False) -> Sql:
        """NULL for an entity without geometry. `expected` is about how many are near.

        A brief one leaves out the short cuts for entities that lie well inside.
        """
        west, south, east, north = self.bounds
        apart = "e.east < {} OR e.north < {} OR e.west > {} OR e.south > {}"
        return sql(
            "(CASE WHEN e.west IS NULL THEN NULL WHEN {} THEN {} WHEN {} THEN {} ELSE {} END)",
            sql(apart, west, south, east, north),
            TRUE if self.predicate == "disjoint" else FALSE,
            FALSE if is_brief else self._inside(expected),
            TRUE if self.holds_inside else FALSE,
            self._exact(),
        )

    def _inside(self, expected: float) -> Sql:
        if self.predicate in ("intersects", "disjoint") and self._is_box:
            return self._has_vertex_in_box()
        return any_of(
            sql("(e.south > {} AND e.north < {} AND e.west > {} AND e.east < {})", s, n, w, e)
            for w, s, e, n in self._inner_boxes(expected)
        )

    def _has_vertex_in_box(self) -> Sql:
        """Each side of an entity's box holds a vertex, so one side within ours is enough."""
        west, south, east, north = self.bounds
        across, up = (
            [sql(f"e.{edge} BETWEEN {{}} AND {{}}", low, high) for edge in edges]
            for edges, low, high in (
                (("west", "east"), west, east),
                (("south", "north"), south, north),
            )
        )
        return sql(
            "CASE WHEN {} AND {} THEN {} OR {} ELSE {} END",
            *across,
            *up,
            all_of([*up, any_of(across)]),
        )

    def _exact(self) -> Sql:
        """Only some predicates gain from a prepared geometry, so one of those comes first.

        Versions of GEOS disagree on the finer relations of collections, so those go by roots.
        """
        meets = db.relates("intersects", self.shape)
        if self.predicate in ("intersects", "disjoint"):
            return meets if self.predicate == "intersects" else sql("NOT {}", meets)
        if self.predicate == "contains":
            return any_of(db.relates("contains", part) for part in by_dimension(self.shape))
        if self.predicate == INTERIORS_MEET:
            return sql("{} AND NOT {}", meets, db.relates("touches", root(self.shape), True))
        return sql("{} AND {}", meets, db.relates(self.predicate, root(self.shape), True))

    def _inner_boxes(self, expected: float) -> Iterator[Bounds]:
        if not self.shape.geom_type.endswith("Polygon"):
            return
        if self._is_box:
            yield self.bounds
        elif expected > _WORTH_A_LATTICE:
            yield from self._lattice_runs()

    @cached_property
    def _is_box(self) -> bool:
        west, south, east, north = self.bounds
        points = shapely.get_coordinates(self.shape).tolist()
        corners = {(west, south), (west, north), (east, south), (east, north)}
        return (
            self.shape.geom_type == "Polygon"
            and len(points) == 5
            and set(map(tuple, points)) == corners
        )

    def _lattice_runs(self) -> Iterator[Bounds]:
        """The longest run of cells that the shape holds, in each row of a lattice over it."""
        xs = np.linspace(self.bounds.west, self.bounds.east, _LATTICE + 1)
        ys = np.linspace(self.bounds.south, self.bounds.north, _LATTICE + 1)
        cells = shapely.box(xs[:-1], ys[:-1, None], xs[1:], ys[1:, None])
        shapely.prepare(self.shape)
        for row, held in enumerate(shapely.contains_properly(self.shape, cells)):
            edges = np.flatnonzero(np.diff(held, prepend=False, append=False)).reshape(-1, 2)
            if len(edges):
                first, last = max(edges, key=lambda run: run[1] - run[0])
                yield Bounds(*map(float, (xs[first], ys[row], xs[last], ys[row + 1])))


def expected_in(bounds: Bounds, schema: Schema) -> float:
    """How many of a dataset's entities lie in the bounds, were they evenly spread."""
    extent = schema.dataset.extent
    parts = antimeridian.overlaps(extent, bounds) if extent else []
    if not (extent and parts):
        return 0
    shared = reduce(Bounds.union, parts)
    sides = ((shared[i + 2] - shared[i], extent[i + 2] - extent[i]) for i in (0, 1))
    across, up = (part / whole if whole else 1 for part, whole in sides)
    return schema.count * across * up

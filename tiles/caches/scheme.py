"""Tiling schemes: where the tile with given numbers lies."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.grids import WEB_MERCATOR_QUAD, Grid, TileRange
from tiles.mbtiles.pictures import grown

Places = NDArray[np.int64]
"""A level, a column and a row in each line."""
Coverage = dict[int, TileRange]

_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Scheme:
    crs: str
    x: float
    y: float
    """The corner from which columns and rows are counted."""
    spans: dict[int, float]
    """The side of a tile in the CRS's units, by level."""
    is_upward: bool = False
    """Whether rows are counted northwards."""
    name: str = ""
    """That of the standard grid, if it is one."""

    @classmethod
    def of(cls, grid: Grid, is_upward: bool = False) -> "Scheme":
        spans = {level: grid.span(level) for level in range(25)}
        y = grid.bounds.south if is_upward else grid.top
        return cls(grid.crs, grid.left, y, spans, is_upward, grid.name)

    @property
    def world(self) -> Bounds | None:
        """Where its CRS ends, if it is one for the whole earth."""
        if self.crs == systems.WEB_MERCATOR:
            return WEB_MERCATOR_QUAD.bounds
        return systems.WORLD if systems.is_geographic(self.crs) else None

    def box(self, level: int, tiles: TileRange) -> Bounds:
        span = self.spans[level]
        step = span if self.is_upward else -span
        south, north = sorted(self.y + row * step for row in (tiles.min_row, tiles.max_row + 1))
        west, east = (self.x + col * span for col in (tiles.min_col, tiles.max_col + 1))
        return Bounds(west, south, east, north)

    def holds(self, places: Places) -> NDArray[np.bool_]:
        """Which tiles are of a known level and on the earth."""
        spans = np.array([self.spans.get(level, np.nan) for level in range(100)])[places[:, 0]]
        if (world := self.world) is None:
            return np.isfinite(spans)
        west = self.x + places[:, 1] * spans
        south = self.y + (places[:, 2] if self.is_upward else -1 - places[:, 2]) * spans
        low, high = spans * _SLACK, spans * (1 - _SLACK)
        across = (west + high > world.west) & (west + low < world.east)
        return across & (south + high > world.south) & (south + low < world.north)

    def coarsest_first(self, coverage: Coverage) -> list[int]:
        return sorted(coverage, key=lambda level: -self.spans[level])

    def covered(self, coverage: Coverage, stated: Bounds | None) -> Bounds:
        """The box of the finest level, and of coarser ones where they hold more than its parents.

        Stated bounds are often stale, so they only trim the outermost tiles and coarser levels.
        """
        finest, *coarser = reversed(self.coarsest_first(coverage))
        box = self.box(finest, coverage[finest])
        if stated and box.intersection(stated):
            edges = zip(box, box.intersection(stated) or box, strict=True)
            box = Bounds(
                *(new if abs(new - old) < self.spans[finest] else old for old, new in edges)
            )
        else:
            stated = None
        for level in coarser:
            # Writers add a tile where a symbol or a buffer reaches over the edge.
            wider, parents = self.box(level, coverage[level]), grown(box, 1.25 * self.spans[level])
            if parents.union(wider) != parents:
                box = box.union((stated and wider.intersection(stated)) or wider)
        return self.on_earth(box)

    def on_earth(self, box: Bounds) -> Bounds:
        return (self.world and box.intersection(self.world)) or box


def coverage_of(places: Places) -> Coverage:
    coverage = {}
    for level in np.unique(places[:, 0]).tolist():
        own = places[places[:, 0] == level, 1:]
        coverage[level] = TileRange(*own.min(axis=0).tolist(), *own.max(axis=0).tolist())
    return coverage

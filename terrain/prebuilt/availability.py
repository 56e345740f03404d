"""Describe a set of tiles as rectangles on each level."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby

from realscene_core.grids import Grid, TileRange

Place = tuple[int, int]
"""A column, and a row from the north."""


def pyramid(grid: Grid, tiles: Mapping[int, Iterable[Place]]) -> list[set[Place]]:
    """The tiles of each level from 0, with all the roots and parents that lead a client to them."""
    levels = [set(tiles.get(level, ())) for level in range(max(tiles) + 1)]
    for level in range(len(levels) - 1, 0, -1):
        levels[level - 1] |= {(col // 2, row // 2) for col, row in levels[level]}
    levels[0] |= {(col, 0) for col in range(grid.columns)}
    return levels


def rectangles(places: set[Place]) -> list[TileRange]:
    """Runs of rows, joined across neighbouring columns where they are alike."""
    found: list[TileRange] = []
    growing: dict[tuple[int, int, int], int] = {}
    for col, first, last in _runs(places):
        number = growing.pop((col - 1, first, last), len(found))
        if number == len(found):
            found.append(TileRange(col, first, col, last))
        else:
            found[number] = found[number]._replace(max_col=col)
        growing[col, first, last] = number
    return found


def _runs(places: set[Place]) -> Iterator[tuple[int, int, int]]:
    """A column with the first and last of some successive rows."""
    numbered = enumerate(sorted(places))
    for (col, _gap), run in groupby(numbered, lambda item: (item[1][0], item[1][1] - item[0])):
        rows = [row for _number, (_col, row) in run]
        yield col, rows[0], rows[-1]


def places_in(ranges: Iterable[TileRange], window: TileRange) -> Iterator[Place]:
    for tiles in ranges:
        rows = range(max(tiles.min_row, window.min_row), min(tiles.max_row, window.max_row) + 1)
        for col in range(
            max(tiles.min_col, window.min_col), min(tiles.max_col, window.max_col) + 1
        ):
            yield from ((col, row) for row in rows)

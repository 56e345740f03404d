"""Find which way an MBTiles file counts its rows, and what it covers."""

import math
from typing import NamedTuple

from django.utils.translation import gettext as _

from realscene_core import crs
from realscene_core.crs import Bounds
from realscene_core.errors import DataError, excerpt
from realscene_core.grids import Grid, Tile, TileRange

Ranges = dict[int, TileRange]
"""By level, with rows counted from the top."""

# Vector tiles are also written where only their buffer reaches the data.
_BUFFER = 1 / 8


class Placement(NamedTuple):
    rows_from_top: bool
    extent: Bounds
    is_misdescribed: bool
    """Whether the file's metadata would mislead another program."""
    warnings: list[str]


def settle(
    name: str, coverage: dict[int, list[int]], metadata: dict[str, str], grid: Grid, rows: str = ""
) -> Placement:
    """`coverage` is as `MBTiles.coverage` gives it, and `rows` the user's xyz or tms."""
    either = {from_top: _ranges(coverage, grid, from_top) for from_top in (False, True)}
    if (finest := max(coverage)) not in either[True]:
        raise DataError(_("The tiles in %s lie outside the grid. Choose the right grid.") % name)
    claimed = metadata.get("scheme", "").strip().lower() == "xyz"
    stated, centre = _bounds(metadata.get("bounds", "")), _centre(metadata.get("center", ""))
    box, warnings = stated and grid.project(stated), []
    from_top = rows == "xyz" if rows else claimed
    ours, theirs = either[claimed][finest], either[not claimed][finest]
    votes = {
        key: _vote(grid.tiles_in(place, finest), ours, theirs)
        for key, place in (("bounds", box), ("center", centre and grid.project(centre)))
        if place
    }
    if not rows and sum(votes.values()) < 0:
        from_top = not claimed
        message = _(
            "The scheme of %(name)s is %(claimed)s, but its tiles fit its “%(key)s” only with rows "
            "counted as in %(used)s, so that is used. If that is wrong, set the option "
            "rows=%(claimed)s."
        )
        words = {"name": name, "claimed": _scheme(claimed), "used": _scheme(from_top)}
        warnings.append(message % {**words, "key": min(votes, key=votes.__getitem__)})
    ranges = either[from_top]
    covered = crs.transform_bounds(grid.crs, crs.CGCS2000, _covered(ranges, grid)) or crs.WORLD
    extent = stated.intersection(covered) if stated and box and _holds(box, ranges, grid) else None
    if extent and not (extent.west < extent.east and extent.south < extent.north):
        extent = None
    is_wrong = bool(metadata.get("bounds", "").strip()) and not extent
    if is_wrong:
        message = _(
            "The bounds of %(name)s (%(bounds)s) do not hold its tiles, so the extent of the tiles "
            "is used, with rows counted as in %(used)s. If they are in the wrong place, set the "
            "option rows or grid."
        )
        words = {"name": name, "bounds": excerpt(metadata["bounds"]), "used": _scheme(from_top)}
        warnings.append(message % words)
    return Placement(from_top, extent or covered, is_wrong or from_top != claimed, warnings)


def _scheme(from_top: bool) -> str:
    return "xyz" if from_top else "tms"


def _ranges(coverage: dict[int, list[int]], grid: Grid, from_top: bool) -> Ranges:
    """Some tools write a few tiles past the grid's edge."""
    ranges = {}
    for level, (min_col, min_row, max_col, max_row, _count) in coverage.items():
        columns, rows = grid.matrix_size(level)
        if min_col < columns and min_row < rows:
            max_col, max_row = min(max_col, columns - 1), min(max_row, rows - 1)
            if not from_top:
                min_row, max_row = rows - 1 - max_row, rows - 1 - min_row
            ranges[level] = TileRange(min_col, min_row, max_col, max_row)
    return ranges


def _vote(place: TileRange, ours: TileRange, theirs: TileRange) -> int:
    """1 if a place speaks for our order of rows, -1 if for theirs, and 0 if for neither."""
    if place.max_col < ours.min_col or place.min_col > ours.max_col:
        return 0

    def outside(tiles: TileRange) -> float:
        shared = min(tiles.max_row, place.max_row) - max(tiles.min_row, place.min_row) + 1
        return 1 - max(shared, 0) / (tiles.max_row - tiles.min_row + 1)

    def is_better(one: float, other: float) -> bool:
        return one < other / 2 or one < other == 1

    return is_better(outside(ours), outside(theirs)) - is_better(outside(theirs), outside(ours))


def _covered(ranges: Ranges, grid: Grid) -> Bounds:
    """The finest level, and each coarser one that has more than the tiles above the finer ones."""
    boxes = [
        Tile(grid, level, *tiles[:2]).bounds.union(Tile(grid, level, *tiles[2:]).bounds)
        for level, tiles in sorted(ranges.items())
    ]
    covered = boxes.pop()
    for level in sorted(ranges, reverse=True)[1:]:
        box = boxes.pop()
        if not _is_near(covered, ranges[level], grid, level, _BUFFER):
            covered = covered.union(box)
    return covered


def _holds(box: Bounds, ranges: Ranges, grid: Grid) -> bool:
    """Many tools add a tile all round."""
    return all(_is_near(box, tiles, grid, level, 1) for level, tiles in ranges.items())


def _is_near(box: Bounds, tiles: TileRange, grid: Grid, level: int, reach: float) -> bool:
    """Whether all the tiles touch a box that is grown by `reach` tiles."""
    by = reach * grid.span(level)
    near = grid.tiles_in(
        Bounds(box.west - by, box.south - by, box.east + by, box.north + by), level
    )
    return near.holds(*tiles[:2]) and near.holds(*tiles[2:])


def _numbers(text: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


def _bounds(text: str) -> Bounds | None:
    if len(numbers := _numbers(text)) != 4 or max(map(abs, numbers)) > 360:
        return None
    west, east, (south, north) = numbers[0], numbers[2], sorted(numbers[1::2])
    if west > east:
        # Across the antimeridian, tiles lie at both ends of the grid.
        west, east = -180, 180
    return Bounds(west, south, east, north)


def _centre(text: str) -> Bounds | None:
    """Tools that know no centre write 0, 0."""
    point = _numbers(text)[:2]
    return Bounds(*point, *point) if len(point) == 2 and any(point) else None

"""Cut shapes to a vector tile: projected, clipped, simplified, on whole units and still valid."""

from dataclasses import replace

import numpy as np
import shapely

from realscene_core.crs import CGCS2000, Bounds
from realscene_core.grids import Tile, View
from tiles.vector import paths as flat
from tiles.vector.paths import POINT, SHELL, Blobs, Paths, Shapes
from tiles.vector.ragged import Ints, Mask, run_lengths, starts_of, sums

EXTENT = 4096
BUFFER = 64
TOLERANCE = 2.0
"""In tile units: a quarter of a pixel where a tile is shown 512 pixels wide."""

_WINDOW = Bounds(-BUFFER, -BUFFER, EXTENT + BUFFER, EXTENT + BUFFER)
# A line or polygon smaller than this becomes a mark of this size, so that it never vanishes.
_SPECK = 2
# Simplifying a path with no more vertices than this saves less than it costs.
_FEW_VERTICES = 16


def view_of(tile: Tile) -> View:
    return View(tile.grid.crs, tile.bounds, EXTENT, EXTENT)


def cut(wkb: Blobs, view: View, source: str = CGCS2000, tolerance: float = TOLERANCE) -> Paths:
    """Most shapes are small and plain, and need only rounding. GEOS is left the others."""
    paths = flat.parse(wkb)
    if not len(paths):
        return paths
    paths = replace(paths, xy=np.rint(flat.to_pixels(paths.xy, view, source))).without_repeats()
    parts = run_lengths(paths.owners)
    first = starts_of(parts)
    low, high = paths.corners()
    low, high = np.minimum.reduceat(low, first), np.maximum.reduceat(high, first)
    inside = np.minimum(*low.T) >= _WINDOW.west
    inside &= np.maximum(*high.T) <= _WINDOW.east
    near = (np.minimum(*high.T) >= _WINDOW.west) & (np.maximum(*low.T) <= _WINDOW.east)
    owners, kinds = paths.owners[first], paths.kinds[first]
    tiny = inside & (kinds != POINT) & (np.maximum(*(high - low).T) <= _SPECK)
    plain = inside & ~tiny & (parts == 1) & _is_plain(paths)[first]
    hard = near & ~tiny & ~plain
    pieces = [paths.take(first[plain])]
    if hard.any():
        shapes = shapely.from_wkb(wkb[owners[hard]])
        pieces.insert(0, _cut_with_geos(shapes, owners[hard], view, source, tolerance))
        # Rounding flattens a sliver to nothing.
        tiny |= hard & inside & (np.bincount(pieces[0].owners, minlength=len(wkb))[owners] == 0)
    if tiny.any():
        centres = np.floor((low[tiny] + high[tiny]) / 2)
        pieces.append(flat.specks(centres, _SPECK, kinds[tiny], owners[tiny]))
    return flat.join(*pieces).oriented()


def _is_plain(paths: Paths) -> Mask:
    """Whether each path is short and, if a ring, surely does not touch itself.

    A ring is simple if it goes round its own centre once, always in the same direction.
    """
    closed = sums(paths.xy, paths.counts) - paths.xy[paths.ends]
    centres = closed / np.maximum(paths.counts - 1, 1)[:, None]
    spokes = paths.xy - np.repeat(centres, paths.counts, axis=0)
    turns = paths.turns(spokes)
    directions = (turns > 1e-6).astype(np.int8) - (turns < -1e-6)
    one_way = np.abs(sums(directions, paths.counts)) == paths.counts - 1
    above = spokes[:, 1] > 0
    rises = np.append(above[1:] & ~above[:-1], False)
    rises[paths.ends] = False
    simple = one_way & (sums(rises, paths.counts) == 1)
    return (paths.counts <= _FEW_VERTICES) & ((paths.kinds < SHELL) | simple)


def _cut_with_geos(
    shapes: Shapes, owners: Ints, view: View, source: str, tolerance: float
) -> Paths:
    shapes = shapely.transform(shapes, lambda xy: flat.to_pixels(xy, view, source))
    shapes = flat.clipped(shapes, _WINDOW)
    if (detailed := shapely.get_num_coordinates(shapes) > _FEW_VERTICES).any():
        shapes[detailed] = shapely.simplify(shapes[detailed], tolerance, preserve_topology=False)
    shapes = shapely.transform(shapes, np.rint)
    if (broken := ~shapely.is_valid(shapes)).any():
        repaired = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
        shapes[broken] = shapely.set_precision(repaired, 1)
    paths = flat.flatten(shapes, owners)
    return paths.without_repeats() if len(paths) else paths

"""Geometry as flat arrays of vertices, in the pixels of a view."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from realscene_core import antimeridian, crs
from realscene_core.crs import CGCS2000, Bounds, Floats
from realscene_core.grids import View
from tiles.vector.ragged import Ints, Mask, alternating, ranges, starts_of, sums

Shapes = NDArray[np.object_]
Blobs = NDArray[np.object_]
"""The WKB of each shape, none of which is an empty point."""

POINT, LINE, SHELL, HOLE = 1, 2, 3, 4
"""Kinds of path. The first three are also the geometry types of MVT and WKB."""

_KIND_OF_TYPE = np.array([POINT, LINE, LINE, SHELL])
_WKB_START = np.dtype([("order", "u1"), ("type", "<u4"), ("rings", "<u4")])
# Where a box of degrees is a box in the view, and every place has an image.
_CYLINDRICAL = (CGCS2000, crs.WGS84, crs.WEB_MERCATOR)


@dataclass
class Paths:
    """Points, lines and closed rings. Those of a shape lie together, each hole after its shell."""

    xy: Floats
    counts: Ints
    kinds: Ints
    owners: Ints
    """For each path, the index of the shape that it came from."""
    starts: Ints = field(init=False)
    ends: Ints = field(init=False)
    """The indexes of each path's first and last vertex."""

    def __post_init__(self) -> None:
        self.starts = starts_of(self.counts)
        self.ends = self.starts + self.counts - 1

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, chosen: Mask | Ints) -> "Paths":
        counts = self.counts[chosen]
        xy = self.xy.take(ranges(self.starts[chosen], counts), axis=0)
        return Paths(xy, counts, self.kinds[chosen], self.owners[chosen])

    def corners(self) -> tuple[Floats, Floats]:
        """The least and the greatest coordinates of each path."""
        return np.minimum.reduceat(self.xy, self.starts), np.maximum.reduceat(self.xy, self.starts)

    def without_repeats(self) -> "Paths":
        x, y = self.xy.T
        moved = np.ones(len(x), bool)
        moved[1:] = (x[1:] != x[:-1]) | (y[1:] != y[:-1])
        moved[self.starts] = True
        if moved.all():
            return self
        return replace(self, xy=self.xy[moved], counts=sums(moved, self.counts))

    def turns(self, xy: Floats) -> Floats:
        """The cross product of each vertex of `xy` with the next of its path; 0 for the last."""
        x, y = xy.T
        products = np.empty(len(x))
        products[:-1] = x[:-1] * y[1:] - x[1:] * y[:-1]
        products[self.ends] = 0
        return products

    def oriented(self) -> "Paths":
        """With shells clockwise on the screen, and holes the other way."""
        areas = sums(self.turns(self.xy), self.counts)
        wrong = np.where(areas < 0, self.kinds == SHELL, self.kinds == HOLE)
        order = np.arange(len(self.xy))
        mirrored = np.repeat(self.starts + self.ends, self.counts) - order
        order = np.where(np.repeat(wrong, self.counts), mirrored, order)
        return replace(self, xy=self.xy.take(order, axis=0))


def join(*parts: Paths) -> Paths:
    columns = zip(*((part.xy, part.counts, part.kinds, part.owners) for part in parts), strict=True)
    return Paths(*map(np.concatenate, columns))


def parse(wkb: Blobs) -> Paths:
    """A flat point, line or polygon without holes is a short header and then its coordinates."""
    lengths = np.fromiter(map(len, wkb), np.int64, len(wkb))
    data = np.frombuffer(b"".join(wkb) + bytes(_WKB_START.itemsize), np.uint8)
    start = data[starts_of(lengths)[:, None] + np.arange(_WKB_START.itemsize)].view(_WKB_START)[
        :, 0
    ]
    kinds = start["type"].astype(np.int64)
    plain = (start["order"] == 1) & (kinds <= SHELL) & ((kinds != SHELL) | (start["rings"] == 1))
    headers = np.where(plain, 4 * kinds + 1, lengths)
    counts = (lengths - headers) // 16
    xy = data[: -_WKB_START.itemsize][~alternating(headers, 16 * counts)].view("<f8").reshape(-1, 2)
    (owners,), (others,) = counts.nonzero(), (~plain).nonzero()
    paths = Paths(xy, counts[owners], kinds[owners], owners)
    return join(flatten(shapely.from_wkb(wkb[others]), others), paths) if len(others) else paths


def flatten(shapes: Shapes, owners: Ints) -> Paths:
    """`owners` numbers the shapes. Missing and empty shapes give no paths."""
    types = shapely.get_type_id(shapes)
    while (nested := types >= shapely.GeometryType.MULTIPOINT).any():
        shapes, counts = _split(shapes, nested, shapely.get_parts)
        owners, types = np.repeat(owners, counts), shapely.get_type_id(shapes)
    kinds = _KIND_OF_TYPE[types]
    if (holed := shapely.get_num_interior_rings(shapes) > 0).any():
        shapes, counts = _split(shapes, holed, shapely.get_rings)
        owners, outer, kinds = np.repeat(owners, counts), kinds, np.full(len(shapes), HOLE)
        kinds[starts_of(counts)] = outer
    counts = shapely.get_num_coordinates(shapes).astype(np.int64)
    filled = counts > 0
    return Paths(shapely.get_coordinates(shapes), counts[filled], kinds[filled], owners[filled])


def _split(shapes: Shapes, chosen: Mask, split: Callable[..., Any]) -> tuple[Shapes, Ints]:
    """Put pieces in the place of the chosen shapes; also gives the number that each became."""
    pieces, sources = split(shapes[chosen], return_index=True)
    counts = np.ones(len(shapes), np.int64)
    counts[chosen] = np.bincount(sources, minlength=chosen.sum())
    shapes = np.repeat(shapes, counts)
    shapes[np.repeat(chosen, counts)] = pieces
    return shapes, counts


def specks(centres: Floats, size: float, kinds: Ints, owners: Ints) -> Paths:
    """Stand-ins for what is too small to draw: a dash for a line, and a square for a polygon."""

    def marks(kind: int, *corners: tuple[int, int]) -> Paths:
        chosen = kinds == kind
        xy = (centres[chosen, None] + np.array(corners) * size / 2).reshape(-1, 2)
        return Paths(xy, np.full(chosen.sum(), len(corners)), kinds[chosen], owners[chosen])

    squares = marks(SHELL, (-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1))
    return join(squares, marks(LINE, (-1, 0), (1, 0)))


def to_pixels(xy: Floats, view: View, source: str = CGCS2000) -> Floats:
    x, y = crs.transform(source, view.crs, xy[:, 0], xy[:, 1])
    west, south, east, north = view.bounds
    pixels = np.empty_like(xy)
    pixels[:, 0] = (x - west) * (view.width / (east - west))
    pixels[:, 1] = (north - y) * (view.height / (north - south))
    return pixels


def ground_of(view: View, margin: float) -> Bounds | None:
    """The box of degrees around a view and `margin` pixels on every side of it."""
    west, north = view.position(-margin, -margin)
    east, south = view.position(view.width + margin, view.height + margin)
    if view.crs in _CYLINDRICAL:
        x, y = crs.transform(view.crs, CGCS2000, (west, east), (south, north))
        return Bounds(*np.array((x, y)).T.ravel().tolist()).intersection(crs.WORLD)
    box = crs.transform_bounds(view.crs, CGCS2000, Bounds(west, south, east, north))
    return box and box.as_extent()


def projectable(wkb: Sequence[bytes], view: View, ground: Bounds) -> Blobs:
    """Without the parts so far from `ground` that the view's projection may not reach them."""
    blobs = np.array(wkb, object)
    if view.crs in _CYLINDRICAL:
        return blobs
    west, south, east, north = ground
    shapes, near = shapely.from_wkb(blobs), Bounds(west - 5, south - 5, east + 5, north + 5)
    sides = [clipped(shapes, box) for box in antimeridian.split(near)]
    shapes = sides[0] if len(sides) == 1 else shapely.geometrycollections(np.column_stack(sides))
    xy, owners = shapely.get_coordinates(shapes, return_index=True)
    shapes[owners[~np.isfinite(to_pixels(xy, view)).all(axis=1)]] = None
    return to_blobs(shapes)


def to_blobs(shapes: Shapes) -> Blobs:
    nothing = shapely.is_empty(shapes) | shapely.is_missing(shapes)
    return shapely.to_wkb(np.where(nothing, np.array(shapely.GeometryCollection()), shapes))


def clipped(shapes: Shapes, box: Bounds) -> Shapes:
    """Cut the shapes that reach out of the box."""
    corners, shapes = shapely.bounds(shapes), shapes.copy()
    crossing = ((corners[:, :2] < box[:2]) | (corners[:, 2:] > box[2:])).any(axis=1)
    try:
        shapes[crossing] = shapely.clip_by_rect(shapes[crossing], *box)
    except shapely.errors.GEOSException:
        # The quick way needs valid polygons, which a change of projection can spoil.
        repaired = shapely.make_valid(shapes[crossing], method="structure", keep_collapsed=False)
        shapes[crossing] = shapely.intersection(repaired, shapely.box(*box))
    return shapes

"""Sort points into an octree whose nodes each hold an even sample of what lies in them.

A node keeps one point from each cell of a grid and passes the rest to its children, so every point
is in exactly one node. Points are streamed through files until a node's share fits in memory.
"""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from tiles.scene.writing.tileset import Tile

POINT = np.dtype(
    [
        ("x", "<i4"),
        ("y", "<i4"),
        ("z", "<i4"),
        ("colour", "u1", 3),
        ("has_colour", "?"),
        ("intensity", "<u2"),
        ("classification", "u1"),
    ],
    align=True,
)
"""Coordinates count STEP_METRES from the origin of the tileset's frame."""
STEP_METRES = 0.001
AXES = ("x", "y", "z")

LEAF_POINTS = 50_000
NODE_POINTS = 150_000
MEMORY_POINTS = 2_000_000
_READ_POINTS = 500_000
_GRID_BITS = 7
# Clients refine when the error spans 16 pixels; by then points are under 3 pixels apart.
_ERROR_PER_SPACING = 6

Points = NDArray[Any]
WriteTile = Callable[[Points, str], Tile]
"""Writes the points of the node with this name, whose digits are the octants that lead to it."""

# numpy copies rows of plain bytes several times faster than rows with fields.
_ROW = np.dtype((np.void, POINT.itemsize))


class Pile:
    """Points on their way to a node: in a nameless file under `folder`, or else in memory."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._parts: list[Points] = []
        self.count = 0

    def add(self, points: Points) -> None:
        self.count += len(points)
        if self._folder is None:
            self._parts.append(points)
        elif len(points):
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._file.write(points.view(np.uint8).data)

    def drain(self, size: int) -> Iterator[Points]:
        """The points in parts of at most `size`. Afterwards the pile takes no room."""
        if self._file is None:
            points, self._parts = _joined(self._parts), []
            yield from (points[start : start + size] for start in range(0, len(points), size))
            return
        with self._file as file:
            file.seek(0)
            while data := file.read(size * POINT.itemsize):
                yield np.frombuffer(data, POINT)


def _joined(parts: list[Points]) -> Points:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([part.view(_ROW) for part in parts]).view(POINT)


class Octree:
    """`low` and `high` are the points' least and greatest coordinates.

    `pulse` is called often, so that a job can be cancelled while a large node is being sorted.
    """

    def __init__(
        self,
        low: list[int],
        high: list[int],
        scratch: Path,
        write: WriteTile,
        pulse: Callable[[], None],
    ) -> None:
        self._low = np.array(low, np.int32).view(np.uint32)
        self._bits = max(b - a for a, b in zip(low, high, strict=True)).bit_length()
        self._scratch, self._write, self._pulse = scratch, write, pulse
        self._owners = np.empty(1 << 3 * _GRID_BITS, np.int32)

    def build(self, pile: Pile, name: str = "r") -> Tile:
        bits = self._bits - len(name) + 1
        if pile.count <= LEAF_POINTS:
            return self._write(_joined(list(pile.drain(LEAF_POINTS))), name)
        if bits < _GRID_BITS:
            return self._heap(pile, name, bits)
        folder = self._scratch if pile.count > MEMORY_POINTS else None
        children = [Pile(folder) for _octant in range(8)]
        grid_bits = _GRID_BITS
        sample = self._sample(pile.drain(_READ_POINTS), bits, grid_bits, children)
        # Woods and scanned rooms fill their volume, where open ground is only a surface in it.
        while len(sample) > NODE_POINTS:
            grid_bits -= 1
            sample = self._sample(iter([sample]), bits, grid_bits, children)
        tile = self._write(sample, name)
        del sample
        tile.children = [
            self.build(child, f"{name}{octant}")
            for octant, child in enumerate(children)
            if child.count
        ]
        if tile.children:
            tile.error = STEP_METRES * (1 << bits - grid_bits) * _ERROR_PER_SPACING
        return tile

    def _sample(
        self, chunks: Iterator[Points], bits: int, grid_bits: int, children: list[Pile]
    ) -> Points:
        """One point from each cell of a node 2**bits steps wide; the others go to the children."""
        taken = np.zeros(1 << 3 * grid_bits, bool)
        kept = []
        for points in chunks:
            self._pulse()
            cells, octants = self._locate(points, bits, grid_bits)
            numbers = np.arange(len(points), dtype=np.int32)
            self._owners[cells] = numbers
            chosen = np.flatnonzero(self._owners.take(cells) == numbers)
            chosen = chosen[~taken[cells[chosen]]]
            taken[cells[chosen]] = True
            octants[chosen] = 8
            ordered = points.view(_ROW).take(np.argsort(octants, kind="stable")).view(POINT)
            *parts, own = np.split(ordered, np.bincount(octants, minlength=9).cumsum()[:-1])
            kept.append(own.view(_ROW).copy().view(POINT))
            for child, part in zip(children, parts, strict=True):
                child.add(part)
        return _joined(kept)

    def _locate(self, points: Points, bits: int, grid_bits: int) -> tuple[Points, Points]:
        """Each point's cell and octant."""
        cells = np.zeros(len(points), np.uint32)
        octants = np.zeros(len(points), np.uint8)
        for number, axis in enumerate(AXES):
            steps = points[axis].view(np.uint32) - self._low[number]
            steps >>= bits - grid_bits
            steps &= (1 << grid_bits) - 1
            octants |= steps.astype(np.uint8) >> grid_bits - 1 << number
            steps <<= number * grid_bits
            cells |= steps
        return cells.astype(np.intp), octants

    def _heap(self, pile: Pile, name: str, bits: int) -> Tile:
        """Too many points in one spot to tell apart, as from a scanner that stood still."""
        parts = enumerate(pile.drain(LEAF_POINTS))
        children = [self._write(points, f"{name}-{number}") for number, points in parts]
        return Tile(error=STEP_METRES * (1 << bits), children=children)

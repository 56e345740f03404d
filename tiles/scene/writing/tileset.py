"""Write a tree of tiles as a 3D Tiles 1.1 tileset."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import orjson

from realscene_core.crs import Bounds, Floats, from_ecef
from tiles.scene.writing.frames import NOWHERE, Frame

ROOT_NAME = "tileset.json"
TILES_PER_FILE = 1000
"""Larger trees are split into nested tilesets, so that a client starts after a small download."""

Refine = Literal["ADD", "REPLACE"]

# Room for the rounding of 32-bit positions. It also keeps flat content from having no volume.
_MARGIN_METRES = 0.01
_MARGIN_DEGREES = 1e-7


@dataclass(eq=False, slots=True)
class Tile:
    """`low` and `high` are the corners of the tile's own content; children are added on writing.

    They are metres in the tileset's frame or, where it has none, longitude, latitude and height.
    """

    low: Floats = field(default_factory=lambda: np.full(3, np.inf))
    high: Floats = field(default_factory=lambda: np.full(3, -np.inf))
    error: float = 0.0
    """How many metres of detail are missing while the children are not drawn."""
    content: str = ""
    """A URI, relative to the tileset's folder."""
    children: list["Tile"] = field(default_factory=list)

    def walk(self) -> Iterator["Tile"]:
        yield self
        for child in self.children:
            yield from child.walk()


def write_tileset(root: Tile, folder: Path, frame: Frame | None, refine: Refine) -> Bounds:
    """Write tileset.json, with boxes in `frame` or else with regions; returns the extent."""
    _enclose(root)
    writer = _Writer(folder, frame, refine)
    top = writer.describe(root)[0]
    if frame and frame != NOWHERE:
        top["transform"] = frame.matrix.T.ravel().tolist()
    # Clients draw nothing until this error shows, so it is the size of the whole.
    size = (root.high - root.low) * (1 if frame else np.array([1e5, 1e5, 1]))
    writer.save(ROOT_NAME, top, max(float(np.linalg.norm(size)) * 4, root.error * 2, 100))
    return extent_of(root.low, root.high, frame)


def extent_of(low: Floats, high: Floats, frame: Frame | None) -> Bounds:
    """The degrees that a tile's corners cover."""
    if frame is None:
        return Bounds(float(low[0]), float(low[1]), float(high[0]), float(high[1])).as_extent()
    corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
    x, y, _height = from_ecef(frame.to_ecef(corners))
    return Bounds.around(x, y).as_extent()


def _enclose(tile: Tile) -> None:
    """Grow each tile around its children, and keep errors from rising towards the leaves."""
    for child in tile.children:
        _enclose(child)
        tile.low, tile.high = np.minimum(tile.low, child.low), np.maximum(tile.high, child.high)
        tile.error = max(tile.error, child.error)


class _Writer:
    def __init__(self, folder: Path, frame: Frame | None, refine: Refine) -> None:
        self.folder, self.frame, self.refine = folder, frame, refine
        self.numbers = itertools.count(1)

    def describe(self, tile: Tile) -> tuple[dict[str, Any], int]:
        """A tile's JSON, and how many tiles that holds."""
        described = {"boundingVolume": self._volume(tile), "geometricError": float(tile.error)}
        if tile.content:
            described["content"] = {"uri": tile.content}
        children = [self.describe(child) for child in tile.children]
        if sum(count for _child, count in children) > TILES_PER_FILE:
            children = [
                (self._nest(child, tile.error), 1) if count > 20 else (child, count)
                for child, count in children
            ]
        if children:
            described["children"] = [child for child, _count in children]
        return described, 1 + sum(count for _child, count in children)

    def _nest(self, top: dict[str, Any], parent_error: float) -> dict[str, Any]:
        name = f"tileset-{next(self.numbers)}.json"
        self.save(name, top, float(parent_error))
        # With its parent's error, the link is followed as soon as the parent is refined.
        link = {"geometricError": float(parent_error), "content": {"uri": name}}
        return {"boundingVolume": top["boundingVolume"], **link}

    def _volume(self, tile: Tile) -> dict[str, Any]:
        if self.frame:
            half = (tile.high - tile.low) / 2 + _MARGIN_METRES
            box = np.concatenate([(tile.low + tile.high) / 2, np.diag(half).ravel()])
            return {"box": box.tolist()}
        around = Bounds(*tile.low[:2] - _MARGIN_DEGREES, *tile.high[:2] + _MARGIN_DEGREES)
        corners = around.as_extent().written
        angles = np.radians(np.clip(corners, [-180, -90] * 2, [180, 90] * 2)).tolist()
        heights = [float(tile.low[2]) - _MARGIN_METRES, float(tile.high[2]) + _MARGIN_METRES]
        return {"region": angles + heights}

    def save(self, name: str, top: dict[str, Any], error: float) -> None:
        document = {
            "asset": {"version": "1.1", "generator": "realscene"},
            "geometricError": error,
            "root": {"refine": self.refine, **top},
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_bytes(orjson.dumps(document))

"""Cut a model into the tiles of its finest level, which keep every triangle.

Triangles wait in a file, which is halved in space until each piece fits in memory.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import Floats
from tiles.scene.meshes import atlas
from tiles.scene.meshes.model import Look, Part, uv_areas
from tiles.scene.meshes.surfaces import welded
from tiles.scene.meshes.textures import PixelStore, Texture
from tiles.scene.writing import partition
from tiles.scene.writing.glb import CLAMP, Primitive

TILE_TRIANGLES = 24_000
TILE_TEXELS = 1024 * 1024
TRIANGLES_IN_MEMORY = 400_000
_FEWEST_TRIANGLES = 32
_REPEATED_SIDE = 2048

_TRIANGLE = np.dtype(
    [("corners", "f8", (3, 3)), ("uvs", "f4", (3, 2)), ("colours", "u1", (3, 4)), ("look", "i4")]
)
Triangles = NDArray[Any]


class Leaves:
    """`scratch` is an empty folder."""

    def __init__(self, parts: Iterable[Part], scratch: Path) -> None:
        self._path, self._store = scratch / "triangles", PixelStore(scratch)
        self._whole = lru_cache(16)(lambda texture: texture.for_tile(_REPEATED_SIDE))
        # Triangles that run past the edge of their texture need all of it, and are kept apart.
        self._numbers: dict[tuple[Look, bool], int] = {}
        self._coverage: dict[Texture | None, float] = defaultdict(float)
        with self._path.open("wb") as file:
            for part in parts:
                for start in range(0, len(part.triangles), TRIANGLES_IN_MEMORY):
                    self._records(part, part.triangles[start:][:TRIANGLES_IN_MEMORY]).tofile(file)
        self.count = _count(self._path)
        self._looks = list(self._numbers)
        self._texels = np.array([self._texels_of(*each) for each in self._looks])

    def _records(self, part: Part, triangles: NDArray[Any]) -> Triangles:
        records = np.empty(len(triangles), _TRIANGLE)
        records["corners"] = part.positions[triangles]
        records["uvs"] = 0 if part.uvs is None else part.uvs[triangles]
        records["colours"] = 255 if part.colours is None else part.colours[triangles]
        repeats = (np.abs(records["uvs"] - 0.5) > 0.501).any(axis=(1, 2))
        within, past = (
            self._numbers.setdefault((part.look, each), len(self._numbers))
            for each in (False, True)
        )
        records["look"] = np.where(repeats, past, within)
        self._coverage[part.look.texture] += uv_areas(records["uvs"][~repeats]).sum()
        return records

    def _texels_of(self, look: Look, repeats: bool) -> float:
        """A texture that is used over and over counts once: small tiles need no less of it."""
        if look.texture is None or repeats:
            return 0
        return math.prod(look.texture.size) / max(self._coverage[look.texture], 1)

    def tiles(self, advance: Callable[[float], None]) -> Iterator[list[Primitive]]:
        done = 0
        for piece in _pieces(self._path):
            for triangles in self._divide(piece):
                yield list(self._primitives(triangles))
                done += len(triangles)
                advance(done / self.count)

    def _divide(self, triangles: Triangles) -> Iterator[Triangles]:
        texels = uv_areas(triangles["uvs"]) @ self._texels[triangles["look"]]
        needed = max(len(triangles) / TILE_TRIANGLES, texels / TILE_TEXELS)
        if needed <= 1 or len(triangles) <= _FEWEST_TRIANGLES:
            yield triangles
            return
        for rows in partition.split(_centres(triangles), partition.branches_for(needed)):
            yield from self._divide(triangles[rows])

    def _primitives(self, triangles: Triangles) -> Iterator[Primitive]:
        triangles = triangles[np.argsort(triangles["look"], kind="stable")]
        numbers, starts = np.unique(triangles["look"], return_index=True)
        sharing: dict[Look, list[tuple[Texture, Triangles]]] = defaultdict(list)
        for number, own in zip(numbers, np.split(triangles, starts[1:]), strict=True):
            look, repeats = self._looks[number]
            if look.texture is None:
                yield _primitive(own, look, b"", None)
            elif not repeats:
                sharing[replace(look, texture=None, wrap=(CLAMP, CLAMP))].append(
                    (look.texture, own)
                )
            else:
                yield _primitive(own, look, self._whole(look.texture), own["uvs"])
        for look, members in sharing.items():
            uses = [(texture, own["uvs"]) for texture, own in members]
            together = np.concatenate([own for _texture, own in members])
            yield _primitive(together, look, *atlas.gather(uses, self._store))


def _primitive(triangles: Triangles, look: Look, image: bytes, uvs: Floats | None) -> Primitive:
    colours = triangles["colours"] if triangles["colours"].min() < 255 else None
    return welded(triangles["corners"], look.material(image), uvs, colours)


def _centres(triangles: Triangles) -> Floats:
    corners = triangles["corners"]
    return np.asarray(corners[:, 0] + corners[:, 1] + corners[:, 2]) / 3


def _count(path: Path) -> int:
    return path.stat().st_size // _TRIANGLE.itemsize


def _blocks(path: Path) -> Iterator[Triangles]:
    with path.open("rb") as file:
        while len(block := np.fromfile(file, _TRIANGLE, TRIANGLES_IN_MEMORY)):
            yield block


def _pieces(path: Path) -> Iterator[Triangles]:
    if _count(path) <= TRIANGLES_IN_MEMORY:
        yield from _blocks(path)
        path.unlink()
        return
    step = _count(path) // 10_000 + 1
    sample = np.concatenate([_centres(block[::step]) for block in _blocks(path)])
    axis = np.ptp(sample, axis=0).argmax()
    middle = np.median(sample[:, axis])
    halves = [path.with_name(path.name + digit) for digit in "01"]
    with halves[0].open("wb") as lower, halves[1].open("wb") as upper:
        for block in _blocks(path):
            along = _centres(block)[:, axis]
            # Triangles on the cut go to each side in turn, so both halves always shrink.
            is_lower = np.where(along == middle, np.arange(len(block)) % 2, along < middle) > 0
            block[is_lower].tofile(lower)
            block[~is_lower].tofile(upper)
    path.unlink()
    for half in halves:
        yield from _pieces(half)

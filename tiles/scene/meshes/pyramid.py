"""Put coarser and coarser levels over tiles, up to a single one that stands for them all."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _

from catalog.progress import Progress
from catalog.sources import Source
from tiles.scene.meshes.baking import bake
from tiles.scene.meshes.gltf import read_gltf
from tiles.scene.meshes.model import Look, Part, uv_areas
from tiles.scene.meshes.references import References
from tiles.scene.meshes.simplify import simplified
from tiles.scene.meshes.surfaces import welded
from tiles.scene.writing import partition
from tiles.scene.writing.glb import CLAMP, Z_UP_TO_Y_UP, Primitive, count_written, write_glb
from tiles.scene.writing.polygons import area_vectors
from tiles.scene.writing.tileset import Tile

_TRIANGLES = 6000
_MOST_TEXELS, _FEWEST_TEXELS = 300_000, 10_000
_TEXELS_PER_PLAIN_TRIANGLE = 50
# Clients refine at an error of 16 pixels, by when a texel covers 1.6 of them.
_ERROR_IN_TEXELS = 10


class Contents:
    """The GLB files of a tileset, a thousand to a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._numbers = itertools.count()

    def add(self, primitives: Sequence[Primitive]) -> Tile:
        number = next(self._numbers)
        uri = f"{number // 1000}/{number}.glb"
        return Tile(*write_glb(self.folder / uri, primitives), content=uri)

    def add_parts(self, parts: Sequence[Part]) -> Tile:
        """With their textures as they are."""
        textures = {part.look.texture for part in parts}
        images = {texture: texture.for_tile() if texture else b"" for texture in textures}
        return self.add(
            [
                Primitive(
                    part.positions,
                    part.triangles,
                    part.look.material(images[part.look.texture]),
                    uvs=part.uvs,
                    colours=part.colours,
                )
                for part in parts
            ]
        )

    def finest_count(self, root: Tile) -> int:
        """The triangles in the files of the tiles that nothing replaces."""
        leaves = (tile for tile in root.walk() if tile.content and not tile.children)
        return sum(count_written(self.folder / tile.content) for tile in leaves)

    def parts(self, tile: Tile) -> Iterator[Part]:
        """What a client draws for a tile before refining it."""
        if not tile.content:
            for child in tile.children:
                yield from self.parts(child)
            return
        for part in read_gltf(self.folder / tile.content, References(Source([self.folder]))):
            part.positions = part.positions @ Z_UP_TO_Y_UP[:3, :3]
            yield part


def build_pyramid(tiles: Sequence[Tile], contents: Contents, progress: Progress) -> Tile:
    done = 0

    def top_of(members: Sequence[Tile]) -> Tile:
        nonlocal done
        if len(members) == 1:
            return members[0]
        centres = np.array([tile.low + tile.high for tile in members])
        groups = partition.split(centres, partition.branches_for(len(members)))
        children = [top_of([members[row] for row in rows]) for rows in groups]
        parent = _coarsen(children, contents)
        done += len(children) - 1
        progress.advance(done / (len(tiles) - 1), _("Simplifying"))
        return parent

    return top_of(tiles)


def _coarsen(children: list[Tile], contents: Contents) -> Tile:
    parts = [part for child in children for part in contents.parts(child)]
    texels = np.clip(sum(map(_texels, parts)) / 3, _FEWEST_TEXELS, _MOST_TEXELS)
    areas = [_area(part) for part in parts]
    texel = max(math.sqrt(sum(areas) / texels), 1e-4)
    # Glass and cut-outs are simplified apart, since one material is drawn in one way.
    by_mode: dict[str, list[tuple[Part, float]]] = defaultdict(list)
    for part, area in zip(parts, areas, strict=True):
        by_mode[part.look.alpha_mode].append((part, area))
    total = sum(len(part.triangles) for part in parts)
    tile = contents.add([_baked(members, total, texel) for members in by_mode.values()])
    tile.error = max(texel * _ERROR_IN_TEXELS, *(child.error * 1.5 for child in children))
    tile.children = children
    return tile


def _baked(members: list[tuple[Part, float]], total: int, texel: float) -> Primitive:
    """Parts with their areas, which get their share of a tile that had `total` triangles."""
    parts = [part for part, _area in members]
    corners = np.concatenate([part.positions[part.triangles] for part in parts])
    coarse = simplified(corners, max(_TRIANGLES * len(corners) // total, _TRIANGLES // 10))
    image, uvs = bake(coarse, parts, texel)
    lit = sum(area if part.look.lit else -area for part, area in members) > 0
    look = Look(wrap=(CLAMP, CLAMP), alpha_mode=parts[0].look.alpha_mode, lit=lit)
    return welded(coarse, look.material(image), uvs)


def _area(part: Part) -> float:
    return float(np.linalg.norm(area_vectors(part.positions[part.triangles]), axis=1).sum() / 2)


def _texels(part: Part) -> float:
    if part.look.texture is None or part.uvs is None:
        return len(part.triangles) * _TEXELS_PER_PLAIN_TRIANGLE
    return float(uv_areas(part.uvs[part.triangles]).sum()) * math.prod(part.look.texture.size)

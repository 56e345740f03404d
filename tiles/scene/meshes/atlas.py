"""Gather the patches of large textures that one tile uses into a small picture of its own."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from realscene_core.crs import Floats
from tiles.scene.meshes.model import distinct
from tiles.scene.meshes.textures import Pixels, PixelStore, Texture, encode

Whole = NDArray[np.int64]

_MARGIN = 2
"""Pixels around each patch, for filtering to read."""


def pack(sizes: Whole) -> tuple[Whole, int, int]:
    """Places for rectangles (width, height) in rows, and the width and height that they fill."""
    width = max(math.ceil(math.sqrt(sizes.prod(axis=1).sum())), int(sizes[:, 0].max()))
    order = np.argsort(-sizes[:, 1], kind="stable")
    placed = []
    x = y = row_height = 0
    for across, down in sizes[order].tolist():
        if x + across > width:
            x, y, row_height = 0, y + row_height, 0
        placed.append((x, y))
        x, row_height = x + across, max(row_height, down)
    places = np.empty_like(sizes)
    places[order] = placed
    return places, width, y + row_height


def gather(uses: Sequence[tuple[Texture, Floats]], store: PixelStore) -> tuple[bytes, Floats]:
    """From textures with their triangles' (n, 3, 2) uvs: one image, and all the uvs in it."""
    in_pixels = [uvs.clip(0, 1).astype(float) * texture.size for texture, uvs in uses]
    found = [_patches(corners, use[0].size) for use, corners in zip(uses, in_pixels, strict=True)]
    sizes = np.concatenate([boxes[:, 2:] - boxes[:, :2] for boxes, _owners in found])
    if len(uses) == 1 and sizes.prod(axis=1).sum() > 0.7 * math.prod(uses[0][0].size):
        return uses[0][0].for_tile(), uses[0][1]
    places, width, height = pack(sizes)
    atlas: Pixels = np.full((height, width, 4), (128, 128, 128, 255), np.uint8)
    moved = []
    for (texture, _uvs), corners, (boxes, owners) in zip(uses, in_pixels, found, strict=True):
        own, places = places[: len(boxes)], places[len(boxes) :]
        pixels = store.pixels(texture)
        for (left, top, right, bottom), (x, y) in zip(boxes.tolist(), own.tolist(), strict=True):
            atlas[y : y + bottom - top, x : x + right - left] = pixels[top:bottom, left:right]
        # Where the source ends there is no margin, so keep filtering off the next patch.
        inside = corners.clip(0.5, np.array(texture.size) - 0.5)
        moved.append(inside + (own - boxes[:, :2])[owners, None])
    return encode(Image.fromarray(atlas)), np.concatenate(moved) / (width, height)


def _patches(corners: Floats, size: tuple[int, int]) -> tuple[Whole, NDArray[np.intp]]:
    """Boxes (left, top, right, bottom) around joined triangles, and each triangle's box."""
    owners = _islands(distinct(corners.reshape(-1, 2))[1].reshape(-1, 3))
    low = np.full((owners.max() + 1, 2), np.inf)
    high = -low
    np.minimum.at(low, owners, corners.min(axis=1))
    np.maximum.at(high, owners, corners.max(axis=1))
    low, high = np.maximum(np.floor(low) - _MARGIN, 0), np.minimum(np.ceil(high) + _MARGIN, size)
    whole = np.concatenate([low.min(axis=0), high.max(axis=0)])
    if (high - low).prod(axis=1).sum() >= (whole[2:] - whole[:2]).prod():
        return whole.astype(np.int64)[None], np.zeros_like(owners)
    return np.hstack([low, high]).astype(np.int64), owners


def _islands(triangles: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each triangle, the number of the group that shared vertices join it to."""
    leaders = np.arange(triangles.max() + 1)
    while True:
        own = leaders[triangles]
        lowest = own.min(axis=1)
        if (own == lowest[:, None]).all():
            return np.unique(lowest, return_inverse=True)[1]
        np.minimum.at(leaders, own.ravel(), lowest.repeat(3))
        while ((further := leaders[leaders]) != leaders).any():
            leaders = further

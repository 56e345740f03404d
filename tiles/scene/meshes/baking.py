"""Paint a simplified surface with the colours of the detailed one.

Photogrammetry's textures are cut into so many patches that no simplification can keep them. So
the detailed surface is sampled into coloured voxels, and each new triangle gets a patch of a new
texture, whose texels look for the nearest voxel along the triangle's normal.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from realscene_core.crs import Floats
from tiles.scene.meshes.atlas import pack
from tiles.scene.meshes.model import Part, wrapped
from tiles.scene.meshes.textures import encode
from tiles.scene.writing.glb import to_screen
from tiles.scene.writing.polygons import area_vectors, starts_of, unit

_SAMPLES_PER_TEXEL = 3
_PROBES = (0, 0.8, -0.8, 1.6, -1.6, 2.4, -2.4)
_LEVELS = 6
_MARGIN = 1
_LONGEST_PATCH, _MOST_TEXELS = 1024, 1_200_000
# Multiples of these two fill a square more evenly than random numbers do.
_SPREAD = (0.7548776662466927, 0.5698402909980532)


def bake(corners: Floats, detailed: Sequence[Part], texel: float) -> tuple[bytes, Floats]:
    """An image with texels of this many metres, and the triangles' (n, 3, 2) uvs in it.

    The parts have one alpha mode. Unless that is OPAQUE, the image has their alpha.
    """
    # Each triangle lies in its patch with its longest edge along the top.
    lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
    rows = np.arange(len(corners))[:, None]
    turned = (lengths.argmax(axis=1)[:, None] + np.arange(3)) % 3
    start, end, apex = corners[rows, turned].transpose(1, 0, 2)
    base = end - start
    foot = ((apex - start) * base).sum(axis=1) / np.maximum((base * base).sum(axis=1), 1e-18)
    rise = apex - start - foot[:, None] * base
    spans = np.linalg.norm([base, rise], axis=2).T / texel
    # Slivers have long patches and hardly any area, so they could make the image of any size.
    while (np.ceil(spans) + 2 * _MARGIN).prod(axis=1).sum() > _MOST_TEXELS:
        spans *= 0.8
    spans = np.ceil(spans).clip(1, _LONGEST_PATCH).astype(np.int64)
    sizes = spans + 2 * _MARGIN
    places, width, height = pack(sizes)

    owners, number = _numbered(sizes.prod(axis=1))
    y, x = np.divmod(number, sizes[owners, 0])
    across, down = ((np.column_stack([x, y]) + 0.5 - _MARGIN) / spans[owners]).T
    # Only texels that filtering can reach are looked up; the rest get their patch's mean.
    reach = 1.5 / spans[owners]
    depth = (down - reach[:, 1]).clip(0, 1)
    near = across + reach[:, 0] >= foot[owners] * depth
    near &= across - reach[:, 0] <= 1 - (1 - foot[owners]) * depth
    own = owners[near]
    points = start[own] + across[near, None].clip(0, 1) * base[own]
    points += down[near, None].clip(0, 1) * rise[own]
    found = _look_up(points, unit(area_vectors(corners))[own], detailed, texel)
    colours = _straight(_means(own, found, len(corners)))[owners]
    colours[near] = _straight(found)
    image = np.full((height, width, found.shape[1]), 128, np.uint8)
    image[..., 3:] = 255
    image[places[owners, 1] + y, places[owners, 0] + x] = colours

    in_patch = np.zeros((len(corners), 3, 2))
    in_patch[:, 1, 0], in_patch[:, 2, 0], in_patch[:, 2, 1] = 1, foot, 1
    uvs = np.empty_like(in_patch)
    uvs[rows, turned] = (in_patch * spans[:, None] + places[:, None] + _MARGIN) / (width, height)
    return encode(Image.fromarray(image)), uvs


def _straight(colours: Floats) -> NDArray[np.uint8]:
    """Samples are multiplied by their alpha, so that what is clear adds no colour to a mean."""
    if colours.shape[1] == 4:
        alpha = colours[:, 3:]
        mean = colours[:, :3].sum(axis=0) / max(alpha.sum(), 1)
        shares = np.where(alpha > 0, colours[:, :3] / np.maximum(alpha, 1e-9), mean)
        colours = np.hstack([shares * 255, alpha]).round().clip(0, 255)
    return colours.astype(np.uint8)


def _numbered(counts: NDArray[np.int64]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For so many items of each owner: every item's owner, and its number there."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - starts_of(counts)[owners]


def _means(groups: NDArray[np.intp], values: Floats, count: int) -> Floats:
    sums = np.column_stack([np.bincount(groups, column, count) for column in values.T])
    return sums / np.maximum(np.bincount(groups, minlength=count), 1)[:, None]


def _look_up(points: Floats, normals: Floats, detailed: Sequence[Part], texel: float) -> Floats:
    sampled = [_samples(part, texel) for part in detailed]
    places, colours = (np.concatenate(arrays) for arrays in zip(*sampled, strict=True))
    usual = colours.mean(axis=0) if len(colours) else np.full(colours.shape[1], 128.0)
    found = np.tile(usual, (len(points), 1))
    missing = np.arange(len(points))
    for level in range(_LEVELS if len(colours) else 0):
        cell = texel * 2**level
        keys, voxels = np.unique(_keys(places, cell), return_inverse=True)
        places, colours = _means(voxels, places, len(keys)), _means(voxels, colours, len(keys))
        for probe in _PROBES:
            wanted = _keys(points[missing] + normals[missing] * (probe * cell), cell)
            nearest = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            hit = keys[nearest] == wanted
            found[missing[hit]] = colours[nearest[hit]]
            missing = missing[~hit]
    return found


def _keys(points: Floats, cell: float) -> NDArray[np.int64]:
    x, y, z = np.floor(points / cell + 0.37).astype(np.int64).T
    return np.asarray((x << 42) + (y << 21) + z)


def _samples(part: Part, texel: float) -> tuple[Floats, Floats]:
    """Points spread over a part, with their screen colours."""
    areas = np.linalg.norm(area_vectors(part.positions[part.triangles]), axis=1) / 2
    owners, number = _numbered(np.ceil(areas / texel**2 * _SAMPLES_PER_TEXEL).astype(np.int64))
    weights = (number[:, None] * _SPREAD + 1 / 3) % 1
    weights = np.where((weights[:, :1] + weights[:, 1:]) > 1, 1 - weights, weights)

    def between(values: NDArray[np.generic]) -> Floats:
        first, second, third = values.astype(float)[part.triangles.T]
        along = weights[:, :1] * (second - first)[owners] + weights[:, 1:] * (third - first)[owners]
        return np.asarray(first[owners] + along)

    look = part.look
    colours = (
        np.tile([*to_screen(np.array(look.colour[:3])), look.colour[3]], (len(owners), 1)) * 255
    )
    if part.colours is not None:
        colours *= between(part.colours) / 255
    if look.texture and part.uvs is not None:
        uvs, size = wrapped(between(part.uvs), look.wrap), np.array(look.texture.size)
        x, y = np.minimum((uvs * size).astype(np.intp), size - 1).T
        colours *= look.texture.pixels()[y, x] / 255
    if look.alpha_mode == "OPAQUE":
        return between(part.positions), colours[:, :3]
    if look.alpha_mode == "MASK":
        colours[:, 3] = np.where(colours[:, 3] < look.cutoff * 255, 0, 255)
    colours[:, :3] *= colours[:, 3:] / 255
    return between(part.positions), colours

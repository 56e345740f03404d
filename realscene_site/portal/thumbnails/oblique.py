"""Draw surfaces and points from the south-west and above, by scattering dots over them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from realscene_core.crs import Floats
from tiles.scene.meshes.model import Part
from tiles.scene.writing.glb import to_screen

Size = tuple[int, int]
Dots = tuple[NDArray[Any], NDArray[Any]]
"""Rows of column, row and nearness, and rows of red, green and blue."""

_OVERSAMPLING = 2
_DOTS_PER_PIXEL = 1.2
_MOST_DOTS = 900_000
_TEXTURE_SIDE = 1024
_HEADING, _PITCH = np.radians([28, 30])
_RIGHT = np.array([np.cos(_HEADING), -np.sin(_HEADING), 0])
_TOWARDS_EYE = np.array([-np.sin(_HEADING), -np.cos(_HEADING), np.tan(_PITCH)]) * np.cos(_PITCH)
_AXES = np.stack([_RIGHT, np.cross(_RIGHT, _TOWARDS_EYE), _TOWARDS_EYE], -1)
_SUN = np.array([0.42, -0.5, 0.757])


def draw(parts: list[Part], size: Size) -> Image.Image | None:
    """Positions are metres east, north and up. A part without triangles is a cloud of points."""
    frame = np.array(size) * _OVERSAMPLING
    seen = [part.positions @ _AXES for part in parts]
    every = np.concatenate(seen)[:, :2]
    low, high = every.min(0), every.max(0)
    if not (np.isfinite(every).all() and (high > low).any()):
        return None
    scale = 0.94 / ((high - low) / frame).max()
    shift = np.r_[frame / 2 - scale * (low + high) / 2, 0]
    placed = [(points * scale + shift).astype("float32") for points in seen]

    covers = [_cover(points[part.triangles]) for part, points in zip(parts, placed, strict=True)]
    density = min(_DOTS_PER_PIXEL, _MOST_DOTS / (sum(cover.sum() for cover in covers) + 1))
    nearest = np.full(frame.prod(), -np.inf, "float32")
    pixels = np.zeros((frame.prod(), 4), "uint8")
    for part, points, cover in zip(parts, placed, covers, strict=True):
        places, colours = (
            _scatter(part, points, cover * density) if len(cover) else _own(part, points)
        )
        corner = places[:, 1].astype(int) * frame[0] + places[:, 0].astype(int)
        # Each dot takes two by two pixels, which closes the gaps that chance leaves.
        for index in (corner, corner + 1, corner + frame[0], corner + frame[0] + 1):
            np.maximum.at(nearest, index, places[:, 2])
            shown = nearest[index] == places[:, 2]
            pixels[index[shown], :3], pixels[index[shown], 3] = (
                colours[shown].clip(0, 255).round(),
                255,
            )
    return Image.fromarray(pixels.reshape(frame[1], frame[0], 4)).reduce(_OVERSAMPLING)


def _cover(corners: Floats) -> Floats:
    """About how many pixels each triangle takes. A sliver counts by its length."""
    first, second = (corners[:, end, :2] - corners[:, 0, :2] for end in (1, 2))
    area = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2
    return area + (np.hypot(*first.T) + np.hypot(*second.T)) / 4


def _own(part: Part, points: Floats) -> Dots:
    return points, np.full((len(points), 3), 150) if part.colours is None else part.colours[:, :3]


def _scatter(part: Part, points: Floats, wanted: Floats) -> Dots:
    counts = np.diff(np.cumsum(wanted, dtype=float).astype(int), prepend=0)
    faces = np.repeat(np.arange(len(counts)), counts)
    # Multiples of two irrational numbers spread more evenly than random ones.
    shares = (np.arange(len(faces))[:, None] * (0.7548776662, 0.5698402910) % 1).astype("float32")
    shares = np.where(shares.sum(1, keepdims=True) > 1, 1 - shares, shares)
    a, b, c = part.triangles[faces].T

    def between(values: NDArray[Any]) -> NDArray[Any]:
        own = values.astype("float32")
        return own[a] + (own[b] - own[a]) * shares[:, :1] + (own[c] - own[a]) * shares[:, 1:]

    colours = np.tile(255 * to_screen(np.array(part.look.colour[:3], "float32")), (len(faces), 1))
    if part.colours is not None:
        colours *= between(part.colours[:, :3]) / 255
    if part.look.texture and part.uvs is not None:
        with part.look.texture.opened() as image:
            image.thumbnail((_TEXTURE_SIDE, _TEXTURE_SIDE))
            texels = np.asarray(image.convert("RGB"))
        height, width, _bands = texels.shape
        col, row = (np.floor(between(part.uvs) * (width, height)).astype(int) % (width, height)).T
        colours *= texels[row, col] / 255
    if part.look.lit:
        colours *= _light(part)[faces, None]
    return between(points), colours


def _light(part: Part) -> Floats:
    corners = part.positions[part.triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals *= np.sign(normals @ _TOWARDS_EYE)[:, None]
    return 0.56 + 0.36 * normals @ _SUN / (np.linalg.norm(normals, axis=1) + 1e-12)

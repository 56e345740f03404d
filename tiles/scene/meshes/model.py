"""What every reader of models yields: parts, each of triangles with one look."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core.crs import Floats
from realscene_core.errors import DataError
from tiles.scene.meshes.textures import Texture
from tiles.scene.writing.glb import CLAMP, MIRRORED, REPEAT, Material

POINTS, LINES, LINE_LOOP, LINE_STRIP, TRIANGLES, STRIP, FAN, QUADS, QUAD_STRIP, POLYGON = range(10)
"""OpenGL's ways to join vertices, which glTF and OSGB number alike."""


@dataclass(frozen=True)
class Look:
    colour: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
    """Linear red, green, blue and alpha."""
    texture: Texture | None = None
    wrap: tuple[int, int] = (REPEAT, REPEAT)
    alpha_mode: str = "OPAQUE"
    lit: bool = False
    cutoff: float = 0.5
    """Below this alpha, MASK draws nothing."""

    def material(self, image: bytes = b"") -> Material:
        # Surveys have holes and turned faces, which look best drawn from both sides.
        unlit = not self.lit
        return Material(self.colour, image, self.wrap, unlit, True, self.alpha_mode, self.cutoff)


@dataclass
class Part:
    positions: Floats
    triangles: NDArray[Any]
    look: Look = field(default_factory=Look)
    uvs: NDArray[Any] | None = None
    """From the image's top left corner."""
    colours: NDArray[np.uint8] | None = None
    """(n, 4) screen (sRGB) bytes."""

    def cleaned(self) -> "Part":
        """Without unused vertices, and without triangles that lack a corner or a number."""
        usable = np.asarray(np.isfinite(self.positions).all(axis=1))
        triangles = self.triangles[usable[self.triangles].all(axis=1)]
        used = np.zeros(len(usable), np.bool_)
        used[triangles] = True
        uvs = self.uvs if self.look.texture else None
        return Part(
            self.positions[used],
            (np.cumsum(used) - 1)[triangles],
            replace(self.look, texture=None) if uvs is None else self.look,
            None if uvs is None else np.nan_to_num(uvs[used]).clip(-1e6, 1e6),
            None if self.colours is None else self.colours[used],
        )


def triangles_of(mode: int, indices: NDArray[Any]) -> NDArray[np.intp]:
    """Points and lines give none."""
    indices = indices.astype(np.intp)
    if mode == TRIANGLES:
        return indices[: len(indices) // 3 * 3].reshape(-1, 3)
    if mode == QUADS:
        quads = indices[: len(indices) // 4 * 4].reshape(-1, 4)
        return quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    if len(indices) < 3 or mode not in (STRIP, QUAD_STRIP, FAN, POLYGON):
        return np.empty((0, 3), np.intp)
    triangles = np.column_stack([indices[:-2], indices[1:-1], indices[2:]])
    if mode in (FAN, POLYGON):
        triangles[:, 0] = indices[0]
    else:
        triangles[1::2] = triangles[1::2, ::-1]
    return triangles


def other_shapes(mode: int, vertices: int) -> Counter[str]:
    """What so many vertices draw that `triangles_of` does not give."""
    if mode == POINTS:
        return Counter({_("single points"): vertices})
    if mode in (LINES, LINE_LOOP, LINE_STRIP):
        return Counter({_("lines"): vertices // 2 if mode == LINES else min(vertices, 1)})
    if mode > POLYGON:
        return Counter({_("faces for shaders"): 1})
    spare = (
        vertices % {TRIANGLES: 3, QUADS: 4}[mode] if mode in (TRIANGLES, QUADS) else vertices < 3
    )
    return Counter({_("faces with too few corners"): 1} if vertices and spare else {})


def wrapped(uvs: Floats, wrap: tuple[int, int]) -> Floats:
    """Where in its picture each of (n, 2) uvs falls."""
    return np.column_stack([wrapped_along(*each) for each in zip(uvs.T, wrap, strict=True)])


def wrapped_along(values: Floats, wrap: int) -> Floats:
    if wrap == MIRRORED:
        return 1 - np.abs(values % 2 - 1)
    return values.clip(0, 1) if wrap == CLAMP else values % 1


def uv_areas(uvs: NDArray[Any]) -> Floats:
    """The share of its texture that each triangle (n, 3, 2) covers."""
    first, second = (uvs[:, corner].astype(float) - uvs[:, 0] for corner in (1, 2))
    return np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


def colour_bytes(values: NDArray[Any]) -> NDArray[np.uint8]:
    """Three or four channels from 0 to 1, as four bytes."""
    colours = np.full((len(values), 4), 255, np.uint8)
    colours[:, : values.shape[1]] = np.round(np.nan_to_num(values).clip(0, 1) * 255)
    return colours


def distinct(rows: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """One row number for each distinct row, and for each row its place among those."""
    # Sorting one 64-bit hash is many times faster than sorting whole rows.
    digest = np.zeros(len(rows), np.uint64)
    for column in (rows.astype(np.float64) + 0.0).view(np.uint64).T:
        digest = (digest ^ column ^ column >> 31) * np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> 29
    digests, places = np.unique(digest, return_inverse=True)
    chosen = np.empty(len(digests), np.intp)
    chosen[places] = np.arange(len(rows))
    return chosen, places


def damaged(path: Path, cause: object) -> DataError:
    message = _("The model %(name)s is damaged or incomplete. Copy or export it again. (%(cause)s)")
    return DataError(message % {"name": path.name, "cause": str(cause)[:200]})

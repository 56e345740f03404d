"""Build a textured OBJ from flat faces. Sunlight is baked into the texture, as in a photo mesh."""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw

from realscene_core.crs import Floats
from realscene_site.demo import land

_CELL = 64
_MARGIN = 6
_SHADES = 8
_SUN = np.array([-0.25, -0.62, 0.74])


class Material(NamedTuple):
    colour: tuple[int, int, int]
    pattern: str = ""
    """Empty, or one of ribs, windows and lanes."""


class Model:
    """Corners are (u, v, height), anticlockwise seen from outside."""

    def __init__(self) -> None:
        self.faces: list[tuple[Floats, int]] = []
        self.materials: dict[Material, int] = {}

    def face(self, corners: ArrayLike, material: Material) -> None:
        """A triangle or a quadrilateral, whose first side is the bottom of the pattern."""
        row = self.materials.setdefault(material, len(self.materials))
        self.faces.append((np.asarray(corners, float), row))

    def loft(self, rings: list[Floats], material: Material) -> None:
        """Walls from each ring of corners to the next above it. A ring of one corner is a tip."""
        for lower, upper in pairwise(rings):
            for left, right in pairwise([*range(max(len(lower), len(upper))), 0]):
                bottom = lower[[left, right]] if len(lower) > 1 else lower
                top = upper[[right, left]] if len(upper) > 1 else upper
                self.face([*bottom, *top], material)

    def solid(self, lower: Floats, upper: Floats, material: Material) -> None:
        self.loft([lower, upper], material)
        self.face(upper, material._replace(pattern=""))

    def beam(self, start: ArrayLike, end: ArrayLike, width: float, material: Material) -> None:
        """A square bar, which must not be level."""
        section = ring(0, 0, 0, width, width)
        self.solid(section + np.asarray(start), section + np.asarray(end), material)

    def write(self, path: Path) -> None:
        """The model in metres east, north and up from the land's origin."""
        library, texture = path.with_suffix(".mtl"), path.with_suffix(".png")
        self._atlas().save(texture)
        library.write_text(f"newmtl atlas\nKd 1 1 1\nmap_Kd {texture.name}\n")
        lines, count = [f"mtllib {library.name}", "usemtl atlas"], 0
        for corners, row in self.faces:
            east, north = land.to_offsets(corners[:, 0], corners[:, 1])
            for x, y, z in zip(east, north, corners[:, 2], strict=True):
                lines.append(f"v {x:.2f} {y:.2f} {z:.2f}")
            lines += self._texture_corners(row, _shade_of(corners))[: len(corners)]
            for second in range(2, len(corners)):
                numbers = (count + 1, count + second, count + second + 1)
                lines.append("f " + " ".join(f"{number}/{number}" for number in numbers))
            count += len(corners)
        path.write_text("\n".join(lines) + "\n")

    def _texture_corners(self, row: int, shade: int) -> list[str]:
        near, far = _MARGIN / _CELL, 1 - _MARGIN / _CELL
        return [
            f"vt {(shade + x) / _SHADES:.4f} {1 - (row + y) / len(self.materials):.4f}"
            for x, y in ((near, far), (far, far), (far, near), (near, near))
        ]

    def _atlas(self) -> Image.Image:
        """A row for each material, from shade to sunlight."""
        rows = []
        for material in self.materials:
            swatch = np.asarray(_swatch(material))
            rows.append(np.hstack([swatch * light for light in np.linspace(0.6, 1.04, _SHADES)]))
        return Image.fromarray(np.vstack(rows).clip(0, 255).astype("uint8"))


def ring(u: float, v: float, height: float, length: float, depth: float) -> Floats:
    """A level rectangle."""
    signs = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)])
    return np.array([u, v, height], float) + signs * np.array([length, depth, 0]) / 2


def _shade_of(corners: Floats) -> int:
    (a, b, c), (d, e, f) = (corners[1:3] - corners[0]).tolist()
    normal = np.array([b * f - c * e, c * d - a * f, a * e - b * d])
    facing = float(normal @ _SUN / np.linalg.norm(normal))
    return round(max(facing * 0.7 + 0.3, 0) * (_SHADES - 1))


def _swatch(material: Material) -> Image.Image:
    swatch = Image.new("RGB", (_CELL, _CELL), material.colour)
    pen = ImageDraw.Draw(swatch, "RGBA")
    if material.pattern == "ribs":
        for x in range(1, _CELL, 4):
            pen.line([x, 0, x, _CELL], (0, 0, 0, 46))
    elif material.pattern == "windows":
        for x in range(10, _CELL - 12, 12):
            pen.rectangle([x, 22, x + 7, 44], (48, 34, 30, 190))
            pen.line([x, 30, x + 7, 30], material.colour)
    elif material.pattern == "lanes":
        for x in (0, _CELL - 11):
            pen.rectangle([x, 0, x + 11, _CELL], (196, 192, 184))
        pen.line([32, 18, 32, 46], (232, 204, 110))
    return swatch

"""Read the materials of an OBJ file's library."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _

from realscene_core import text
from realscene_core.crs import Floats
from tiles.scene.meshes.layering import Layer, Layered
from tiles.scene.meshes.model import Look
from tiles.scene.meshes.reading import BY_TR, INVERTED, OPAQUE, STATED
from tiles.scene.meshes.references import References, spellings
from tiles.scene.meshes.statements import Mapping, numbers_in, parse_map
from tiles.scene.meshes.textures import Texture
from tiles.scene.meshes.transparency import by_alpha
from tiles.scene.writing.glb import CLAMP, REPEAT, to_linear

_GREY = Look((0.6, 0.6, 0.6, 1.0), lit=True)
# Photographs are sometimes given as the ambient or glowing map alone, to keep light off them.
_COLOUR_MAPS, _OPACITY_MAPS = ("map_kd", "map_ka", "map_ke"), ("map_d", "map_opacity")
_MAP_KEYWORDS = ("map_", "bump", "disp", "decal", "refl", "norm")
_UNCHANGED = (0, 1)

Statements = dict[str, str]


@dataclass(frozen=True)
class Material:
    look: Look
    bare: Look
    """For faces without texture coordinates."""
    mapping: Mapping = Mapping()  # noqa: RUF009

    def mapped(self, uvs: Floats) -> Floats:
        """An OBJ's texture coordinates, as those of `look`."""
        texture = self.look.texture
        if isinstance(texture, Layered) and not texture.fits_every_uv:
            _note_misfit(texture, uvs)
        with np.errstate(invalid="ignore", over="ignore"):
            return (uvs * self.mapping.scale + self.mapping.offset) * (1, -1) + (0, 1)


PLAIN = Material(_GREY, _GREY)


def _note_misfit(texture: Texture, uvs: Floats) -> None:
    if (np.abs(uvs - 0.5) > 0.501).any():
        message = _(
            "These textures and their opacity maps repeat at different intervals, so only the "
            "first repeat is exact (%(count)d): %(names)s. Give both the same options."
        )
        texture.reading.note(message, texture.name)


def read_materials(path: Path, references: References) -> dict[str, Callable[[], Material]]:
    """Each is made when it is first used, since a shared library may name many other pictures."""
    statements: dict[str, Statements] = {}
    current: Statements = {}
    for line in text.decode(path.read_bytes()).splitlines():
        keyword, rest = [*line.split(None, 1), "", ""][:2]
        if keyword.lower() == "newmtl":
            current = statements.setdefault(rest.strip(), {})
        current[keyword.lower()] = rest.strip()
    library = _Library(path, references)
    made = {name: cache(partial(library.material, name, each)) for name, each in statements.items()}
    return {spelt: make for name, make in made.items() for spelt in spellings(name)}


class _Library:
    def __init__(self, path: Path, references: References) -> None:
        self.path, self.references, self.reading = path, references, references.reading
        self._textures: dict[Path, Texture] = {}
        self._layered: dict[tuple[Layer | None, Layer | None], Layered] = {}

    def material(self, name: str, stated: Statements) -> Material:
        alpha = self._alpha(name, stated)
        numbers = np.clip(numbers_in(stated.get("kd", "")) or [0.8], 0, 1)
        plain = Look((*to_linear(np.resize(numbers, 3)).tolist(), alpha), lit=True)
        colour, opacity = self._layer(stated, _COLOUR_MAPS), self._layer(stated, _OPACITY_MAPS)
        self._count_unused(stated, [layer.map.name for layer in (colour, opacity) if layer])
        bare = by_alpha(
            replace(_GREY, colour=(*_GREY.colour[:3], alpha)) if colour else plain, self.reading
        )
        if colour and opacity and self._adds_nothing(opacity, colour):
            opacity = None
        if colour and not opacity and colour.map.levels == _UNCHANGED:
            texture, mapping = colour.texture, colour.map.mapping
        elif first := colour or opacity:
            layered = Layered(first.texture.name, b"", self.reading, colour=colour, opacity=opacity)
            texture = layered = self._layered.setdefault((colour, opacity), layered)
            mapping = layered.mapping
        else:
            return Material(bare, bare)
        wrap = CLAMP if mapping.clamps else REPEAT
        look = Look((1.0, 1.0, 1.0, alpha)) if colour else plain
        look = by_alpha(replace(look, texture=texture, wrap=(wrap, wrap)), self.reading)
        return Material(look, bare, mapping)

    def _alpha(self, name: str, stated: Statements) -> float:
        """`d` is opacity and `Tr` its opposite, but exporters mix them up."""
        dissolve, clearness = (_fraction(stated.get(key, "")) for key in ("d", "tr"))
        choice = self.reading.transparency
        if clearness is None:
            alpha = 1.0 if dissolve is None else dissolve
        elif choice == INVERTED:
            alpha = clearness
        elif dissolve is None or choice == BY_TR:
            alpha = round(1 - clearness, 6)
        else:
            alpha = dissolve
            is_alike = min(abs(dissolve - clearness), abs(dissolve + clearness - 1)) < 0.01
            if 0 < clearness < 1 and not is_alike and not choice:
                message = _(
                    "The d and Tr of these materials disagree, and d is used (%(count)d): "
                    "%(names)s. For Tr, use --option transparency=tr."
                )
                self.reading.note(message, name)
        if alpha or choice == STATED:
            return alpha
        if choice != OPAQUE:
            message = _(
                "These materials are stated to be invisible (d 0 or Tr 1), which exporters often "
                "write for opaque, so they are shown (%(count)d): %(names)s. To hide them, use "
                "--option transparency=stated."
            )
            self.reading.note(message, name)
        return 1.0

    def _layer(self, stated: Statements, keywords: tuple[str, ...]) -> Layer | None:
        maps = (parse_map(stated.get(keyword, "")) for keyword in keywords)
        if not (found := next((each for each in maps if each.name), None)):
            return None
        if not (file := found.file(self.path, self.references)):
            self.references.missing[found.name] = None
            return None
        return Layer(self._textures.setdefault(file, Texture(file.name, file, self.reading)), found)

    def _adds_nothing(self, opacity: Layer, colour: Layer) -> bool:
        """Exporters name the picture of colours again to say that its alpha counts."""
        if opacity.texture is not colour.texture or opacity.map.channel not in ("", "m"):
            return False
        if colour.texture.has_alpha:
            return opacity.map.levels == _UNCHANGED
        if not self.reading.transparency:
            message = _(
                "These textures are named as opacity maps too, but have no alpha, so they are "
                "drawn opaque (%(count)d): %(names)s. To make their dark parts clear, use "
                "--option transparency=stated."
            )
            self.reading.note(message, colour.texture.name)
        return self.reading.transparency != STATED

    def _count_unused(self, stated: Statements, used: list[str]) -> None:
        maps = (rest for keyword, rest in stated.items() if keyword.startswith(_MAP_KEYWORDS))
        names = (
            {parse_map(rest).name for rest in maps} - {"", *used} - self.references.missing.keys()
        )
        self.reading.unused[_("maps other than colour and opacity")] += len(names)


def _fraction(written: str) -> float | None:
    return next((min(max(number, 0.0), 1.0) for number in numbers_in(written)), None)

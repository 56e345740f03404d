"""Read the materials of an OBJ file's library."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _

from realscene_core import text
from realscene_core.crs import Floats
from realscene_core.errors import DataError
from tiles.scene.meshes.colouring import ROUNDED_ONE, fractions_of, shows_light_map
from tiles.scene.meshes.layering import Layer, Layered
from tiles.scene.meshes.model import Look
from tiles.scene.meshes.reading import BY_TR, INVERTED, NAMES_SHOWN, OPAQUE, STATED
from tiles.scene.meshes.references import References, spellings
from tiles.scene.meshes.statements import Mapping, numbers_in, parse_map
from tiles.scene.meshes.textures import Texture
from tiles.scene.meshes.transparency import by_alpha, note_glass
from tiles.scene.writing.glb import CLAMP, REPEAT, to_linear

_GREY = Look((0.6, 0.6, 0.6, 1.0), lit=True)
_COLOUR_MAPS, _OPACITY_MAPS = ("map_kd", "map_ka", "map_ke"), ("map_d", "map_opacity")
_GLASS_MODELS = ("4", "6", "7", "9")
_MAP_KEYWORDS = ("map_", "bump", "disp", "decal", "refl", "norm")
_UNCHANGED = (0, 1)

Statements = dict[str, str]


@dataclass(frozen=True)
class Material:
    look: Look
    bare: Look
    """For faces without texture coordinates."""
    mapping: Mapping = Mapping()  # noqa: RUF009
    has_own_colour: bool = False
    """Whether `bare` has a stated colour other than white."""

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
    library = _Library(path, references, list(statements.values()))
    made = {name: cache(partial(library.material, name, each)) for name, each in statements.items()}
    return {spelt: make for name, make in made.items() for spelt in spellings(name)}


class _Library:
    def __init__(self, path: Path, references: References, every: list[Statements]) -> None:
        self.path, self.references, self.reading = path, references, references.reading
        self._every = every
        self._textures: dict[Path, Texture] = {}
        self._layered: dict[tuple[Layer | None, Layer | None], Layered] = {}

    def material(self, name: str, stated: Statements) -> Material:
        try:
            return self._material(name, stated)
        except DataError as error:
            faults = list(dict.fromkeys([error.message, *self._unreadable_pictures()]))
            if more := faults[NAMES_SHOWN:]:
                faults[-len(more) :] = [_("%d files in all could not be read.") % len(faults)]
            raise DataError(" ".join(faults)) from error

    def _unreadable_pictures(self) -> Iterator[str]:
        """All at once, so that the user need not find them one job at a time."""
        for stated, keywords in product(self._every, (_COLOUR_MAPS, _OPACITY_MAPS)):
            try:
                if layer := self._layer(stated, keywords):
                    _header = layer.texture.header
            except DataError as error:
                yield error.message

    def _material(self, name: str, stated: Statements) -> Material:
        alpha, written = self._alpha(name, stated), numbers_in(stated.get("kd", ""))[:3]
        numbers = fractions_of(written or [0.8], name, self.reading)
        plain = Look((*to_linear(np.resize(numbers, 3)).tolist(), alpha), lit=True)
        colour = self._colour_layer(name, stated, numbers.tolist() if written else [])
        opacity = self._layer(stated, _OPACITY_MAPS)
        has_own_colour = bool(written and not colour and numbers.min() < 1)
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
            return Material(bare, bare, has_own_colour=has_own_colour)
        wrap = CLAMP if mapping.clamps else REPEAT
        look = Look((1.0, 1.0, 1.0, alpha)) if colour else plain
        look = by_alpha(replace(look, texture=texture, wrap=(wrap, wrap)), self.reading)
        return Material(look, bare, mapping, has_own_colour)

    def _colour_layer(self, name: str, stated: Statements, own: list[float]) -> Layer | None:
        keyword = next((key for key in _COLOUR_MAPS if parse_map(stated.get(key, "")).name), "")
        if keyword in ("map_ka", "map_ke"):
            is_off = keyword == "map_ke" and set(numbers_in(stated.get("ke", ""))) == {0}
            if not shows_light_map(own, name, self.reading, is_off):
                return None
        return self._layer(stated, _COLOUR_MAPS)

    def _alpha(self, name: str, stated: Statements) -> float:
        """`d` is opacity and `Tr` its opposite, but exporters mix them up."""
        dissolve, clearness = (self._share(name, stated.get(key, "")) for key in ("d", "tr"))
        choice = self.reading.transparency
        if clearness is None:
            alpha = self._by_filter(name, stated) if dissolve is None else dissolve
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
                "--option transparency=stated. If Tr means opacity in this file, use "
                "--option transparency=inverted."
            )
            self.reading.note(message, name)
        return 1.0

    def _share(self, name: str, written: str) -> float | None:
        """From 0 to 1, though some programs write percent or bytes."""
        if not (numbers := numbers_in(written)):
            return None
        full = 100 if numbers[0] <= 100 else 255
        if 2 <= numbers[0] < full and self.reading.transparency not in (STATED, OPAQUE):
            message = _(
                "The d or Tr of these materials is above 1, and is read as a share of %(full)d "
                "(%(count)d): %(names)s. To read it as 1, use --option transparency=stated."
            )
            self.reading.note(message, name, full=full)
            return numbers[0] / full
        return min(max(numbers[0], 0.0), 1.0)

    def _by_filter(self, name: str, stated: Statements) -> float:
        """Maya gives the opacity of glass as Tf alone. Both 0 and 1 are written for solids."""
        numbers = numbers_in(stated.get("tf", ""))[:3] or [1]
        alpha = sum(numbers) / len(numbers)
        is_glass = stated.get("illum") in _GLASS_MODELS and 0 < alpha < 1 / ROUNDED_ONE
        if not is_glass or self.reading.transparency == OPAQUE:
            return 1.0
        note_glass(name, self.reading)
        return alpha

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

"""One texture from an MTL's map of colours and its map of opacity, since glTF has only one."""

import math
from dataclasses import dataclass

import numpy as np
from PIL import Image

from realscene_core.once import cached_property
from tiles.scene.meshes.model import wrapped_along
from tiles.scene.meshes.statements import Map, Mapping
from tiles.scene.meshes.textures import MAX_TILE_SIDE, Header, Texture
from tiles.scene.writing.glb import CLAMP, REPEAT

_BANDS = {"r": "R", "g": "G", "b": "B"}


@dataclass(frozen=True)
class Layer:
    texture: Texture
    map: Map

    def colours(self) -> Image.Image:
        image = self.texture.image()
        return self._levelled(image, 3, list(range(256)) if image.mode == "RGBA" else [])

    def opacity(self) -> Image.Image:
        """Unless a channel is stated: the picture's alpha if it uses that, else its brightness."""
        image, channel = self.texture.image(), self.map.channel
        if channel in _BANDS:
            band = image.getchannel(_BANDS[channel])
        elif image.mode == "RGBA" and (channel == "m" or (not channel and self._uses_alpha)):
            band = image.getchannel("A")
        else:
            band = image.convert("L")
        return self._levelled(band, 1, [])

    @property
    def _uses_alpha(self) -> bool:
        counts = self.texture.alpha_counts
        return bool(counts[:255].any() and counts[1:].any())

    def _levelled(self, image: Image.Image, bands: int, rest: list[int]) -> Image.Image:
        base, gain = self.map.levels
        if (base, gain) == (0, 1):
            return image
        table = np.rint(base * 255 + gain * np.arange(256)).clip(0, 255).astype(int).tolist()
        return image.point(table * bands + rest)


@dataclass(eq=False)
class Layered(Texture):
    """Layers that are mapped alike lie on each other. Others are drawn into the square of uvs."""

    colour: Layer | None = None
    opacity: Layer | None = None

    @property
    def layers(self) -> list[Layer]:
        return [layer for layer in (self.colour, self.opacity) if layer]

    @property
    def alpha_name(self) -> str:
        return self.layers[-1].texture.name

    @property
    def is_redrawn(self) -> bool:
        return len({layer.map.mapping for layer in self.layers}) > 1

    @property
    def mapping(self) -> Mapping:
        if not self.is_redrawn:
            return self.layers[0].map.mapping
        return Mapping(clamps=all(layer.map.mapping.clamps for layer in self.layers))

    @property
    def fits_every_uv(self) -> bool:
        """Whether it is right outside the square of uvs too."""
        mappings = [layer.map.mapping for layer in self.layers]
        repeats = (not m.clamps and all(each.is_integer() for each in m.scale) for m in mappings)
        return not self.is_redrawn or all(repeats)

    @cached_property
    def header(self) -> Header:
        sizes = np.array([layer.texture.size for layer in self.layers], float)
        if self.is_redrawn:
            scales = np.abs([layer.map.mapping.scale for layer in self.layers])
            sizes = np.minimum(sizes * scales, max(MAX_TILE_SIDE, sizes.max()))
        width, height = map(math.ceil, sizes.max(axis=0))
        has_alpha = bool(self.opacity or (self.colour and self.colour.texture.has_alpha))
        return Header((width, height), has_alpha)

    def _decoded(self) -> Image.Image:
        if self.colour:
            image = self._laid(self.colour.colours(), self.colour.map.mapping)
        else:
            image = Image.new("RGB", self.size, "white")
        if self.opacity and not self.ignores_alpha:
            image.putalpha(self._laid(self.opacity.opacity(), self.opacity.map.mapping))
        return image

    def _laid(self, image: Image.Image, mapping: Mapping) -> Image.Image:
        if not self.is_redrawn:
            return image.resize(self.size, Image.Resampling.BILINEAR)
        wrap = CLAMP if mapping.clamps else REPEAT
        columns, rows = (
            wrapped_along((np.arange(count) + 0.5) / count * scale + offset, wrap) * side
            for count, scale, offset, side in zip(
                self.size, mapping.scale, mapping.offset, image.size, strict=True
            )
        )
        from_bottom = np.asarray(image)[::-1].take(rows.astype(np.intp), axis=0, mode="clip")
        return Image.fromarray(from_bottom.take(columns.astype(np.intp), axis=1, mode="clip")[::-1])

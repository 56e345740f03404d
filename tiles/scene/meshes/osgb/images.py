"""The pictures inside an OSGB file: whole image files, raw pixels or DXT blocks."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from PIL import Image

from tiles.scene.meshes import depth
from tiles.scene.meshes.osgb.stream import Stream, Unreadable
from tiles.scene.meshes.reading import Reading
from tiles.scene.meshes.references import decode_name
from tiles.scene.meshes.textures import MAX_SOURCE_SIDE, Pixels, Texture, encode

_RAW_PIXELS, _WHOLE_FILE = 0, 1
_WIDEST_ALIGNMENT = 8
# By OpenGL's pixel format: the order of the stored channels.
_CHANNELS = {
    **dict.fromkeys((0x1903, 0x1909, 0x8049), "L"),
    0x1906: "A",
    0x1907: "RGB",
    0x1908: "RGBA",
    0x190A: "LA",
    0x8000: "ABGR",
    0x80E0: "BGR",
    0x80E1: "BGRA",
}
_NUMBERS = {0x1401: "u1", 0x1403: "<u2", 0x1405: "<u4", 0x1406: "<f4", 0x140B: "<f2"}
# By the data type: the bits of each channel, and whether the first channel has the lowest ones.
_PACKINGS = {
    0x8033: ((4, 4, 4, 4), False),
    0x8034: ((5, 5, 5, 1), False),
    0x8035: ((8, 8, 8, 8), False),
    0x8363: ((5, 6, 5), False),
    0x8364: ((5, 6, 5), True),
    0x8365: ((4, 4, 4, 4), True),
    0x8366: ((5, 5, 5, 1), True),
    0x8367: ((8, 8, 8, 8), True),
}
# The number of the block compression, and whether its alpha counts. Plain and sRGB alike.
_BLOCK_FORMATS = {
    first + step: kind
    for first in (0x83F0, 0x8C4C)
    for step, kind in enumerate([(1, "RGB"), (1, "RGBA"), (2, "RGBA"), (3, "RGBA")])
}


@dataclass(eq=False)
class Picture:
    name: str
    data: bytes | None
    """None if it is the file `name`, beside the model."""
    layout: tuple[int, ...] = ()
    """For raw pixels: width, height, pixel format, data type and the alignment of rows."""

    def texture(self, reading: Reading | None = None) -> Texture:
        assert self.data is not None
        if self.layout:
            return Texture(self.name, encode(self._pixels(self.data)), reading or Reading())
        return upright(Texture(self.name, self.data, reading or Reading()))

    def _pixels(self, data: bytes) -> Image.Image:
        width, height, form, _data_type, _alignment = self.layout
        if not (0 < width <= MAX_SOURCE_SIDE and 0 < height <= MAX_SOURCE_SIDE):
            message = _("it holds a picture of %(width)d × %(height)d pixels")
            raise Unreadable(message % {"width": width, "height": height})
        if form in _BLOCK_FORMATS:
            number, mode = _BLOCK_FORMATS[form]
            _require(
                data, math.ceil(width / 4) * math.ceil(height / 4) * (8 if number == 1 else 16)
            )
            image = Image.frombytes("RGBA", (width, height), data, "bcn", number).convert(mode)
        else:
            found = self._channels(data)
            white = np.full((height, width), 255, np.uint8)
            mode = "RGBA" if "A" in found else "RGB"
            bands = (found.get(name, found.get("L", white)) for name in mode)
            image = Image.merge(mode, list(map(Image.fromarray, bands)))
        # OpenGL's rows run from the bottom.
        return image.transpose(Image.Transpose.FLIP_TOP_BOTTOM)

    def _channels(self, data: bytes) -> dict[str, Pixels]:
        _width, _height, form, data_type, _alignment = self.layout
        order = _CHANNELS.get(form, "")
        if order and data_type in _NUMBERS:
            values = self._values(data, np.dtype(_NUMBERS[data_type]), len(order))
            white = depth.full_value(values.dtype)
            return {
                name: band if white == 255 else depth.to_bytes(band, white)
                for name, band in zip(order, values, strict=True)
            }
        sizes, starts_low = _PACKINGS.get(data_type, ((), False))
        if not order or len(sizes) != len(order):
            raise Unreadable(
                _("its pixel format 0x%X is not known") % (data_type if order else form)
            )
        (packed,) = self._values(data, np.dtype(f"<u{sum(sizes) // 8}"), 1)
        found, used = {}, 0
        for name, size in zip(order, sizes, strict=True):
            shift, largest = used if starts_low else sum(sizes) - used - size, (1 << size) - 1
            found[name], used = depth.to_bytes(packed >> shift & largest, largest), used + size
        return found

    def _values(self, data: bytes, dtype: np.dtype[Any], count: int) -> NDArray[Any]:
        """By channel, row and column."""
        width, height, *_kind, alignment = self.layout
        pixel = count * dtype.itemsize
        row = width * pixel + -width * pixel % min(max(alignment, 1), _WIDEST_ALIGNMENT)
        _require(data, row * (height - 1) + width * pixel)
        return np.ndarray((count, height, width), dtype, data, 0, (dtype.itemsize, row, pixel))


def _require(data: bytes, length: int) -> None:
    """Before room is made for the pixels."""
    if len(data) < length:
        raise Unreadable(_("it ends early"))


def upright(texture: Texture) -> Texture:
    """OpenSceneGraph takes the first row of a DDS file, unlike any other, as the bottom."""
    if texture.contents(4) != b"DDS ":
        return texture
    return replace(
        texture, source=encode(texture.image().transpose(Image.Transpose.FLIP_TOP_BOTTOM))
    )


def read_picture(stream: Stream) -> Picture:
    name = decode_name(stream.string())
    _hint, storage = stream.values("II")
    if storage == _WHOLE_FILE:
        return Picture(name, stream.string())
    if storage != _RAW_PIXELS:
        return Picture(name, None)
    _origin, width, height, _depth, _internal, *layout, _allocation = stream.values("9I")
    data = stream.string()
    mipmap_offsets = stream.number()
    stream.skip(4 * mipmap_offsets)
    return Picture(name, data, (width, height, *layout))

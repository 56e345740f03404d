"""The pictures inside an OSGB file: whole image files, raw pixels or DXT blocks."""

import math
from dataclasses import dataclass

from django.utils.translation import gettext as _
from PIL import Image

from tiles.scene.meshes.osgb.stream import Stream, Unreadable
from tiles.scene.meshes.references import decode_name
from tiles.scene.meshes.textures import MAX_SOURCE_SIDE, Texture, encode

_RAW_PIXELS, _WHOLE_FILE = 0, 1
_UNSIGNED_BYTE = 0x1401
_WIDEST_ALIGNMENT = 8
# By OpenGL's pixel format: Pillow's mode, and the order of the stored channels.
_RAW_FORMATS = {
    0x1907: ("RGB", "RGB"),
    0x1908: ("RGBA", "RGBA"),
    0x1909: ("L", "L"),
    0x190A: ("LA", "LA"),
    0x80E0: ("RGB", "BGR"),
    0x80E1: ("RGBA", "BGRA"),
}
_BLOCK_FORMATS = {0x83F0: 1, 0x83F1: 1, 0x83F2: 2, 0x83F3: 3}


@dataclass(eq=False)
class Picture:
    name: str
    data: bytes | None
    """None if it is the file `name`, beside the model."""
    layout: tuple[int, ...] = ()
    """For raw pixels: width, height, pixel format, data type and the alignment of rows."""

    def texture(self) -> Texture:
        assert self.data is not None
        if self.layout:
            return Texture(self.name, encode(self._pixels(self.data)))
        return upright(Texture(self.name, self.data))

    def _pixels(self, data: bytes) -> Image.Image:
        width, height, form, data_type, alignment = self.layout
        if not (0 < width <= MAX_SOURCE_SIDE and 0 < height <= MAX_SOURCE_SIDE):
            raise Unreadable(f"{width} × {height}")
        if form in _BLOCK_FORMATS:
            block_bytes = 8 if _BLOCK_FORMATS[form] == 1 else 16
            _require(data, math.ceil(width / 4) * math.ceil(height / 4) * block_bytes)
            image = Image.frombytes("RGBA", (width, height), data, "bcn", _BLOCK_FORMATS[form])
        elif form in _RAW_FORMATS and data_type == _UNSIGNED_BYTE:
            mode, order = _RAW_FORMATS[form]
            row = width * len(order) + -width * len(order) % min(
                max(alignment, 1), _WIDEST_ALIGNMENT
            )
            _require(data, row * (height - 1) + width * len(order))
            image = Image.frombytes(mode, (width, height), data, "raw", order, row)
        else:
            raise Unreadable(_("its pixel format 0x%X is not known") % form)
        # OpenGL's rows run from the bottom.
        return image.convert("RGBA").transpose(Image.Transpose.FLIP_TOP_BOTTOM)


def _require(data: bytes, length: int) -> None:
    """Pillow makes room for all pixels before it finds that they are missing."""
    if len(data) < length:
        raise Unreadable(_("it ends early"))


def upright(texture: Texture) -> Texture:
    """OpenSceneGraph takes the first row of a DDS file, unlike any other, as the bottom."""
    with texture.opened() as image:
        if image.format != "DDS":
            return texture
        return Texture(texture.name, encode(image.transpose(Image.Transpose.FLIP_TOP_BOTTOM)))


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

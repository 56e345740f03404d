"""Read the pictures of models, however large, and encode those of tiles."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from PIL import Image

from realscene_core.errors import DataError, excerpt
from realscene_core.once import cached_property

Pixels = NDArray[np.uint8]

MAX_SOURCE_SIDE = 16384
MAX_TILE_SIDE = 4096
_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "WEBP", "DDS", "GIF", "TGA")
_STRIP_ROWS = 256
_PILLOW_ERRORS = (
    OSError,
    ValueError,
    TypeError,
    SyntaxError,
    NotImplementedError,
    Image.DecompressionBombError,
)


@dataclass(eq=False)
class Texture:
    name: str
    source: Path | bytes | NDArray[np.uint8]
    """An image file or its contents, which may be a part of a mapped file."""

    @contextmanager
    def opened(self) -> Iterator[Image.Image]:
        file = self.source if isinstance(self.source, Path) else io.BytesIO(bytes(self.source))
        # Pillow's own limit lies below the largest textures of photogrammetry.
        usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, MAX_SOURCE_SIDE**2
        try:
            with Image.open(file, formats=_FORMATS) as image:
                # Up to twice its limit, Pillow only warns.
                if image.width * image.height > MAX_SOURCE_SIDE**2:
                    raise ValueError(image.size)
                yield image
        except _PILLOW_ERRORS as error:
            if getattr(error, "errno", None):
                raise
            message = _(
                "The texture %(name)s is damaged, too large or not one of these: %(formats)s."
            )
            names = {"name": excerpt(self.name), "formats": ", ".join(_FORMATS)}
            raise DataError(message % names) from error
        finally:
            Image.MAX_IMAGE_PIXELS = usual

    @cached_property
    def size(self) -> tuple[int, int]:
        with self.opened() as image:
            return image.size

    @cached_property
    def has_alpha(self) -> bool:
        with self.opened() as image:
            return image.has_transparency_data

    def pixels(self) -> Pixels:
        with self.opened() as image:
            return np.asarray(image.convert("RGBA"))

    def for_tile(self, side: int = MAX_TILE_SIDE) -> bytes:
        """The whole picture as JPEG or PNG: its own bytes, where clients can use them."""
        with self.opened() as image:
            usable = image.format in ("JPEG", "PNG") and image.mode in ("RGB", "RGBA", "L", "P")
            if not usable or max(image.size) > side:
                return encode(image.convert("RGBA"), side)
        return self.source.read_bytes() if isinstance(self.source, Path) else bytes(self.source)


class PixelStore:
    """Decodes each texture once into a file, so that a tile reads only the patches it needs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files: dict[Texture, Path] = {}

    def pixels(self, texture: Texture) -> Pixels:
        width, height = texture.size
        if texture not in self._files:
            self._files[texture] = path = self.folder / f"texture-{len(self._files)}"
            with texture.opened() as image, path.open("wb") as file:
                for top in range(0, height, _STRIP_ROWS):
                    strip = image.crop((0, top, width, min(top + _STRIP_ROWS, height)))
                    file.write(strip.convert("RGBA").tobytes())
        return np.asarray(np.memmap(self._files[texture], np.uint8, "r", shape=(height, width, 4)))


def encode(image: Image.Image, side: int = MAX_TILE_SIDE) -> bytes:
    """PNG if any of it is clear, else JPEG."""
    image.thumbnail((side, side))
    output = io.BytesIO()
    if image.mode == "RGBA" and image.getchannel("A").getextrema() != (255, 255):
        image.save(output, "PNG", compress_level=3)
    else:
        # Subsampled colour would run from one patch into the next.
        image.convert("RGB").save(output, "JPEG", quality=85, subsampling=0)
    return output.getvalue()

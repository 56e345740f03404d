"""Read the pictures of models, however large, and encode those of tiles."""

import errno
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from PIL import ExifTags, Image, UnidentifiedImageError
from rasterio.errors import RasterioError

from realscene_core.errors import DataError, excerpt
from realscene_core.once import cached_property
from tiles.scene.meshes import depth
from tiles.scene.meshes.reading import Reading

Pixels = NDArray[np.uint8]

MAX_SOURCE_SIDE = 16384
MAX_TILE_SIDE = 4096
_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "WEBP", "DDS", "GIF", "TGA")
_STRIP_ROWS = 256
_HEAD_BYTES = 256
_DECODING_ERRORS = (OSError, ValueError, TypeError, SyntaxError, RasterioError)
_TGA_DESCRIPTOR, _TGA_ALPHA_BITS = 17, 0x0F


class Header(NamedTuple):
    size: tuple[int, int]
    has_alpha: bool
    needs_gdal: bool = False
    suits_clients: bool = False
    """Whether browsers decode the file as we do."""
    denies_alpha: bool = False
    """It has room for alpha, but says that it holds none."""


@dataclass(eq=False)
class Texture:
    name: str
    source: Path | bytes | NDArray[np.uint8]
    """An image file or its contents, which may be a part of a mapped file."""
    reading: Reading = field(default_factory=Reading)
    ignores_alpha: bool = False

    def contents(self, count: int | None = None) -> bytes:
        if not isinstance(self.source, Path):
            return bytes(self.source[:count])
        with self.source.open("rb") as file:
            return file.read(count)

    @contextmanager
    def opened(self) -> Iterator[Image.Image]:
        """The file as Pillow sees it. `image` gives what is drawn."""
        with self._explained(), self._in_pillow() as image:
            yield image

    @contextmanager
    def _in_pillow(self) -> Iterator[Image.Image]:
        file = self.source if isinstance(self.source, Path) else io.BytesIO(bytes(self.source))
        # Pillow's own limit lies below the largest textures of photogrammetry.
        usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, MAX_SOURCE_SIDE**2
        try:
            with Image.open(file, formats=_FORMATS) as image:
                # Up to twice its limit, Pillow only warns.
                _check_size(image.width, image.height)
                yield image
        finally:
            Image.MAX_IMAGE_PIXELS = usual

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Image.DecompressionBombError as error:
            message = _("The texture %(name)s is too large. Reduce it to %(side)d pixels square.")
            raise self._refused(message) from error
        except (UnidentifiedImageError, NotImplementedError) as error:
            if not self.contents(_HEAD_BYTES).strip(b"\0"):
                message = _("The texture %(name)s is empty. Copy it again.")
                raise self._refused(message) from error
            message = _(
                "The texture %(name)s is not a kind of picture that can be read (%(formats)s). "
                "Save it as JPEG or PNG."
            )
            raise self._refused(message) from error
        except _DECODING_ERRORS as error:
            # The disk is not to blame for a seek to a place that the file made up.
            if getattr(error, "errno", None) not in (None, errno.EINVAL):
                raise
            message = _(
                "The pixels of the texture %(name)s cannot be decoded. Copy it again, or save it "
                "as JPEG or PNG."
            )
            raise self._refused(message) from error

    def _refused(self, message: str) -> DataError:
        known = {"formats": ", ".join(_FORMATS), "side": MAX_SOURCE_SIDE}
        return DataError(message % {"name": excerpt(self.name), **known})

    @cached_property
    def header(self) -> Header:
        with self._explained():
            try:
                with self._in_pillow() as image:
                    if not depth.is_deep(image):
                        return self._header_of(image)
            except UnidentifiedImageError:
                if not depth.is_for_gdal(self.contents(4)):
                    raise
            with depth.opened(self.contents()) as raster:
                _check_size(raster.width, raster.height)
                return Header((raster.width, raster.height), depth.has_alpha(raster), True)

    def _header_of(self, image: Image.Image) -> Header:
        suits = image.format in ("JPEG", "PNG") and image.mode in ("RGB", "RGBA", "L", "P")
        # Browsers turn a photograph as its camera says, and modelling programs do not.
        is_turned = "exif" in image.info and image.getexif().get(ExifTags.Base.Orientation, 1) != 1
        denies = image.format == "TGA" and not self.contents(18)[_TGA_DESCRIPTOR] & _TGA_ALPHA_BITS
        return Header(
            image.size, image.has_transparency_data, False, suits and not is_turned, denies
        )

    @property
    def size(self) -> tuple[int, int]:
        return self.header.size

    @property
    def has_alpha(self) -> bool:
        return self.header.has_alpha and not self.ignores_alpha

    @property
    def alpha_name(self) -> str:
        """The picture that its alpha comes from."""
        return self.name

    @cached_property
    def opaque(self) -> "Texture":
        return replace(self, ignores_alpha=True) if self.has_alpha else self

    @cached_property
    def alpha_counts(self) -> NDArray[Any]:
        """How many pixels have each of the 256 values of alpha."""
        if not self.has_alpha:
            return np.bincount([255])
        return np.array(self.image().getchannel("A").histogram())

    def image(self) -> Image.Image:
        """RGB, or RGBA if it `has_alpha`."""
        image, mode = self._decoded(), "RGBA" if self.has_alpha else "RGB"
        if mode == "RGB" and image.mode == "P" and image.has_transparency_data:
            image = image.convert("RGBA")
        with self._explained():
            return image if image.mode == mode else image.convert(mode)

    def _decoded(self) -> Image.Image:
        if not self.header.needs_gdal:
            # From a file, Pillow makes room for whatever length a PNG's chunk claims.
            is_png = self.contents(4) == b"\x89PNG"
            with (Texture(self.name, self.contents()) if is_png else self).opened() as image:
                image.load()
                return image
        with self._explained(), depth.opened(self.contents()) as raster:
            image, doubtful_white = depth.decoded(raster, self.reading.white)
        if doubtful_white:
            self._note_white(doubtful_white)
        return image

    def _note_white(self, white: float) -> None:
        if self.reading.white:
            message = _(
                "These textures have values far above texture_white=%(white)g, so they come out "
                "too light (%(count)d): %(names)s. Leave the option out, or save them with 8 bits."
            )
        else:
            message = _(
                "The values of these textures do not fit their bit depth, so %(white)g is taken as "
                "white (%(count)d): %(names)s. If they look wrong, give the value of white with "
                "--option texture_white=NUMBER."
            )
        self.reading.note(message, self.name, white=white)

    def pixels(self) -> Pixels:
        return np.asarray(self.image().convert("RGBA"))

    def for_tile(self, side: int = MAX_TILE_SIDE) -> bytes:
        """The whole picture as JPEG or PNG: its own bytes, where clients can use them."""
        if self.header.suits_clients and not self.ignores_alpha and max(self.size) <= side:
            return self.contents()
        return encode(self.image(), side)


def _check_size(width: int, height: int) -> None:
    if width * height > MAX_SOURCE_SIDE**2:
        raise Image.DecompressionBombError


class PixelStore:
    """Decodes each texture once into a file, so that a tile reads only the patches it needs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files: dict[Texture, Path] = {}

    def pixels(self, texture: Texture) -> Pixels:
        width, height = texture.size
        if texture not in self._files:
            self._files[texture] = path = self.folder / f"texture-{len(self._files)}"
            image = texture.image()
            with path.open("wb") as file:
                for top in range(0, height, _STRIP_ROWS):
                    strip = image.crop((0, top, width, min(top + _STRIP_ROWS, height)))
                    file.write(strip.convert("RGBA").tobytes())
        return np.asarray(np.memmap(self._files[texture], np.uint8, "r", shape=(height, width, 4)))


def encode(image: Image.Image, side: int = MAX_TILE_SIDE) -> bytes:
    """PNG if any of it is clear, else JPEG."""
    if image.mode == "RGBA" and max(image.size) > side:
        # Reduced together, the colours of clear pixels would turn black.
        bands = image.split()
        for band in bands:
            band.thumbnail((side, side))
        image = Image.merge("RGBA", bands)
    image.thumbnail((side, side))
    output = io.BytesIO()
    if image.mode == "RGBA" and image.getchannel("A").getextrema() != (255, 255):
        image.save(output, "PNG", compress_level=3)
    else:
        # Subsampled colour would run from one patch into the next.
        image.convert("RGB").save(output, "JPEG", quality=85, subsampling=0)
    return output.getvalue()

"""Encode pictures. A picture is a Pillow image in RGBA, or RGB where it is wholly opaque."""

import io
from functools import lru_cache

import numpy as np
from django.utils.translation import gettext as _
from PIL import Image

from realscene_core import png
from realscene_core.errors import NotAcceptable, excerpt

PICTURE_FORMATS = ("png", "jpg", "webp")
MEDIA_TYPES = {
    "png": "image/png",
    "jpg": "image/jpeg",
    "webp": "image/webp",
    "tif": "image/tiff",
    "mvt": "application/mvt",
    "pbf": "application/x-protobuf",
    "terrain": "application/vnd.quantized-mesh",
}
"""Table 2's types by the short names that we use for formats."""

_SPELLINGS = {
    **{name: name for name in MEDIA_TYPES},
    **{media_type: name for name, media_type in MEDIA_TYPES.items()},
    **dict.fromkeys(("jpeg", "image/jpg", "image/jpge"), "jpg"),
    **dict.fromkeys(("tiff", "image/tif", "image/geotiff"), "tif"),
    "application/vnd.mapbox-vector-tile": "mvt",
}
# Annex A and Tianditu's clients send these for "whatever the layer has".
_ANY = ("", "image", "tiles")


def choose_format(wanted: str, offered: tuple[str, ...], parameter: str = "format") -> str:
    """The short name of the format that a caller asks for; the first offered is the default."""
    spelling = wanted.lower().partition(";")[0].strip()
    name = offered[0] if spelling in _ANY else _SPELLINGS.get(spelling)
    if name not in offered:
        message = _("%(name)s %(value)s cannot be made; use one of: %(choices)s.")
        choices = ", ".join(MEDIA_TYPES[each] for each in offered)
        raise NotAcceptable(
            message % {"name": parameter, "value": excerpt(wanted), "choices": choices},
            locator=parameter,
        )
    return name


def sniff_format(data: bytes) -> str | None:
    if data.startswith(b"\x89PNG"):
        return "png"
    if data.startswith(b"\xff\xd8\xff"):
        return "jpg"
    return "webp" if data.startswith(b"RIFF") and data[8:12] == b"WEBP" else None


def encode(picture: Image.Image, format_name: str, *, lossless: bool = False) -> bytes:
    """JPEG has no transparency, so clear pixels turn white."""
    if picture.mode == "RGBA" and picture.getchannel("A").getextrema()[0] == 255:
        picture = picture.convert("RGB")
    if format_name == "png":
        return png.encode(np.asarray(picture))
    output = io.BytesIO()
    if format_name == "webp":
        picture.save(output, "WEBP", quality=85, method=2, lossless=lossless)
    else:
        flatten(picture).save(output, "JPEG", quality=85)
    return output.getvalue()


def flatten(picture: Image.Image, colour: tuple[int, int, int] = (255, 255, 255)) -> Image.Image:
    if picture.mode != "RGBA":
        return picture
    ground = Image.new("RGB", picture.size, colour)
    ground.paste(picture, mask=picture)
    return ground


@lru_cache(maxsize=16)
def blank(width: int, height: int, format_name: str) -> bytes:
    return encode(Image.new("RGBA", (width, height)), format_name)

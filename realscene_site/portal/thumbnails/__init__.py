"""A small picture of any layer, kept in the tile cache under the layer's stamp."""

import logging
from contextlib import suppress
from pathlib import Path

from django.conf import settings
from PIL import Image, ImageDraw

from catalog.models import Layer
from realscene_core import images
from realscene_core.errors import DataError
from realscene_core.lanes import rendering
from realscene_site.portal.thumbnails import maps, models
from tiles import cache

logger = logging.getLogger(__name__)

SIZE = (560, 350)
FORMAT = "webp"
# In the order of preference, where a name is published as several.
_PAINTERS = {
    "WMTS": maps.pictures,
    "WMS": maps.pictures,
    "WGES": maps.entities,
    "WSTS": models.draw,
    "WVTS": maps.vectors,
    "WTTS": maps.terrain,
}


def subject(layers: list[Layer]) -> Layer:
    """The one of a name's layers that makes the best picture."""
    return min(layers, key=lambda layer: list(_PAINTERS).index(layer.service_type))


def thumbnail(layer: Layer) -> bytes:
    key = f"{layer.id}/{layer.stamp}/thumbnail.{FORMAT}"
    with suppress(OSError):
        return Path(settings.CACHE_DIR, key).read_bytes()
    try:
        picture = rendering.run(lambda: _PAINTERS[layer.service_type](layer, SIZE))
    except DataError as error:
        logger.info("%s has no thumbnail: %s", layer, error)
        picture = None
    content = images.encode(picture or _symbol(), FORMAT)
    if settings.CACHE_BYTES:
        cache.store(key, content)
    return content


def _symbol() -> Image.Image:
    """A cube, for data that cannot be drawn here."""
    picture = Image.new("RGBA", (SIZE[0] * 2, SIZE[1] * 2))
    pen, (x, y) = ImageDraw.Draw(picture), SIZE
    for colour, corners in (
        ("#c3d5da", ((0, 0), (-130, -75), (0, -150), (130, -75))),
        ("#a0b9c1", ((0, 0), (-130, -75), (-130, 75), (0, 150))),
        ("#84a2ac", ((0, 0), (130, -75), (130, 75), (0, 150))),
    ):
        pen.polygon([(x + right, y + down) for right, down in corners], colour)
    return picture.reduce(2)

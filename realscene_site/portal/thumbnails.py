"""A small picture of any layer, kept in the tile cache under the layer's stamp."""

import logging
from contextlib import suppress
from pathlib import Path

from django.conf import settings
from PIL import Image

from catalog.models import Layer
from realscene_core import crs, images
from realscene_core.crs import Bounds
from realscene_core.grids import View
from realscene_core.lanes import rendering
from realscene_core.params import Params
from tiles import cache
from tiles.sources import PictureSource

logger = logging.getLogger(__name__)

WIDTH, HEIGHT = 560, 350
FORMAT = "webp"
_PREFERRED = ("WMTS", "WMS", "WSTS", "WVTS", "WTTS", "WGES")


def subject(layers: list[Layer]) -> Layer:
    """The one of a name's layers that makes the best picture."""
    return min(layers, key=lambda layer: _PREFERRED.index(layer.service_type))


def thumbnail(layer: Layer) -> bytes:
    key = f"{layer.id}/{layer.stamp}/thumbnail.{FORMAT}"
    with suppress(OSError):
        return Path(settings.CACHE_DIR, key).read_bytes()
    content = rendering.run(lambda: images.encode(_draw(layer), FORMAT))
    if settings.CACHE_BYTES:
        cache.store(key, content)
    return content


def _draw(layer: Layer) -> Image.Image:
    source, picture = layer.source, None
    if isinstance(source, PictureSource):
        picture = source.draw(_view(source.extent), source.variant(Params()))
    return picture or Image.new("RGBA", (WIDTH, HEIGHT))


def _view(extent: Bounds) -> View:
    """The middle of the extent, as far as it fills the picture."""
    limit = crs.MERCATOR_LATITUDE
    extent = extent.intersection(Bounds(-180, -limit, 180, limit)) or extent
    box = crs.transform_bounds(crs.CGCS2000, crs.WEB_MERCATOR, extent) or extent
    (x, y), sizes = box.centre, ((box.east - box.west) / WIDTH, (box.north - box.south) / HEIGHT)
    half = max(min(sizes), max(sizes) / 2, 0.01) / 2
    bounds = Bounds(x - half * WIDTH, y - half * HEIGHT, x + half * WIDTH, y + half * HEIGHT)
    return View(crs.WEB_MERCATOR, bounds, WIDTH, HEIGHT)

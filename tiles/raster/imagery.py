"""Draw an imagery layer from its scenes."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
from django.utils.translation import gettext_lazy as _
from PIL import Image
from rasterio.windows import Window

from catalog.models import Layer
from realscene_core.crs import Bounds
from realscene_core.errors import Unavailable
from realscene_core.grids import Grid, Tile, View
from realscene_core.params import Params
from tiles.raster import choice, masks, nodata, stretch, warp
from tiles.raster.colours import Colouring
from tiles.raster.files import GDAL_ERRORS
from tiles.raster.scenes import Scene, SceneIndex
from tiles.raster.stretch import Curve
from tiles.raster.thumbnails import Positions, Thumbnails
from tiles.sources import Dimension, PictureSource, Style, Variant, not_terrain, part_of

logger = logging.getLogger(__name__)

STRETCHES: dict[str, Any] = {
    "default": _("Default"),
    "linear": _("Linear stretch"),
    "gaussian": _("Gaussian stretch"),
}
MAX_FILES_READ = 400
MAX_SCENES_IDENTIFIED = 50

_ANNEX_A_STYLES = {"0": "gaussian", "1": "linear"}
_STYLES = [Style(name, title) for name, title in STRETCHES.items()]


class ImagerySource(PictureSource):
    """A variant's detail says, by position in the index, which scenes were chosen."""

    variant_parameters = ("style", *choice.PARAMETERS)

    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        folder = layer.dataset.folder
        self.index = SceneIndex(folder)
        scenes = self.index.scenes
        self.chooser = choice.Chooser(scenes)
        self.thumbnails = None if scenes[0].thumbnail is None else Thumbnails(folder, scenes)
        self.colourings = {
            style.name: _colouring(layer, scenes[0].drawn, style.name) for style in self.styles()
        }

    def levels(self, grid: Grid) -> range:
        finest = grid.level_for_ground(self.index.resolution, self.extent.centre[1])
        return range(grid.first_level, finest + 1)

    def styles(self) -> list[Style]:
        return _STYLES[:1] if self.layer.dataset.details["is_palette"] else _STYLES

    def variant(self, params: Params) -> Variant:
        if "layerType" in params:
            raise not_terrain(self.layer)
        style = _ANNEX_A_STYLES.get(params.text("style"))
        chosen, key = self.chooser.choose(params)
        if style is None or style not in self.colourings:
            style = self.requested_style(params)
        return Variant(style, key, chosen)

    def is_listed(self, params: Params) -> bool:
        if not super().is_listed(params):
            return False
        return bool(self.chooser.choose(params).chosen.any())

    def dimensions(self, params: Params) -> list[Dimension]:
        return self.chooser.dimensions(params)

    def contents(self, variant: Variant) -> tuple[Bounds, int]:
        count = int(variant.detail.sum())
        return (self.index.extent_at(variant.detail) if count else self.extent), count

    def covers(self, tile: Tile) -> bool:
        return super().covers(tile) and (
            len(self.index.scenes) == 1
            or any(len(self.index.positions_in_view(v)) for v in tile.view.turns(self.longitudes))
        )

    @property
    def longitudes(self) -> Bounds:
        return self.index.extent

    def draw(self, view: View, variant: Variant) -> Image.Image | None:
        picture, files_read = None, 0
        colouring = self.colourings[variant.style]
        for part in self._parts(view, self._positions(view, variant)):
            if not isinstance(part, Scene):
                assert self.thumbnails
                below = self.thumbnails.paint(view, *part, colouring)
                picture = _laid_under(picture, below, (0, 0), view)
            elif box := _visible_box(part, view, picture):
                with _reading(part):
                    planned = warp.plan(part.drawn, part_of(view, box))
                    below = colouring.of(part).paint(planned) if planned else None
                picture = _laid_under(picture, below, box[:2], view)
                files_read += 1
            if files_read >= MAX_FILES_READ or (picture and _is_opaque(picture)):
                break
        return picture

    def _positions(self, view: View, variant: Variant) -> Positions:
        positions = self.index.positions_in_view(view)
        return positions[variant.detail[positions]] if variant.key else positions

    def _parts(self, view: View, positions: Positions) -> Iterator[Scene | tuple[Positions, Any]]:
        """From the top: each scene that needs its file, and each run of small ones as placed."""
        if not self.thumbnails:
            yield from (self.index.scenes[position] for position in positions)
            return
        placed, start = self.thumbnails.place(view, positions), 0
        for large in [*np.flatnonzero(~self.thumbnails.suffice(placed)).tolist(), len(positions)]:
            if start < large:
                yield positions[start:large], placed[..., start:large]
            if large < len(positions):
                yield self.index.scenes[positions[large]]
            start = large + 1

    def identify(self, view: View, column: int, row: int, variant: Variant) -> list[dict[str, Any]]:
        x, y = view.position(column + 0.5, row + 0.5)
        point = View(view.crs, Bounds(x, y, x, y), 1, 1)
        scenes = (self.index.scenes[i] for i in self._positions(point, variant)[:MAX_FILES_READ])
        features = filter(None, (_feature(scene, view.crs, x, y) for scene in scenes))
        return list(islice(features, MAX_SCENES_IDENTIFIED))


@contextmanager
def _reading(scene: Scene) -> Iterator[None]:
    """A file in an import folder is read in place, and may have gone since it was published."""
    try:
        yield
    except GDAL_ERRORS as error:
        logger.error("%s cannot be read: %s", scene.path, error.__cause__ or error)
        if scene.drawn.path.exists():
            message = _("The file %s of this layer can no longer be read. Publish it again.")
        else:
            message = _("The file %s of this layer is missing. Put it back, or publish it again.")
        raise Unavailable(message % scene.name) from error


def _visible_box(
    scene: Scene, view: View, above: Image.Image | None
) -> tuple[int, int, int, int] | None:
    box = warp.covered_pixels(scene, view)
    return None if box and above and _is_opaque(above.crop(box)) else box


def _is_opaque(picture: Image.Image) -> bool:
    return picture.mode == "RGB" or bool(picture.getchannel("A").getextrema()[0] == 255)


def _laid_under(
    picture: Image.Image | None, below: Image.Image | None, corner: tuple[int, int], view: View
) -> Image.Image | None:
    if below is None:
        return picture
    if picture is None and below.size == (view.width, view.height):
        return below
    picture = picture or Image.new("RGBA", (view.width, view.height))
    left, top = corner
    above = picture.crop((left, top, left + below.width, top + below.height))
    picture.paste(Image.alpha_composite(below.convert("RGBA"), above), corner)
    return picture


def _feature(scene: Scene, crs: str, x: float, y: float) -> dict[str, Any] | None:
    """The scene's values at a point; None where it has none."""
    column, row = map(float, scene.pixel_of(crs, x, y))
    if not (0 <= column < scene.width and 0 <= row < scene.height):
        return None
    with _reading(scene):
        window = Window(int(column), int(row), 1, 1)
        raster = warp.open_scene(scene)
        pixel, valid = masks.read(raster, scene, window=window)
        values = masks.colours_of(scene, pixel).ravel()
        is_wild = nodata.is_wild(values)
        if (
            is_wild.any()
            and not nodata.equals(values[~is_wild], float(scene.nodata or "nan")).all()
        ):
            valid = masks.unmasked(raster, scene, pixel, window=window)
        if scene.picture:
            valid = masks.read(warp.open_scene(scene.drawn), scene.drawn, window=window)[1]
    if not valid.any():
        return None
    bands = zip(scene.colour_bands, values.tolist(), is_wild, strict=True)
    properties = {"scene": scene.name, "time": scene.time or None, "tags": scene.tags}
    properties |= {f"band{band}": None if is_empty else value for band, value, is_empty in bands}
    return {"type": "Feature", "geometry": None, "properties": properties}


def _colouring(layer: Layer, scene: Scene, style: str) -> Colouring:
    details, settings = layer.dataset.details, layer.style
    # The user's numbers leave out an alpha band.
    chosen = [scene.colour_bands[number - 1] for number in settings.get("bands", ())]
    bands = tuple(chosen or details["bands"])
    method = settings.get("stretch", style) if style == "default" else style
    curves = tuple(_curve(details, settings, method, band - 1) for band in bands)
    return Colouring(bands, curves, details["statistics"]["alpha_max"], details["is_palette"])


def _curve(details: dict[str, Any], settings: dict[str, Any], method: str, index: int) -> Curve:
    statistics = details["statistics"]
    if method == "gaussian":
        return stretch.gaussian(statistics["mean"][index], statistics["deviation"][index])
    # Eight bits are colours as they stand, unless they are a sensor's bands.
    is_plain = details["dtype"] == "uint8" and details["band_count"] <= 4
    is_plain = details.get("is_plain", is_plain and "band_roles" not in details)
    if method == "default" and is_plain:
        low, high = 0, 255
    else:
        low, high = statistics["low"][index], statistics["high"][index]
        if method == "default" and not {"minimum", "maximum"} & settings.keys():
            return stretch.balanced(low, statistics["median"][index], high)
    low, high = settings.get("minimum", low), settings.get("maximum", high)
    return Curve(low, max(high, np.nextafter(low + 1e-30, np.inf)))

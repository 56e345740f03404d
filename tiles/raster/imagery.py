"""Draw an imagery layer from its scenes."""

from PIL import Image

from catalog.models import Layer
from realscene_core.grids import Grid, View
from tiles.raster import warp
from tiles.raster.colours import Colouring
from tiles.raster.scenes import SceneIndex
from tiles.sources import PictureSource, Variant


class ImagerySource(PictureSource):
    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        self.index = SceneIndex(layer.dataset.folder)
        self.colouring = _colouring(layer)

    def levels(self, grid: Grid) -> range:
        finest = grid.level_for_ground(self.index.resolution, self.extent.centre[1])
        return range(grid.first_level, finest + 1)

    def draw(self, view: View, variant: Variant) -> Image.Image | None:
        picture = None
        for scene in self.index.in_view(view):
            planned = warp.plan(scene, view)
            below = planned and self.colouring.paint(planned)
            if below:
                picture = Image.alpha_composite(below, picture) if picture else below
                if picture.getchannel("A").getextrema()[0] == 255:
                    break
        return picture


def _colouring(layer: Layer) -> Colouring:
    details, style = layer.dataset.details, layer.style
    statistics = details["statistics"]
    bands = tuple(style.get("bands") or details["bands"])
    is_plain = details["dtype"] == "uint8"
    ranges = []
    for band in bands:
        low = style.get("minimum", 0 if is_plain else statistics["low"][band - 1])
        high = style.get("maximum", 255 if is_plain else statistics["high"][band - 1])
        ranges.append((low, high if high > low else low + 1))
    return Colouring(bands, tuple(ranges), statistics["alpha_max"], details["is_palette"])

"""What a tiled layer must be able to do. WMTS, WMS, XYZ, the cache and seeding know only this."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

from django.utils.translation import gettext as _
from PIL import Image

from catalog.calls import Call
from catalog.kinds import LayerSource
from catalog.models import Layer
from realscene_core import images
from realscene_core.crs import WORLD, Bounds
from realscene_core.errors import InvalidParameter
from realscene_core.grids import WEB_MERCATOR_QUAD, Grid, Tile, View
from realscene_core.params import Params, not_one_of
from tiles import grids


@dataclass(frozen=True)
class Variant:
    """One of the ways in which a layer can be drawn, as a request chose it."""

    style: str = "default"
    key: str = ""
    """With `style`, tells this variant's tiles from all others in the cache."""
    detail: Any = None
    """Whatever else the source needs to draw it."""


class Style(NamedTuple):
    name: str
    title: str


class Dimension(NamedTuple):
    name: str
    title: str
    default: str
    values: list[str]


class TileSource(LayerSource):
    """The source of any WMTS, WVTS or WTTS layer."""

    formats: tuple[str, ...]
    """Keys of `images.MEDIA_TYPES`; the first is the default."""
    default_grid: Grid = WEB_MERCATOR_QUAD
    margin: float = 0
    """How far, in tiles, marks may reach beyond the layer's extent."""

    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        self._footprints: dict[str, list[Bounds]] = {}

    @property
    def extent(self) -> Bounds:
        return self.layer.extent or WORLD

    def grids(self) -> list[Grid]:
        """The grids to advertise, the default first."""
        others = (grid for grid in grids.all_grids() if grid is not self.default_grid)
        return [self.default_grid, *(grid for grid in others if self.footprint(grid))]

    def levels(self, grid: Grid) -> range:
        """The levels to advertise. Finer ones are served too, but hold no more detail."""
        raise NotImplementedError

    def variant(self, params: Params) -> Variant:
        """Read what chooses a rendering. This runs for every tile request, so keep it cheap."""
        return Variant()

    def footprints(self, grid: Grid) -> list[Bounds]:
        """The layer's extent as `Grid.parts` gives it."""
        if grid.key not in self._footprints:
            self._footprints[grid.key] = grid.parts(self.extent)
        return self._footprints[grid.key]

    def footprint(self, grid: Grid) -> Bounds | None:
        """The box around those; None if the layer lies outside the grid."""
        parts = self.footprints(grid)
        return reduce(Bounds.union, parts) if parts else None

    def covers(self, tile: Tile) -> bool:
        reach = (self.margin + 0.01) * tile.grid.span(tile.level)
        west, south, east, north = tile.bounds
        around = Bounds(west - reach, south - reach, east + reach, north + reach)
        return any(map(around.intersection, self.footprints(tile.grid)))

    def empty(self, tile: Tile, variant: Variant, format_name: str) -> bytes:
        """The tile for a place that the layer does not cover."""
        return b""

    def stored(self, tile: Tile, variant: Variant, format_name: str) -> bytes | None:
        """A tile that lies ready in the dataset, and so needs no cache on disk."""
        return None

    def render(self, tile: Tile, variant: Variant, format_name: str) -> bytes:
        """Make a tile. It runs in the rendering lane, once for all who wait for it."""
        raise NotImplementedError

    def tilejson(self, call: Call, variant: Variant) -> dict[str, Any]:
        """Members to add to the layer's TileJSON, or to replace in it."""
        return {}

    def vector_layers(self, variant: Variant) -> list[dict[str, Any]]:
        """What vector tiles hold, in the form of TileJSON and MBTiles."""
        return []


class PictureSource(TileSource):
    """The source of a WMTS or WMS layer."""

    formats: tuple[str, ...] = images.PICTURE_FORMATS
    variant_parameters: tuple[str, ...] = ("style",)
    """Those that `variant` reads, which documents repeat in their tile URLs."""

    def styles(self) -> list[Style]:
        """The first is the default."""
        return [Style("default", "default")]

    def legend_size(self, style: str) -> tuple[int, int] | None:
        """The width and height of the style's WMS GetLegendGraphic, if it has one."""
        return None

    def requested_style(self, params: Params) -> str:
        """Annex A calls the default style `raster`."""
        wanted, styles = params.text("style").lower(), self.styles()
        for style in styles:
            if style.name.lower() == wanted:
                return style.name
        if wanted in ("", "default", "raster"):
            return styles[0].name
        raise not_one_of("style", wanted, (style.name for style in styles))

    def variant(self, params: Params) -> Variant:
        if "layerType" in params:
            raise not_terrain(self.layer)
        return Variant(self.requested_style(params))

    def is_listed(self, params: Params) -> bool:
        """Whether capabilities asked for with these parameters include the layer."""
        return "layerType" not in params

    def dimensions(self, params: Params) -> list[Dimension]:
        return []

    def contents(self, variant: Variant) -> tuple[Bounds, int]:
        """The extent of what the variant shows, and the number of files it is drawn from."""
        return self.extent, self.layer.dataset.details.get("scene_count", 1)

    @property
    def longitudes(self) -> Bounds:
        """Where `draw` and `identify` find the data; see `View.turns`."""
        return self.extent

    def picture(self, view: View, variant: Variant) -> Image.Image | None:
        """`draw`, on whichever side of 180° the view and the data lie."""
        drawn = (self.draw(each, variant) for each in view.turns(self.longitudes))
        pictures = [each for each in drawn if each is not None]
        if len(pictures) < 2:
            return pictures[0] if pictures else None
        return reduce(Image.alpha_composite, (each.convert("RGBA") for each in pictures[::-1]))

    def features_at(
        self, view: View, column: int, row: int, variant: Variant
    ) -> list[dict[str, Any]]:
        """`identify`, likewise."""
        found = (self.identify(each, column, row, variant) for each in view.turns(self.longitudes))
        return next(filter(None, found), [])

    def draw(self, view: View, variant: Variant) -> Image.Image | None:
        """An RGB or RGBA picture of the view's size, in any CRS; None where there is nothing."""
        raise NotImplementedError

    def identify(self, view: View, column: int, row: int, variant: Variant) -> list[dict[str, Any]]:
        """What lies at a pixel, topmost first, as GeoJSON features; geometry may be None."""
        return []

    def empty(self, tile: Tile, variant: Variant, format_name: str) -> bytes:
        return images.blank(tile.grid.tile_size, tile.grid.tile_size, format_name)

    def render(self, tile: Tile, variant: Variant, format_name: str) -> bytes:
        picture = self.picture(tile.view, variant)
        if picture is None:
            return self.empty(tile, variant, format_name)
        return images.encode(picture, format_name)


def not_terrain(layer: Layer) -> InvalidParameter:
    return InvalidParameter("layerType", _("%s is not a DEM or DSM layer.") % layer.name)


def part_of(view: View, box: tuple[int, int, int, int]) -> View:
    """The view of a box of another's pixels: left, top, right and bottom."""
    left, top, right, bottom = box
    if box == (0, 0, view.width, view.height):
        return view
    bounds = Bounds(*view.position(left, bottom), *view.position(right, top))
    return View(view.crs, bounds, right - left, bottom - top)

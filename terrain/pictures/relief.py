"""Draw an elevation layer as shading, slope or elevation (B.6)."""

from functools import lru_cache
from typing import Any

import numpy as np
from django.utils.translation import gettext as _
from PIL import Image, ImageChops

from catalog.calls import Call
from catalog.georeferencing import heights
from catalog.models import Layer
from realscene_core import crs as systems
from realscene_core import images
from realscene_core.dictionaries import DSM, TERRAIN_LAYER_TYPES
from realscene_core.grids import Grid, Tile, View
from realscene_core.params import Params
from terrain.elevation.cells import Measure, Patch, Sun, Values, slope_degrees
from terrain.elevation.surface import Reading, Surface
from terrain.pictures import colours, encodings, legend, ramps
from terrain.pictures.colours import ColourTable, Stop
from tiles.sources import PictureSource, Style, Variant

SHADING, SLOPE, ELEVATION = "shading", "slope", "elevation"
HILLSHADE, TERRAIN_RGB = "hillshade", "terrainrgb"

_GREYS = ColourTable(ramps.stretched("grey", 0, 255))
_LOSSLESS_FORMATS = ("png", "webp", "tif")
# Slopes in the shade keep some of their colour, and level ground (181) most of it. The rest of the
# range is left for sunlit slopes, which would otherwise look flat.
_LIGHT = np.interp(range(256), (0, 181, 255), (64, 218, 255)).round().astype(int).tolist()
_table = lru_cache(maxsize=64)(ColourTable)


class ReliefSource(PictureSource):
    """A variant's detail is its colour table."""

    formats = (*images.PICTURE_FORMATS, "tif")
    variant_parameters = ("style", "layerType", "colortable")

    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        dataset, style = layer.dataset, layer.style
        self.surface = Surface(dataset.folder, dataset.details["height_offset"])
        self.datum = heights.served_datum(dataset)
        self.sun = Sun(
            style.get("sun_azimuth", Sun.azimuth),
            style.get("sun_altitude", Sun.altitude),
            style.get("exaggeration", Sun.exaggeration),
        )
        prefix = "dsm" if dataset.data_type == DSM else "dem"
        self.layer_types = {prefix + name.title(): name for name in (SHADING, SLOPE, ELEVATION)}
        self.is_stepped = style.get("colouring") == "classes"
        low, high = (height + self.surface.offset for height in dataset.details["height_range"])
        ramp = ramps.stretched(style.get("ramp", ramps.DEFAULT_RAMP), low, high)
        by_height = self._own_table("elevation_colours", ramp)
        by_slope = self._own_table("slope_colours", colours.parse(ramps.SLOPE_COLOURS))
        tables = {SHADING: by_height, SLOPE: by_slope, ELEVATION: by_height, HILLSHADE: _GREYS}
        self._variants = {name: Variant(name, detail=table) for name, table in tables.items()}
        self._variants[TERRAIN_RGB] = Variant(TERRAIN_RGB)

    def _own_table(self, setting: str, default: tuple[Stop, ...]) -> ColourTable:
        entries = self.layer.style.get(setting)
        stops = colours.parse("\n".join(entries)) if entries else default
        return ColourTable(stops, self.is_stepped)

    def levels(self, grid: Grid) -> range:
        finest = grid.level_for_ground(self.surface.index.resolution, self.extent.centre[1])
        return range(grid.first_level, finest + 1)

    def styles(self) -> list[Style]:
        return [
            *(
                Style(name, TERRAIN_LAYER_TYPES.label(code))
                for code, name in self.layer_types.items()
            ),
            Style(HILLSHADE, _("Grey shading")),
            Style(TERRAIN_RGB, "Terrain-RGB"),
        ]

    def legend_size(self, style: str) -> tuple[int, int] | None:
        return None if style == TERRAIN_RGB else legend.LABELLED_SIZE

    def is_listed(self, params: Params) -> bool:
        wanted = params.choice("layerType", TERRAIN_LAYER_TYPES.codes, None)
        return wanted is None or wanted in self.layer_types

    def variant(self, params: Params) -> Variant:
        style = self._requested_rendering(params)
        stops = colours.requested_stops(params)
        if stops is None or style == TERRAIN_RGB:
            return self._variants[style]
        return Variant(style, repr(stops), _table(stops, self.is_stepped))

    def _requested_rendering(self, params: Params) -> str:
        """`layerType` wins, since clients send a style whether or not their user chose one."""
        if layer_type := params.choice("layerType", self.layer_types, None):
            return self.layer_types[layer_type]
        style = params.text("style", SHADING).lower()
        for code, name in self.layer_types.items():
            if style in (name, code.lower()):
                return name
        return self.requested_style(params)

    def reading(self, longitude: float, latitude: float) -> Reading | None:
        return self.surface.reading(longitude, latitude)

    def identify(self, view: View, column: int, row: int, variant: Variant) -> list[dict[str, Any]]:
        position = view.position(column + 0.5, row + 0.5)
        point = [float(each) for each in systems.transform(view.crs, systems.CGCS2000, *position)]
        reading = self.reading(*point) if np.isfinite(point).all() else None
        if reading is None:
            return []
        values = {"elevation": reading.height, "slope": round(reading.slope, 2)}
        datum = heights.named(self.datum)
        aspect = reading.aspect and round(reading.aspect, 2)
        geometry = {"type": "Point", "coordinates": point}
        return [
            {
                "type": "Feature",
                "geometry": geometry,
                "properties": {**values, "aspect": aspect, **datum},
            }
        ]

    def draw(self, view: View, variant: Variant) -> Image.Image | None:
        measures = [self._measure(variant.style)]
        if variant.style == SHADING:
            measures.append(self.surface.heights)
        fields = self.surface.measure(view, measures)
        if fields is None:
            return None
        if variant.style == TERRAIN_RGB:
            return encodings.terrain_rgb(fields[0])
        picture: Image.Image = variant.detail.paint(fields[-1])
        return _shaded(picture, fields[0]) if variant.style == SHADING else picture

    def render(self, tile: Tile, variant: Variant, format_name: str) -> bytes:
        if not _holds_values(variant, format_name):
            return super().render(tile, variant, format_name)
        fields = self.surface.measure(tile.view, [self._measure(variant.style)])
        datum = self.datum if variant.style == ELEVATION else ""
        return _encode_values(fields[0] if fields else None, tile.view, format_name, datum)

    def empty(self, tile: Tile, variant: Variant, format_name: str) -> bytes:
        if not _holds_values(variant, format_name):
            return super().empty(tile, variant, format_name)
        return _encode_values(None, tile.view, format_name)

    def tilejson(self, call: Call, variant: Variant) -> dict[str, Any]:
        datum = heights.named(self.datum)
        return {"encoding": "mapbox", **datum} if variant.style == TERRAIN_RGB else {**datum}

    def _measure(self, style: str) -> Measure:
        if style in (SHADING, HILLSHADE):
            return self._brightness
        return slope_degrees if style == SLOPE else self.surface.heights

    def _brightness(self, patch: Patch) -> Values:
        """From 1 to 255, as in gdaldem."""
        return self.sun.light(patch) * 254 + 1


def _shaded(picture: Image.Image, brightness: Values) -> Image.Image:
    light = Image.fromarray(np.fmin(brightness, 255).astype(np.uint8)).point(_LIGHT)
    return ImageChops.multiply(picture, light.convert("RGBA"))


def _holds_values(variant: Variant, format_name: str) -> bool:
    return format_name == "tif" or variant.style == TERRAIN_RGB


def _encode_values(values: Values | None, view: View, format_name: str, datum: str = "") -> bytes:
    # JPEG would turn heights into spikes.
    images.choose_format(format_name, _LOSSLESS_FORMATS)
    if values is None:
        values = np.full((view.height, view.width), np.nan, np.float32)
    if format_name == "tif":
        return encodings.geotiff(values, view, datum)
    return images.encode(encodings.terrain_rgb(values), format_name, lossless=True)

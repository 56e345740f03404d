"""Paint the demo's orthophotos: the town in summer, and grown two springs later."""

import random
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import shapely
from PIL import Image, ImageChops, ImageDraw
from shapely.affinity import translate

from realscene_site.demo import land, town

PIXEL = 0.8
# Shapes are drawn at twice the resolution and then reduced, which smooths their edges.
_FINE = PIXEL / 2
_SHADOW_PER_METRE = np.array([0.02, 0.42])

Colour = tuple[int, ...]


@dataclass(frozen=True)
class Season:
    date: str
    grass: Colour
    water: Colour
    crops: tuple[Colour, ...]
    leaves: tuple[Colour, ...]
    has_new_blocks: bool


_GREENS = ((48, 86, 58), (58, 98, 58), (68, 110, 60), (82, 120, 64))
SUMMER = Season(
    "20220727",
    grass=(98, 128, 74),
    water=(128, 130, 102),
    crops=((88, 132, 66), (106, 146, 72), (72, 116, 66), (126, 152, 84), (150, 138, 102)),
    leaves=_GREENS,
    has_new_blocks=False,
)
SPRING = Season(
    "20240324",
    grass=(128, 150, 88),
    water=(62, 122, 134),
    crops=((200, 190, 92), (120, 156, 82), (142, 168, 92), (168, 150, 112), (98, 138, 80)),
    leaves=(*_GREENS, (96, 132, 70), (114, 144, 74)),
    has_new_blocks=True,
)
_ROOFS = {
    "offices": ((206, 210, 212), (176, 186, 194), (224, 222, 216)),
    "towers": ((214, 208, 198), (188, 190, 192)),
    "slabs": ((178, 104, 82), (196, 192, 184), (128, 136, 146)),
    "courts": ((186, 120, 92), (170, 164, 156)),
    "works": ((78, 128, 186), (214, 218, 222), (96, 146, 196)),
    "school": ((194, 112, 88),),
}
_PAVING, _ASPHALT, _EARTH = (190, 186, 176), (98, 102, 108), (176, 152, 116)


class Canvas:
    def __init__(self, picture: Image.Image) -> None:
        self.pen = ImageDraw.Draw(picture, "RGBA")

    def fill(self, area: shapely.Geometry, colour: Colour) -> None:
        """Holes are filled too."""
        for part in shapely.get_parts(area):
            self.pen.polygon(self._path(part.exterior), colour)

    def stroke(self, line: shapely.Geometry, colour: Colour, metres: float) -> None:
        for part in shapely.get_parts(line):
            self.pen.line(self._path(part), colour, max(round(metres / _FINE), 1), "curve")

    @staticmethod
    def _path(line: shapely.Geometry) -> list[float]:
        return list(land.to_pixels(shapely.get_coordinates(line), _FINE).ravel().tolist())


def _shade(colour: Colour, factor: float) -> Colour:
    return tuple(min(round(value * factor), 255) for value in colour)


def paint(season: Season) -> Image.Image:
    picture = _ground(season)
    canvas = Canvas(picture)
    _paint_fields(canvas, season)
    _paint_water(canvas, season)
    _paint_streets(canvas)
    _paint_blocks(canvas, season)
    picture = picture.reduce(2)
    _plant_trees(picture, season)
    return ImageChops.overlay(picture, _light())


def _ground(season: Season) -> Image.Image:
    woods = land.ramp(land.heights(), land.PLAIN_LEVEL + 1, land.PLAIN_LEVEL + 14)[..., None]
    dry = land.ramp(land.noise(90, 31) + land.noise(24, 32) / 2, 0.1, 1.3)[..., None]
    colours = np.multiply(season.grass, 1 - 0.2 * woods) * (1 - dry / 2) + dry / 2 * _EARTH
    small = Image.fromarray(colours.astype("uint8"))
    size = (round(land.WIDTH / _FINE), round(land.HEIGHT / _FINE))
    smooth = small.resize((size[0] // 4, size[1] // 4), Image.Resampling.BILINEAR)
    return smooth.resize(size, Image.Resampling.NEAREST)


@cache
def _light() -> Image.Image:
    """Sun on the slopes, patchiness and grain, about a middle grey."""
    south, east = np.gradient(land.heights(), land.CELL)
    sun = np.tanh(-0.9 * south - 0.7 * east)
    coarse = 128 + 34 * sun + 5 * land.noise(130, 33) + 3 * land.noise(16, 34)
    size = (round(land.WIDTH / PIXEL), round(land.HEIGHT / PIXEL))
    smooth = Image.fromarray(coarse.astype("uint8")).resize(size, Image.Resampling.BILINEAR)
    grain = np.random.default_rng(1).integers(0, 7, size[::-1], "uint8")
    return Image.fromarray(np.asarray(smooth) + grain - 3).convert("RGB")


def _paint_fields(canvas: Canvas, season: Season) -> None:
    chance = random.Random(season.date)
    for field in town.fields():
        crop = _shade(chance.choice(season.crops), chance.uniform(0.93, 1.05))
        canvas.fill(field, crop)
        west, south, east, north = field.bounds
        furrows = [[(u, south), (u, north)] for u in np.arange(west + 2, east, 4)]
        if furrows and field.area > 0.99 * field.envelope.area:
            canvas.stroke(shapely.MultiLineString(furrows), _shade(crop, 0.93), 1.2)


def _paint_water(canvas: Canvas, season: Season) -> None:
    canvas.fill(land.water().buffer(6), (184, 176, 146))
    for depth in range(14):
        shallows = 1.22 - 0.26 * (depth / 13) ** 0.6
        canvas.fill(land.water().buffer(-(depth**1.6)), _shade(season.water, shallows))
    canvas.fill(translate(town.bridge(), 7), (0, 16, 24, 70))


def _paint_streets(canvas: Canvas) -> None:
    roads = [*town.streets(), town.Street(shapely.LineString([(0, -150), (0, 150)]), 17)]
    for colour, margin in ((_PAVING, 3), (_ASPHALT, 0)):
        for line, width in roads:
            canvas.fill(line.buffer(width / 2 + margin, cap_style="square"), colour)
    for line, width in roads:
        starts = np.arange(12, line.length - 12, 10)
        ends = shapely.line_interpolate_point(line, np.c_[starts, starts + 5].ravel())
        dashes = shapely.multilinestrings(shapely.get_coordinates(ends).reshape(-1, 2, 2))
        canvas.stroke(dashes, (226, 200, 110) if width > 15 else (214, 214, 210), 0.4)
    chance = random.Random(4)
    for line, width in roads:
        for _car in range(round(line.length * width / 700)):
            lane = line.offset_curve(chance.choice([-0.27, 0.27]) * width)
            start = chance.uniform(0, lane.length - 5)
            car = shapely.LineString([lane.interpolate(start), lane.interpolate(start + 4.4)])
            paints = [(240, 240, 238), (236, 236, 236), (40, 44, 52), (176, 52, 46), (62, 98, 160)]
            canvas.stroke(car, chance.choice(paints), 1.9)
    for hill, radius in ((land.PAGODA_HILL, 36), (land.MAST_HILL, 18)):
        canvas.fill(hill._replace(radius=radius).outline, _PAVING)
    _paint_roof(canvas, town.around(*land.PAGODA_HILL[:2], 40, 40), (214, 160, 64), is_pitched=True)


def _paint_blocks(canvas: Canvas, season: Season) -> None:
    built = [block for block in town.blocks() if season.has_new_blocks or not block.is_new]
    for block in town.blocks():
        if block in built:
            _paint_plot(canvas, block, season)
        else:
            canvas.fill(block.plot, _EARTH)
            canvas.stroke(block.plot.buffer(-22).exterior, _shade(_EARTH, 1.1), 6)
    houses = [town.Building(house, 2, 6) for house in town.old_houses()]
    for footprint, _floors, height in [*houses, *(b for block in built for b in block.buildings)]:
        corners = shapely.get_coordinates(footprint)
        reach = shapely.multipoints([*corners, *(corners + _SHADOW_PER_METRE * height)])
        canvas.fill(reach.convex_hull, (14, 24, 44, 92))
    for house in houses:
        _paint_roof(canvas, house.footprint, (104, 108, 116), is_pitched=True)
    for block in built:
        chance = random.Random(block.plot.wkt)
        colour = chance.choice(_ROOFS.get(block.use, (_PAVING,)))
        for building in block.buildings:
            tone = _shade(colour, chance.uniform(0.94, 1.06))
            _paint_roof(canvas, building.footprint, tone, block.use in ("slabs", "works", "school"))


def _paint_plot(canvas: Canvas, block: town.Block, season: Season) -> None:
    west, south, east, north = block.plot.bounds
    is_paved = block.use in ("offices", "works", "old town", "school")
    canvas.fill(block.plot, _shade(_PAVING, 0.95) if is_paved else _shade(season.grass, 0.95))
    for building in block.buildings:
        canvas.fill(building.footprint.envelope.buffer(3, join_style="mitre"), _PAVING)
    if block.use == "school":
        spine = shapely.LineString([(east - 36, south + 32), (east - 36, north - 32)])
        canvas.fill(spine.buffer(28), (184, 92, 76))
        canvas.stroke(spine.buffer(24.5).exterior, (226, 190, 180), 0.4)
        canvas.fill(spine.buffer(21), (84, 142, 78))
        canvas.stroke(spine.buffer(14).envelope.exterior, (226, 234, 222), 0.4)
    elif block.use == "park":
        canvas.stroke(block.plot.buffer(-40).buffer(26).exterior, (214, 200, 172), 3)
    elif not is_paved:
        middle = (west + east) / 2
        canvas.stroke(shapely.LineString([(middle, south), (middle, north)]), _PAVING, 4)


def _paint_roof(canvas: Canvas, roof: shapely.Polygon, colour: Colour, is_pitched: bool) -> None:
    west, _south, east, north = roof.bounds
    middle = roof.centroid
    canvas.fill(roof, colour)
    if is_pitched:
        canvas.fill(shapely.box(west, middle.y, east, north), _shade(colour, 0.8))
        return
    canvas.stroke(roof.boundary, _shade(colour, 1.14), 0.8)
    for court in roof.interiors:
        canvas.fill(shapely.Polygon(court), (74, 98, 70))
    if not roof.interiors:
        canvas.fill(town.around(middle.x, middle.y + 1.2, 9, 7), _shade(colour, 0.62))
        canvas.fill(town.around(middle.x, middle.y, 9, 7), _shade(colour, 1.08))


def _plant_trees(picture: Image.Image, season: Season) -> None:
    trees = town.trees()
    places = land.to_pixels(trees[:, :2], PIXEL).astype(int).tolist()
    radii = np.round(trees[:, 2] / PIXEL).astype(int).tolist()
    for (col, row), radius, colour in zip(places, radii, leaf_colours(season), strict=True):
        crown = _crown(radius, colour)
        picture.paste(crown, (col - 2 * radius, row - 2 * radius), crown)


def leaf_colours(season: Season) -> list[Colour]:
    """One for each of the town's trees."""
    trees = town.trees()
    # Trees of a kind stand together.
    stands = land.sample(land.noise(170, 35), trees[:, :2]) / 2 + 0.5
    mixed = (stands + np.random.default_rng(6).normal(0, 0.22, len(trees))).clip(0, 0.999)
    return [season.leaves[int(share * len(season.leaves))] for share in mixed]


@cache
def _crown(radius: int, colour: Colour) -> Image.Image:
    """A tree from above, lit from the south-east, with its shadow."""
    y, x = (np.mgrid[: 4 * radius, : 4 * radius] + 0.5) / radius - 2
    leaves = np.clip((1 - np.hypot(x, y)) * radius + 0.5, 0, 1)
    shadow = 0.42 * np.clip((1 - np.hypot(x + 0.25, y + 0.6)) * radius / 2 + 0.5, 0, 1)
    speckle = np.random.default_rng(colour).uniform(-0.1, 0.1, x.shape)
    light = 1.08 + 0.12 * x + 0.22 * y - 0.16 * (x * x + y * y) + speckle
    alpha = leaves + shadow * (1 - leaves)
    tones = np.multiply.outer(light * leaves / np.maximum(alpha, 1e-6), colour)
    return Image.fromarray(np.dstack([tones, alpha * 255]).clip(0, 255).astype("uint8"))


def write(folder: Path) -> None:
    for season in (SUMMER, SPRING):
        path = folder / f"whDom_{season.date}.tif"
        bands = np.moveaxis(np.asarray(paint(season)), 2, 0)
        land.write_raster(path, bands, compress="jpeg", photometric="ycbcr", jpeg_quality=90)

"""The demo's town plan: blocks, streets, buildings, fields and trees, in the land's frame."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import shapely
from shapely import LineString, Polygon, box

from realscene_core.crs import Floats
from realscene_site.demo import land

BRIDGE_REACH = 150
"""The bridge runs along u = 0, from the riverside street on one bank to that on the other."""
_STREETS_U = range(-1200, 1201, 150)
_STREETS_V = (range(-750, -149, 120), range(150, 751, 120))
_CENTRE = land.Round(260, 330, 215)
_FLOOR_METRES = {"offices": 4.0, "works": 6.0}


class Building(NamedTuple):
    footprint: Polygon
    floors: int
    height: float


class Street(NamedTuple):
    line: LineString
    width: float


@dataclass
class Block:
    plot: Polygon
    use: str
    buildings: list[Building]
    is_new: bool
    """Built between the two dates of the imagery."""


@cache
def blocks() -> list[Block]:
    chance, found = random.Random(5), []
    for cell in _building_land():
        plot = cell.buffer(-11, join_style="mitre")
        use = _use(cell.centroid, chance)
        storey = _FLOOR_METRES.get(use, 3.0)
        buildings = [
            Building(footprint, floors, floors * storey)
            for footprint, floors in _lay_out(use, plot, chance)
        ]
        is_new = cell.centroid.x > 450 and cell.centroid.y > 0
        found.append(Block(plot, use, buildings, is_new))
    return found


@cache
def _building_land() -> list[Polygon]:
    """The cells of the street grid that are level and dry."""
    rows = [pair for bank in _STREETS_V for pair in pairwise(bank)]
    cells = []
    for (west, east), (south, north) in product(pairwise(_STREETS_U), rows):
        cell = box(west, south, east, north)
        ground = land.height_at(shapely.get_coordinates(cell.segmentize(30)))
        is_near = np.hypot(cell.centroid.x / 1130, cell.centroid.y / 760) < 1
        if is_near and ground.max() < land.PLAIN_LEVEL + 2.5 and cell.distance(land.water()) > 14:
            cells.append(cell)
    return cells


def _use(middle: shapely.Point, chance: random.Random) -> str:
    if _CENTRE.distance(middle.x, middle.y) < _CENTRE.radius:
        return "offices"
    if middle.y > -400 and land.PAGODA_HILL.distance(middle.x, middle.y) < 250:
        return "old town"
    if middle.x < -740:
        return "works"
    if (middle.x, middle.y) in ((-375, -330), (675, 450)):
        return "school"
    if (middle.x, middle.y) in ((-225, -570), (-225, 210), (525, -210)):
        return "park"
    if middle.y > 0 and middle.x > -100:
        return chance.choice(["towers", "towers", "slabs"])
    return chance.choice(["slabs", "slabs", "slabs", "courts", "courts", "towers"])


def _lay_out(use: str, plot: Polygon, chance: random.Random) -> Iterator[tuple[Polygon, int]]:
    """Footprints with their numbers of floors. The old town's houses belong to the mesh."""
    west, south, east, north = plot.bounds

    def places(columns: int, rows: int) -> Iterator[tuple[float, float]]:
        for column, row in product(range(columns), range(rows)):
            u = west + (east - west) * (column + 0.5) / columns
            yield u, south + (north - south) * (row + 0.5) / rows

    if use == "offices":
        for u, v in places(2, 2):
            nearness = max(1 - float(_CENTRE.distance(u, v)) / 290, 0) ** 1.5
            floors = round(6 + 52 * nearness * chance.choice([0.15, 0.55, 0.75, 1]))
            core = around(u, v, chance.uniform(12, 30), chance.uniform(8, 16))
            style = chance.choice(["round", "bevel", "mitre"])
            yield core.buffer(8, quad_segs=4, join_style=style), floors
    elif use == "towers":
        floors = chance.choice([14, 18, 22, 26])
        for u, v in places(3, 2):
            yield around(u, v, 30, 14) | around(u, v + 2, 13, 23), floors + chance.choice([0, 0, 4])
    elif use == "slabs":
        floors = chance.choice([5, 6, 6, 7, 9])
        for u, v in places(2, 4):
            yield around(u, v, chance.choice([44, 50, 54]), 12), floors
    elif use == "courts":
        for u, v in places(2, 2):
            yield around(u, v, 52, 39) - around(u, v, 32, 19), chance.choice([3, 4, 5])
    elif use == "works":
        for u, v in places(chance.choice([2, 3]), 2):
            yield around(u, v, 35, chance.uniform(28, 40)), chance.choice([1, 2])
    elif use == "school":
        for row in range(3):
            yield around(west + 28, south + 18 + 31 * row, 44, 14), 4


def around(u: float, v: float, length: float, depth: float) -> Polygon:
    return box(u - length / 2, v - depth / 2, u + length / 2, v + depth / 2)


@cache
def old_houses() -> list[Polygon]:
    chance, houses = random.Random(2), []
    for block in blocks():
        west, south, _east, _north = block.plot.bounds
        for column, row in product(range(6), range(5)) if block.use == "old town" else ():
            u, v = west + 11.5 + 21 * column, south + 10 + 19.5 * row + chance.uniform(-1.5, 1.5)
            if chance.random() < 0.9:
                houses.append(around(u, v, chance.uniform(13, 17), chance.uniform(8, 10)))
    return houses


@cache
def streets() -> list[Street]:
    """Each runs along the blocks that it serves. The riverside streets come first."""
    edges = shapely.union_all([cell.exterior for cell in _building_land()])
    across = [LineString([(u, -800), (u, 800)]) for u in _STREETS_U]
    along = [LineString([(-1300, v), (1300, v)]) for bank in _STREETS_V for v in bank]
    along.sort(key=lambda line: (abs(line.centroid.y), -line.centroid.y))
    found = []
    for line in along + across:
        is_main = line.centroid.x == 0 and abs(line.centroid.y) in (0, BRIDGE_REACH)
        pieces = [part for part in shapely.get_parts(edges & line) if part.length]
        merged = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(pieces)))
        longest_first = merged[np.argsort(-shapely.length(merged))]
        found += [Street(part.simplify(0), 19 if is_main else 12) for part in longest_first]
    over_the_brook = Street(LineString([(-750, BRIDGE_REACH), (-600, BRIDGE_REACH)]), 10)
    return [*found, over_the_brook, *_highways()]


def _highways() -> list[Street]:
    """A road leaves town each way along each bank."""
    ends = shapely.get_coordinates(shapely.union_all(_building_land()))
    roads = []
    for bank, way in product((1, -1), repeat=2):
        own = ends[ends[:, 1] * bank > 0]
        start = own[np.argmax(own[:, 0] * way - np.abs(own[:, 1]) / 2)]
        u = start[0] + way * np.arange(0.0, 1500, 20)
        follows = land.ramp(np.abs(u - start[0]), 0, 500)
        v = start[1] * (1 - follows) + (land.river_middle(u) + bank * 175) * follows
        roads.append(Street(LineString(np.c_[u, v]) & land.bounds(), 10))
    return roads


def bridge() -> Polygon:
    return around(0, 0, 22, 2 * BRIDGE_REACH - 20)


@cache
def fields() -> list[Polygon]:
    """Strips of farmland on the level ground that the town leaves."""
    chance, strips = random.Random(9), []
    for west, south in product(range(-2100, 2100, 75), range(-1590, 1600, 60)):
        cuts = [0, *sorted(chance.sample(range(15, 61, 15), chance.choice([0, 1, 2]))), 75]
        strips += [
            box(west + a + 1, south + 1, west + b - 1, south + 59) for a, b in pairwise(cuts)
        ]
    middles = shapely.get_coordinates(shapely.centroid(strips))
    kept = np.array(strips)[
        (land.height_at(middles) < land.PLAIN_LEVEL + 9) & (np.hypot(*(middles / (900, 640)).T) > 1)
    ]
    taken = shapely.union_all([land.water().buffer(14), land.lake().buffer(60), *_building_land()])
    parts = shapely.get_parts(shapely.difference(kept, taken.simplify(1)))
    return list(parts[shapely.area(parts) > 300])


@cache
def trees() -> Floats:
    """Rows of u, v and the crown's radius: woods on the slopes, and rows along the streets."""
    chance = np.random.default_rng(3)
    east, north = np.meshgrid(
        np.arange(-land.WIDTH / 2, land.WIDTH / 2, 8.0),
        np.arange(-land.HEIGHT / 2, land.HEIGHT / 2, 8.0),
    )
    wild = np.stack(land.from_offsets(east.ravel(), north.ravel()), -1)
    wild += chance.uniform(-3.5, 3.5, wild.shape)
    slopes = land.ramp(land.height_at(wild), land.PLAIN_LEVEL + 1, land.PLAIN_LEVEL + 9)
    groves = land.ramp(land.noise(110, 21) + land.noise(40, 22) / 2, -0.1, 0.7)[::2, ::2].ravel()
    clearings = land.ramp(land.noise(190, 23) + land.noise(50, 24) / 3, 0.5, 0.9)[::2, ::2].ravel()
    density = np.maximum(slopes * (0.95 - 0.85 * clearings), 0.05 + 0.5 * groves)
    wild = wild[chance.random(len(wild)) < density]

    lines = [block.plot.exterior for block in blocks()] + [land.water().buffer(16).boundary]
    rows = [shapely.line_interpolate_point(line, np.arange(0, line.length, 11)) for line in lines]
    points = np.concatenate([wild, shapely.get_coordinates(np.concatenate(rows))])
    radii = np.r_[
        chance.uniform(3.4, 6, len(wild)), chance.uniform(2.6, 3.8, len(points) - len(wild))
    ]
    free = shapely.contains_xy(land.bounds(), points)
    free[shapely.STRtree(shapely.points(points)).query(_treeless(), "contains")[1]] = False
    return np.c_[points, radii][free]


def _treeless() -> list[shapely.Geometry]:
    built = [building.footprint for block in blocks() for building in block.buildings]
    paved = [
        block.plot.buffer(-3) for block in blocks() if block.use in ("works", "school", "offices")
    ]
    return [
        *shapely.buffer([*built, *old_houses(), bridge()], 3, quad_segs=1),
        *(street.line.buffer(street.width / 2 + 1) for street in streets()),
        *paved,
        *fields(),
        land.water().buffer(9),
        land.PAGODA_HILL._replace(radius=40).outline,
        land.MAST_HILL._replace(radius=22).outline,
    ]

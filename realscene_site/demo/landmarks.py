"""The demo's mesh: a pagoda on its hill, the old town below it, and a cable-stayed bridge."""

import math
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from realscene_core.crs import Floats
from realscene_site.demo import imagery, land, town
from realscene_site.demo.modelling import Material, Model, ring

OPTIONS = {"crs": land.CRS, "origin": f"{land.EASTING},{land.NORTHING},0"}
_GOLD_TILES = Material((232, 172, 62), "ribs")
_GREY_TILES = Material((104, 110, 122), "ribs")
_RED_WALL = Material((176, 62, 48), "windows")
_WHITE_WALL = Material((240, 236, 226), "windows")
_STONE = Material((214, 208, 196))
_STEEL = Material((214, 74, 52))
_CABLE = Material((246, 246, 244))
_ROAD = Material((104, 108, 114), "lanes")
_HULL = Material((52, 66, 88))


def write(folder: Path) -> None:
    model = Model()
    _pagoda(model)
    _old_town(model)
    _bridge(model)
    for u, v in ((-150, -34), (190, 30)):
        _boat(model, u, v)
    _trees(model)
    model.write(folder / "whMesh.obj")


def _eaves(u: float, v: float, height: float, side: float, lift: float) -> Floats:
    """A square of twelve corners whose four tips turn up."""
    points = []
    corners = ring(u, v, height, side, side)
    for corner, following in pairwise([*corners, corners[0]]):
        tip = corner + (corner - (u, v, height)) * lift / 22 + (0, 0, lift)
        points += [tip, 0.78 * corner + 0.22 * following, 0.22 * corner + 0.78 * following]
    return np.array(points)


def _pagoda(model: Model) -> None:
    u, v, _radius = land.PAGODA_HILL
    floor = float(land.height_at([(u, v)])[0])
    for side, rise in ((50.0, 2.5), (41.0, 2.5)):
        model.solid(ring(u, v, floor - 9, side, side), ring(u, v, floor + rise, side, side), _STONE)
        floor += rise
    for side in (30, 26, 23.5, 21, 18):
        model.loft([ring(u, v, floor + rise, side, side) for rise in (0, 8)], _RED_WALL)
        edge = _eaves(u, v, floor + 7, side + 11, 2.4)
        model.loft([_eaves(u, v, floor + 7.4, side - 1, 0), edge], _RED_WALL._replace(pattern=""))
        slope = [edge, _eaves(u, v, floor + 8.6, side + 2, 0.5)]
        model.loft([*slope, _eaves(u, v, floor + 11.5, side - 6, 0)], _GOLD_TILES)
        floor += 10.5
    peak = [_eaves(u, v, floor + 1, 12, 0), _eaves(u, v, floor + 7, 2, 0)]
    model.loft([*peak, np.array([(u, v, floor + 15)])], _GOLD_TILES)


def _old_town(model: Model) -> None:
    for number, house in enumerate(town.old_houses()):
        west, south, east, north = house.bounds
        (u, v), length, depth = house.centroid.coords[0], east - west, north - south
        eaves = land.PLAIN_LEVEL + (4.2, 4.2, 7)[number % 3]
        is_hall = number % 17 == 0
        walls = [ring(u, v, height, length, depth) for height in (land.PLAIN_LEVEL - 1, eaves)]
        model.loft(walls, _RED_WALL if is_hall else _WHITE_WALL)
        roof = ring(u, v, eaves - 0.2, length + 2, depth + 2)
        ridge = ring(u, v, eaves + 3.2, length - 3, 0.4)
        model.solid(roof, ridge, _GOLD_TILES if is_hall else _GREY_TILES)


def _deck_height(v: float) -> float:
    return land.PLAIN_LEVEL + 0.4 + 10 * math.cos(v / (town.BRIDGE_REACH - 10) * math.pi / 2) ** 1.5


def _bridge(model: Model) -> None:
    west, south, east, north = town.bridge().bounds
    for near, far in pairwise(np.linspace(south + 0.1, north - 0.1, 25)):
        low, high = _deck_height(near), _deck_height(far)
        top = np.array([(west, near, low), (east, near, low), (east, far, high), (west, far, high)])
        model.loft([top - (0, 0, 2.2), top], _STONE)
        model.face(top, _ROAD)
    summit = land.PLAIN_LEVEL + 82
    for v, side in product((-62, 62), (-1, 1)):
        model.beam((15 * side, v, land.WATER_LEVEL - 2), (0.8 * side, v, summit), 3.4, _STEEL)
        model.beam((15 * side, v, land.WATER_LEVEL - 2), (15 * side, v, 21), 9, _STONE)
        for stay, way in product(range(1, 7), (-1, 1)):
            anchor = v + way * 10 * stay
            foot = (10.5 * side, anchor, _deck_height(anchor))
            model.beam(foot, (1.5 * side, v, summit - 26 + 3.6 * stay), 0.55, _CABLE)


def _boat(model: Model, u: float, v: float) -> None:
    level = land.WATER_LEVEL
    model.solid(ring(u, v, level - 1, 34, 8), ring(u + 2, v, level + 2.5, 42, 10), _HULL)
    for length, floor in ((28, level + 2.5), (16, level + 5.3)):
        decks = [ring(u, v, floor + rise, length, 7) for rise in (0, 2.8)]
        model.solid(decks[0], decks[1], _WHITE_WALL)


def _trees(model: Model) -> None:
    trees, colours = town.trees(), imagery.leaf_colours(imagery.SPRING)
    near = np.flatnonzero(land.PAGODA_HILL.distance(*trees[:, :2].T) < 150)
    for index, ground in zip(near, land.height_at(trees[near, :2]), strict=True):
        u, v, radius = trees[index]
        angles = np.linspace(0, 2 * np.pi, 6, endpoint=False) + index
        circle = np.c_[np.cos(angles), np.sin(angles), np.zeros(6)]
        rings = [
            circle * radius * width + (u, v, ground + radius * rise)
            for width, rise in ((0.3, -0.3), (1, 0.8), (0.72, 1.7))
        ]
        red, green, blue = (round(value * 1.25) for value in colours[index])
        model.loft(
            [*rings, np.array([(u, v, ground + radius * 2.2)])], Material((red, green, blue))
        )

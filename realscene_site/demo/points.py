"""The demo's point cloud: a wooded hill with a broadcasting tower, classed and coloured."""

from pathlib import Path

import laspy
import numpy as np
import pyproj

from realscene_core.crs import Floats
from realscene_site.demo import imagery, land, town

_GROUND, _VEGETATION, _BUILDING = 2, 5, 6
_HALF_SIDE = 165
_POINTS_IN_A_CROWN = 260
# The tower's radius at heights above the ground.
_TOWER = np.array(
    [
        (0, 12),
        (25, 6.5),
        (112, 4),
        (118, 14),
        (126, 16),
        (134, 13),
        (138, 3.5),
        (150, 2.6),
        (190, 0.7),
    ]
)

Points = tuple[Floats, Floats]
"""Rows of (u, v, height), and rows of red, green and blue."""


def write(folder: Path) -> None:
    chance = np.random.default_rng(11)
    parts = {_GROUND: _ground(chance), _VEGETATION: _crowns(chance), _BUILDING: _tower(chance)}
    places = np.concatenate([part[0] for part in parts.values()])
    colours = np.concatenate([part[1] for part in parts.values()])

    header = laspy.LasHeader(version="1.4", point_format=7)
    header.add_crs(pyproj.CRS(land.CRS))
    header.offsets, header.scales = [land.EASTING, land.NORTHING, 0], [0.01] * 3
    cloud = laspy.LasData(header)
    cloud.x, cloud.y = land.to_crs(places[:, :2]).T
    cloud.z = places[:, 2]
    cloud.red, cloud.green, cloud.blue = (colours.clip(0, 255) * 257).astype("uint16").T
    cloud.classification = np.repeat(list(parts), [len(part[0]) for part in parts.values()])
    cloud.write(folder / "whPoints.laz")


def _ground(chance: np.random.Generator) -> Points:
    places = chance.uniform(-_HALF_SIDE, _HALF_SIDE, (120_000, 2)) + land.MAST_HILL[:2]
    heights = land.height_at(places)
    woods = land.ramp(heights, land.PLAIN_LEVEL + 1, land.PLAIN_LEVEL + 14)
    light = (1 - 0.22 * woods) * chance.uniform(0.93, 1.07, len(places))
    return np.c_[places, heights + 0.2], np.multiply.outer(light, imagery.SPRING.grass)


def _crowns(chance: np.random.Generator) -> Points:
    trees, colours = town.trees(), np.array(imagery.leaf_colours(imagery.SPRING))
    inside = (np.abs(trees[:, :2] - land.MAST_HILL[:2]) < _HALF_SIDE).all(1)
    trees, colours = (np.repeat(rows[inside], _POINTS_IN_A_CROWN, 0) for rows in (trees, colours))
    outward = chance.normal((0, 0, 0.6), 1, (len(trees), 3))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    radii = trees[:, 2:]
    middles = np.c_[trees[:, :2], land.height_at(trees[:, :2]) + 2 + 1.3 * radii[:, 0]]
    places = middles + outward * radii * (1, 1, 1.3) * chance.uniform(0.8, 1, radii.shape)
    light = 1.12 + outward @ (-0.06, -0.2, 0.3) + chance.uniform(-0.08, 0.08, len(trees))
    return places, colours * light[:, None]


def _tower(chance: np.random.Generator) -> Points:
    rises = np.r_[chance.uniform(0, _TOWER[-1, 0], 40_000), chance.uniform(112, 138, 25_000)]
    radii, angles = np.interp(rises, *_TOWER.T), chance.uniform(0, 2 * np.pi, len(rises))
    foot = (*land.MAST_HILL[:2], float(land.height_at([land.MAST_HILL[:2]])[0]) - 1)
    places = np.c_[radii * np.cos(angles), radii * np.sin(angles), rises] + foot
    colours = np.full((len(rises), 3), (232.0, 230, 224))
    colours[(rises > 121) & (rises < 130)] = (74, 128, 164)
    colours[(rises > 150) & (rises // 8 % 2 == 0)] = (214, 74, 52)
    return places, colours * (0.84 - 0.16 * np.sin(angles + 0.4))[:, None]

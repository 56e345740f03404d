"""A few synthetic entities that all lie in one level 14 tile."""

import shapely

from tests.support.vector_tiles import MERCATOR

TILE = MERCATOR.tile(114.3, 30.55, 14)
_WEST, _SOUTH, _EAST, _NORTH = MERCATOR.bounds(TILE)


def placed(shape):
    """From the tile's 256 pixels to degrees, near enough."""
    scale = ((_EAST - _WEST) / 256, (_SOUTH - _NORTH) / 256)
    return shapely.transform(shape, lambda xy: xy * scale + (_WEST, _NORTH))


HOUSE = placed(shapely.box(20.5, 20, 100, 100).difference(shapely.box(50, 50, 70, 70)))
TOWER = placed(shapely.box(150, 20, 230, 60))
ROAD = placed(shapely.LineString([(10, 130), (240, 130)]))
WELL = placed(shapely.Point(90, 90))
TOWN = [
    (HOUSE, "230101", "东湖小区", {"height": 9.5, "floors": 3}),
    (TOWER, "230102", "Tower <b>", {"height": 90.0, "floors": 30, "listed": True}),
    (ROAD, "220300", "东湖路"),
    (WELL, "240100", "古井"),
]

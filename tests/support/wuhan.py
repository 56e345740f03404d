"""One tile in the middle of `write_raster`'s default place, as morecantile finds it."""

from tests.support.rasters import pixels

TILE = "17/107119/53831.png"
RED, BLUE = (200, 0, 0), (0, 0, 200)


def tile_path(layer="test", service="RealSceneService"):
    return f"{service}/layers/{layer}/tiles/{TILE}"


def colour_of(response):
    assert response.status_code == 200, response.content[:300]
    return tuple(pixels(response.content)[128, 128, :3])

"""Every way of reading a published raster that lies at `write_raster`'s default place."""

import numpy as np
import shapely

from catalog.kinds import Selection
from catalog.progress import Progress
from realscene_core.params import Params
from tests.support.downloads import in_degrees
from tests.support.maps import NORTH, WEST, colour, drawn, map_query, moved, tile_at

FIELD, WATER, ROOF, ROAD = (70, 130, 60), (40, 70, 120), (180, 80, 60), (150, 150, 140)
QUARTERS = [FIELD, WATER, ROOF, ROAD]
PIXEL = 2


def landscape(dtype="uint8", side=128):
    """Field and water above roof and road."""
    colours = np.array([[FIELD, WATER], [ROOF, ROAD]], dtype).transpose(2, 0, 1)
    return colours.repeat(side // 2, axis=1).repeat(side // 2, axis=2)


class Served:
    def __init__(self, get, layer, folder):
        self.get, self.name, self.dataset, self.folder = get, layer.name, layer.dataset, folder
        self.warnings = self.dataset.facts.warnings

    def _query(self, width, height, shrink=1, **query):
        size = {"width": width // shrink, "height": height // shrink}
        return map_query((0, -PIXEL * height, PIXEL * width, 0), layers=self.name, **size, **query)

    def map(self, width=128, height=None, shrink=1):
        """So many of the raster's pixels, from its corner."""
        return drawn(self.get(**self._query(width, height or width, shrink)))

    def quarters(self, side=128, shrink=1):
        picture, at = self.map(side, shrink=shrink), (side // shrink // 4, side // shrink * 3 // 4)
        return [colour(picture, row, column) for row in at for column in at]

    def tile_colour(self, row, column, zoom=17):
        place = moved(WEST + PIXEL * (column + 0.5), NORTH - PIXEL * (row + 0.5))
        path, at = tile_at(*place, zoom)
        return colour(drawn(self.get(f"default/layers/{self.name}/tiles/{path}.png")), *at)

    def values(self, row, column):
        """The bands that GetFeatureInfo gives; None where there is no data."""
        query = self._query(1024, 1024, request="GetFeatureInfo", query_layers=self.name)
        for feature in self.get(**query, x=column, y=row).json()["features"]:
            return [value for key, value in feature["properties"].items() if key.startswith("band")]
        return None

    def height(self, row, column):
        x, y = WEST + PIXEL * (column + 0.5), NORTH - PIXEL * (row + 0.5)
        reply = self.get(
            request="GetValues", layer=self.name, x=x, y=y, crs="EPSG:4547", type="elevation"
        )
        return reply.json()["data"]["value"]

    def heights(self, width, height, shrink=1):
        """From Terrain-RGB, which has 0 m for no data."""
        picture = drawn(self.get(**self._query(width, height, shrink, styles="terrainrgb")))
        return picture[..., :3] @ (65536, 256, 1) / 10 - 10_000

    def download(self, width=128, height=None):
        """All but the last row, so that the file has to be cut."""
        box = shapely.box(
            WEST, NORTH - PIXEL * ((height or width) - 1), WEST + PIXEL * width, NORTH
        )
        selection = Selection(shapely.geometry.shape(in_degrees(box)), Params())
        self.folder.mkdir(exist_ok=True)
        kind = self.dataset.data_kind
        return kind.extract(self.dataset, selection, self.folder, Progress()).files[0]

"""Synthetic elevation data, and readers of terrain tiles that share no code with ours."""

import gzip
import io

import numpy as np
import rasterio
import shapely
from pyproj import Transformer
from quantized_mesh_tile.terrain import TerrainTile

from tests.support.rasters import write_raster

WITH_NORMALS = {
    "Accept": "application/vnd.quantized-mesh;extensions=octvertexnormals-metadata,"
    "application/octet-stream;q=0.9,*/*;q=0.01"
}


def hills(rows=200, columns=200):
    y, x = np.mgrid[:rows, :columns]
    heights = 400 + 90 * np.sin(x / 17) * np.cos(y / 23) + 25 * np.sin((x + 2 * y) / 9)
    return heights.astype("float32")


def write_dem(path, heights=None, size=10.0, **profile):
    return write_raster(path, hills() if heights is None else heights, size=size, **profile)


def degrees_of(path, columns, rows):
    """Longitudes and latitudes of positions in a raster; (0, 0) is the first cell's centre."""
    with rasterio.open(path) as raster:
        x, y = raster.transform @ (np.add(columns, 0.5), np.add(rows, 0.5))
        return Transformer.from_crs(raster.crs, 4326, always_xy=True).transform(x, y)


def dem_heights(path, longitudes, latitudes):
    """Bilinear heights; NaN beside voids and outside the cell centres."""
    with rasterio.open(path) as raster:
        cells = raster.read(1, masked=True).astype(float).filled(np.nan)
        to_raster = Transformer.from_crs(4326, raster.crs, always_xy=True)
        x, y = np.subtract(~raster.transform @ to_raster.transform(longitudes, latitudes), 0.5)
    inside = (x >= 0) & (x < cells.shape[1] - 1) & (y >= 0) & (y < cells.shape[0] - 1)
    (left, x), (top, y) = (np.divmod(np.where(inside, each, 0), 1) for each in (x, y))
    left, top = left.astype(int), top.astype(int)
    upper = cells[top, left] * (1 - x) + cells[top, left + 1] * x
    lower = cells[top + 1, left] * (1 - x) + cells[top + 1, left + 1] * x
    return np.where(inside, upper * (1 - y) + lower * y, np.nan)


def tile_at(level, longitude, latitude):
    span = 180 / 2**level
    return level, int((longitude + 180) // span), int((latitude + 90) // span)


class DecodedTile:
    def __init__(self, content, level, col, row, lighting=False):
        span = 180 / 2**level
        self.west, self.south, self.span = col * span - 180, row * span - 90, span
        self.raw = raw = TerrainTile()
        plain = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        raw.fromBytesIO(io.BytesIO(plain), hasLighting=lighting)
        self.u, self.v = np.array(raw.u), np.array(raw.v)
        low, high = raw.header["minimumHeight"], raw.header["maximumHeight"]
        self.step = (high - low) / 32767
        self.heights = low + np.array(raw.h) * self.step
        self.longitudes = self.west + self.u / 32767 * span
        self.latitudes = self.south + self.v / 32767 * span
        self.triangles = np.reshape(raw.indices, (-1, 3))

    def heights_at(self, longitudes, latitudes):
        flat = np.stack([self.u, self.v], axis=1)[self.triangles].astype(float)
        points = np.stack([longitudes - self.west, latitudes - self.south], 1) * 32767 / self.span
        tree = shapely.STRtree(shapely.polygons(flat))
        found, holders = tree.query(shapely.points(points), predicate="intersects")
        holders = holders[np.unique(found, return_index=True)[1]]
        assert len(holders) == len(points), "the mesh has a hole"
        corners = np.dstack([flat[holders] - points[:, None], np.ones((len(points), 3))])
        return np.linalg.solve(corners, self.heights[self.triangles[holders], None])[:, 2, 0]


def fetch_tile(get, level, col, row, lighting=False, layer="test"):
    path = f"default/layers/{layer}/terrain/{level}/{col}/{row}.terrain"
    response = get(path, WITH_NORMALS if lighting else None)
    assert response.status_code == 200, response.content
    return DecodedTile(response.content, level, col, row, lighting)


def listed_tiles(document):
    return {
        (level, col, row)
        for level, ranges in enumerate(document["available"])
        for tiles in ranges
        for col in range(tiles["startX"], tiles["endX"] + 1)
        for row in range(tiles["startY"], tiles["endY"] + 1)
    }

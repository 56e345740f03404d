"""Synthetic data for each offering, all in one place near Wuhan."""

import gzip
import json
import sqlite3
import zlib
from contextlib import closing

import mapbox_vector_tile
import numpy as np
import shapely

from tests.entities import town
from tests.support.clouds import write_cloud
from tests.support.maps import png, write_mbtiles
from tests.support.rasters import solid, write_raster
from tests.support.terrain import tile_at, write_dem
from tests.support.vector_tiles import MERCATOR
from tests.support.wuhan import BLUE, RED
from tests.tiles.caches.made import write_arcgis
from tests.tiles.scene import made

PLACE = (114.3, 30.55)
TILE = MERCATOR.tile(*PLACE, 14)
_STORED = (TILE.z, TILE.x, 2**TILE.z - 1 - TILE.y)


def imagery(folder):
    write_raster(folder / "红_20220727.tif", solid(RED))
    write_raster(folder / "蓝_20240324.tif", solid(BLUE))
    return [folder]


def contours(folder):
    rings = [shapely.Point(PLACE).buffer(0.001 * n).exterior for n in (1, 2, 3)]
    lines = [
        town.feature(shapely.LineString(ring), entityID=f"C{n}", 高程=90 - 10 * n)
        for n, ring in enumerate(rings)
    ]
    return [town.write_features(folder / "等高线.geojson", lines), "--types", "wtts"]


def picture_tiles(folder):
    grid = {"grid": [" " * 64] * 64, "keys": [""]}
    path = write_mbtiles(folder / "a.mbtiles", {_STORED: png(RED)})
    return [add_grid(path, _STORED, grid)]


def add_grid(path, place, grid):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE grids (zoom_level, tile_column, tile_row, grid)")
        row = (*place, zlib.compress(json.dumps(grid).encode()))
        database.execute("INSERT INTO grids VALUES (?, ?, ?, ?)", row)
    return path


def _wells():
    wells = [{"geometry": "POINT (100 100)", "properties": {"name": "古井"}}]
    return gzip.compress(mapbox_vector_tile.encode({"name": "wells", "features": wells}))


def vector_tiles(folder):
    return [write_mbtiles(folder / "a.mbtiles", {_STORED: _wells()}), "--class-id", "240100"]


def picture_folder(folder):
    return [made.write(folder, {f"{TILE.z}/{TILE.x}/{TILE.y}.png": png(RED)})]


def vector_folder(folder):
    files = {f"{TILE.z}/{TILE.x}/{TILE.y}.pbf": _wells()}
    return [made.write(folder, files), "--class-id", "240100"]


def arcgis_cache(folder):
    write_arcgis(folder, "EPSG:4547", -5123200, 10002100, [26.4583862501058])
    return [folder]


def terrain_tiles(folder):
    level = np.full(65 * 65, (50 + 1000) * 5, "<u2").tobytes() + b"\0\0"
    tiles = {"{}/{}/{}.terrain".format(*tile_at(z, *PLACE)): level for z in range(9)}
    document = {"format": "heightmap-1.0", "tiles": ["{z}/{x}/{y}.terrain"]}
    return [made.write(folder, {"layer.json": document, **tiles})]


def i3s(folder):
    store = {"version": "1.6", "rootNode": "./nodes/root", "extent": [114.3, 30.5, 114.4, 30.6]}
    layer = {"id": 0, "layerType": "3DObject", "spatialReference": {"wkid": 4326}, "store": store}
    documents = {"3dSceneLayer": layer, "nodes/root/3dNodeIndexDocument": {"id": "root"}}
    files = {f"{name}.json.gz": gzip.compress(made.encoded(v)) for name, v in documents.items()}
    return [made.write(folder, files)]


def mesh(folder):
    (folder / "roof.obj").write_text("v 0 0 0\nv 9 0 0\nv 0 9 5\nf 1 2 3\n")
    return [folder / "roof.obj", "--option", "origin=114.3,30.55,24"]


SAMPLES = {
    "两期 影像": imagery,
    "dem": lambda folder: [write_dem(folder / "dem.tif")],
    "town": lambda folder: [town.write(folder), "--types", "wges,wvts,wmts,wms,wsts"],
    "contours": contours,
    "pictures": picture_tiles,
    "wells": vector_tiles,
    "xyz": picture_folder,
    "pbf": vector_folder,
    "arcgis": arcgis_cache,
    "heightmap": terrain_tiles,
    "tileset": lambda folder: [made.write(folder, made.town())],
    "s3m": lambda folder: [made.write(folder, made.s3m(3))],
    "m3d": lambda folder: [made.write(folder, made.m3d())],
    "2024i3s": i3s,
    "mesh": mesh,
    "points": lambda folder: [write_cloud(folder / "cloud.laz", 300), "--types", "wsts,wtts"],
}
"""By layer name: what writes the files into a folder, and returns `publish`'s arguments."""

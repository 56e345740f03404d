"""Ask for maps and tiles, and check OGC documents against their schemas."""

import math
import sqlite3
from contextlib import closing
from functools import cache
from io import BytesIO

import numpy as np
from lxml import etree
from PIL import Image
from pyproj import Transformer

from tests.support.needs import sample
from tests.support.rasters import pixels

RED, GREEN, BLUE, YELLOW = (200, 30, 30), (30, 200, 30), (30, 30, 200), (220, 220, 30)
WEST, NORTH = 520_000, 3_385_000
"""The corner of `write_raster`'s default place, in EPSG:4547."""


def quadrants(side=300):
    """Red and green above blue and yellow."""
    colours = np.array([[RED, GREEN], [BLUE, YELLOW]], np.uint8).transpose(2, 0, 1)
    return colours.repeat(side // 2, axis=1).repeat(side // 2, axis=2)


@cache
def _transformer(source, target):
    return Transformer.from_crs(source, target, always_xy=True)


def moved(x, y, target="EPSG:4326", source="EPSG:4547"):
    return _transformer(source, target).transform(x, y)


def tile_at(longitude, latitude, zoom):
    """The XYZ tile of a place as "z/x/y", and the place's row and column in it."""
    x = (longitude + 180) / 360 * 2**zoom
    y = (1 - math.asinh(math.tan(math.radians(latitude))) / math.pi) / 2 * 2**zoom
    return f"{zoom}/{int(x)}/{int(y)}", (int(y % 1 * 256), int(x % 1 * 256))


def map_query(box=(0, -600, 600, 0), side=60, **query):
    """A WMS 1.1.1 request for a box in metres from WEST and NORTH."""
    edges = np.add(box, (WEST, NORTH, WEST, NORTH))
    return {
        "service": "WMS",
        "request": "GetMap",
        "version": "1.1.1",
        "layers": "test",
        "srs": "EPSG:4547",
        "bbox": ",".join(map(str, edges)),
        "width": side,
        "height": side,
        "format": "image/png",
        "transparent": "TRUE",
        **query,
    }


def drawn(reply):
    assert reply.status_code == 200, reply.content[:600]
    return pixels(reply.content).astype(int)


def colour(picture, row, column):
    """None where it is clear."""
    return tuple(picture[row, column, :3]) if picture[row, column, 3] else None


@cache
def _validator(name):
    path = str(sample("schemas") / name)
    return etree.DTD(path) if name.endswith(".dtd") else etree.XMLSchema(file=path)


def valid(content, schema):
    root = etree.fromstring(content)
    _validator(schema).assertValid(root)
    return root


def texts(root, path):
    """`path` is written without namespaces."""
    steps = "/".join(f"{{*}}{step}" for step in path.split("/"))
    return [element.text for element in root.iterfind(f".//{steps}")]


def png(rgb, side=256):
    output = BytesIO()
    Image.new("RGB", (side, side), rgb).save(output, "PNG")
    return output.getvalue()


def write_mbtiles(path, tiles, indexed=True, **metadata):
    """`tiles` maps level, column and stored row to content."""
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE metadata (name, value)")
        database.execute("CREATE TABLE tiles (zoom_level, tile_column, tile_row, tile_data)")
        if indexed:
            database.execute("CREATE INDEX places ON tiles (zoom_level, tile_column, tile_row)")
        database.executemany("INSERT INTO metadata VALUES (?, ?)", metadata.items())
        rows = [(*place, content) for place, content in tiles.items()]
        database.executemany("INSERT INTO tiles VALUES (?, ?, ?, ?)", rows)
    return path


def read_mbtiles(path):
    """The metadata, and the tiles as `write_mbtiles` takes them."""
    with closing(sqlite3.connect(path)) as database:
        metadata = dict(database.execute("SELECT name, value FROM metadata"))
        return metadata, {row[:3]: row[3] for row in database.execute("SELECT * FROM tiles")}

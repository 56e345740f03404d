"""Caches of one made-up landscape, whose colour at any place is known by arithmetic."""

import io
import math
import struct
from functools import cache

import numpy as np
from PIL import Image
from pyproj import CRS

from tests.support.maps import drawn, map_query, moved

EDGE = 20037508.342789244
WUHAN = (114.28, 30.53, 114.33, 30.57)
# The CRS, the north-west corner and the side of a tile of level 0.
MERCATOR = ("EPSG:3857", -EDGE, EDGE, 2 * EDGE)
TIANDITU = ("EPSG:4490", -180, 90, 360)
GEOGRAPHIC = ("EPSG:4490", -180, 90, 180)


def landscape(longitude, latitude):
    """Waves some hundred metres long, so that a shift of ten metres shows."""
    u, v = longitude * 1000, latitude * 1000
    waves = [np.sin(u * 1.3 + 2 * np.sin(v * 0.37)), np.sin(v * 1.7 + 2 * np.sin(u * 0.41))]
    return 128 + 100 * np.stack([*waves, np.sin(u * 0.83 - v * 1.1)], axis=-1)


def seen(crs, box, side):
    steps = (np.arange(side) + 0.5) / side
    x, y = np.meshgrid(box[0] + steps * (box[2] - box[0]), box[3] - steps * (box[3] - box[1]))
    return landscape(*moved(x, y, "EPSG:4326", crs))


def encoded(pixels, suffix="png"):
    output = io.BytesIO()
    name = {"jpg": "JPEG"}.get(suffix, suffix)
    Image.fromarray(pixels.round().astype(np.uint8)).save(output, name, compress_level=1)
    return output.getvalue()


@cache
def cut(crs, left, top, span, area=WUHAN, side=256, suffix="png"):
    """The tiles of one level over an area, by column and row from the top."""
    xs, ys = moved(area[::2], area[1::2], crs, "EPSG:4326")
    columns = range(math.floor((xs[0] - left) / span), math.floor((xs[1] - left) / span) + 1)
    rows = range(math.floor((top - ys[1]) / span), math.floor((top - ys[0]) / span) + 1)
    tiles = {}
    for col in columns:
        for row in rows:
            west, north = left + col * span, top - row * span
            box = (west, north - span, west + span, north)
            tiles[col, row] = encoded(seen(crs, box, side), suffix)
    return tiles


def pyramid(grid=MERCATOR, levels=(13, 14), **settings):
    crs, left, top, span = grid
    return {
        (z, *place): content
        for z in levels
        for place, content in cut(crs, left, top, span / 2**z, **settings).items()
    }


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def write_folder(folder, tiles, path="{z}/{x}/{y}.png", grid=MERCATOR):
    """`{s}` in the path is the row from the south."""
    height = 2 * grid[2] / grid[3]
    names = {
        path.format(z=z, x=x, y=y, s=round(height * 2**z) - 1 - y): content
        for (z, x, y), content in tiles.items()
    }
    return write(folder, names)


def conf(crs, left, top, resolutions, storage, tile_format="PNG", system=None):
    definition = CRS(crs)
    system = system or (
        f"<WKT>{definition.to_wkt('WKT1_ESRI')}</WKT><XOrigin>-400</XOrigin><YOrigin>-400</YOrigin>"
        f"<WKID>{definition.to_epsg()}</WKID>"
    )
    levels = "".join(
        f"<LODInfo xsi:type='typens:LODInfo'><LevelID>{level}</LevelID><Scale>1</Scale>"
        f"<Resolution>{resolution!r}</Resolution></LODInfo>"
        for level, resolution in enumerate(resolutions)
    )
    return f"""<?xml version="1.0" encoding="utf-8" ?>
<CacheInfo xsi:type='typens:CacheInfo' xmlns:xsi='http://www.w3.org/2001/XMLSchema-instance'
 xmlns:typens='http://www.esri.com/schemas/ArcGIS/10.1'><!-- 武汉市影像切片方案 -->
<TileCacheInfo><SpatialReference>{system}</SpatialReference>
<TileOrigin><X>{left}</X><Y>{top}</Y></TileOrigin><TileCols>256</TileCols><TileRows>256</TileRows>
<DPI>96</DPI><LODInfos>{levels}</LODInfos></TileCacheInfo>
<TileImageInfo><CacheTileFormat>{tile_format}</CacheTileFormat></TileImageInfo>
<CacheStorageInfo><StorageFormat>esriMapCacheStorageMode{storage}</StorageFormat>
<PacketSize>128</PacketSize></CacheStorageInfo></CacheInfo>"""


def arcgis_files(tiles, storage):
    """By their names under _alllayers."""
    if storage == "Exploded":
        return {f"L{z:02}/R{y:08x}/C{x:08x}.png": data for (z, x, y), data in tiles.items()}
    packets, files = {}, {}
    for (z, x, y), data in tiles.items():
        name = f"L{z:02}/R{y - y % 128:04x}C{x - x % 128:04x}"
        packets.setdefault(name, {})[x % 128, y % 128] = data
    for name, packet in packets.items():
        if storage == "CompactV2":
            files[f"{name}.bundle"] = _bundle_v2(packet)
        else:
            files[f"{name}.bundle"], files[f"{name}.bundlx"] = _bundle_v1(packet)
    return files


def _bundle_v2(packet):
    index, body = [4] * 16384, b""
    for (col, row), data in packet.items():
        index[128 * row + col] = 131136 + len(body) + 4 + (len(data) << 40)
        body += struct.pack("<I", len(data)) + data
    header = (3, 16384, 0, 5, 0, 131136 + len(body), 40, 131092, 3, 16, 16384, 5, 131072)
    return struct.pack("<4I3Q6I16384Q", *header, *index) + body


def _bundle_v1(packet):
    index, body = list(range(60, 65596, 4)), struct.pack("<4I", 3, 16384, 0, 5).ljust(65596, b"\0")
    for (col, row), data in packet.items():
        index[128 * col + row] = len(body)
        body += struct.pack("<I", len(data)) + data
    return body, bytes(16) + b"".join(each.to_bytes(5, "little") for each in index) + bytes(16)


def write_arcgis(folder, crs, left, top, resolutions, storage="CompactV2", levels=None):
    """Returns the tiles."""
    tiles = {
        (level, *place): content
        for level in levels or range(len(resolutions))
        for place, content in cut(crs, left, top, resolutions[level] * 256).items()
    }
    write(folder / "_alllayers", arcgis_files(tiles, storage))
    write(folder, {"conf.xml": conf(crs, left, top, resolutions, storage)})
    return tiles


def error_of_map(get, crs="EPSG:4547", area=WUHAN, side=400):
    """How far a WMS map of the area's middle is from the landscape, in mean levels of colour.

    A shift of 10 m makes about 6.
    """
    west, south, east, north = area
    inner = ([west + 0.005, east - 0.005], [south + 0.005, north - 0.005])
    xs, ys = moved(*inner, crs, "EPSG:4326")
    box = (xs[0], ys[0], xs[1], ys[1])
    query = map_query(side=side, srs=crs, bbox=",".join(map(repr, box)))
    picture = drawn(get(**query))
    assert picture[..., 3].min() == 255
    return np.abs(picture[..., :3] - seen(crs, box, side)).mean()

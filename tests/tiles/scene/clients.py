"""Crawl a served scene as its clients would, with none of the product's code."""

import json
import struct
import zlib
from urllib.parse import unquote, urljoin, urlsplit


def crawl_tileset(fetch, url):
    """The bytes of every file that a tileset leads to, by URL path."""
    found = {}

    def load(address):
        reply = fetch(address)
        assert reply.status_code == 200, (address, reply.data[:300])
        found[unquote(urlsplit(address).path)] = reply.data
        return reply.data

    def visit(tile, base):
        contents = tile.get("contents") or ([tile["content"]] if "content" in tile else [])
        uris = [content.get("uri") or content["url"] for content in contents]
        if "implicitTiling" in tile:
            uris = implicit_uris(tile, lambda uri: load(urljoin(base, uri)))
        for address in (urljoin(base, uri) for uri in uris):
            data = load(address)
            if urlsplit(address).path.endswith(".json"):
                visit(json.loads(data)["root"], address)
        for child in tile.get("children", ()):
            visit(child, base)

    visit(json.loads(load(url))["root"], url)
    return found


def implicit_uris(tile, load, level=0, x=0, y=0):
    """For a quadtree with binary subtrees."""
    tiling = tile["implicitTiling"]
    data = load(tiling["subtrees"]["uri"].format(level=level, x=x, y=y))
    (length,) = struct.unpack_from("<Q", data, 8)
    subtree, binary = json.loads(data[24 : 24 + length]), data[24 + length :]

    def available(availability, depth, first):
        """The cells at this depth."""
        for morton in range(4**depth):
            if "bitstream" in availability:
                start = subtree["bufferViews"][availability["bitstream"]]["byteOffset"]
                bit = int.from_bytes(binary[start:], "little") >> first + morton & 1
            else:
                bit = availability["constant"]
            digits = f"{morton:0{2 * depth + 2}b}"
            if bit:
                east, north = int(digits[1::2], 2), int(digits[0::2], 2)
                yield {"level": level + depth, "x": (x << depth) + east, "y": (y << depth) + north}

    for depth in range(tiling["subtreeLevels"]):
        for cell in available(subtree["contentAvailability"][0], depth, (4**depth - 1) // 3):
            yield tile["content"]["uri"].format(**cell)
    for cell in available(subtree["childSubtreeAvailability"], tiling["subtreeLevels"], 0):
        yield from implicit_uris(tile, load, **cell)


def crawl_early_m3d(fetch, url):
    found = {}

    def visit(tile, base):
        if "content" in tile:
            address = urljoin(base, tile["content"]["uri"])
            data = found[unquote(urlsplit(address).path)] = fetch(address).data
            inflated = zlib.decompress(data[3:])
            (length,) = struct.unpack_from("<I", inflated, 12)
            visit(json.loads(inflated[16 : 16 + length] or "{}"), address)
        for child in tile.get("children", ()):
            visit(child, base)

    data = found[unquote(urlsplit(url).path)] = fetch(url).data
    visit(json.loads(data.decode())["root"], url)
    return found


def crawl_i3s(fetch, layer_url):
    """By path under the layer's URL: through the node documents, and through the first page."""
    found = {}

    def load(path):
        reply = fetch(f"{layer_url}/{path}".rstrip("/"))
        assert reply.status_code == 200, path
        found[path] = reply.data
        return reply.data

    def visit(path):
        node = json.loads(load(path))
        for key in ("geometryData", "textureData", "attributeData", "featureData"):
            for link in node.get(key) or ():
                load(urljoin(f"{path}/", link["href"]))
        if node.get("geometryData"):
            load(f"{path}/shared")
        for child in node.get("children") or ():
            visit(urljoin(f"{path}/", child["href"]))

    layer = json.loads(load(""))
    visit(layer["store"]["rootNode"].removeprefix("./"))
    for statistics in layer.get("statisticsInfo", ()):
        load(statistics["href"].removeprefix("./"))
    for node in json.loads(load("nodepages/0"))["nodes"]:
        if "mesh" in node:
            load(f"nodes/{node['mesh']['geometry']['resource']}/geometries/1")
    return found


def under(folder, found):
    """A crawl's files by their names under this part of their URLs."""
    return {path.partition(folder)[2]: data for path, data in found.items() if folder in path}


def files_in(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}

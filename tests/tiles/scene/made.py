"""Small synthetic scenes, laid out from each format's specification."""

import json
import math
import struct
import zipfile
import zlib

WEST, SOUTH = 114.3, 30.5
CELL = 0.001


def write(folder, files):
    """`files` holds bytes or a JSON document by name."""
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else encoded(content))
    return folder


def encoded(document, encoding="utf-8"):
    return json.dumps(document, ensure_ascii=False).encode(encoding)


def packed(folder, path, method=zipfile.ZIP_STORED, prefix=""):
    with zipfile.ZipFile(path, "w", method) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, prefix + file.relative_to(folder).as_posix())
    return path


def glb(**members):
    text = encoded({"asset": {"version": "2.0"}, **members})
    text += b" " * (-len(text) % 4)
    return struct.pack("<4sIII4s", b"glTF", 2, 20 + len(text), len(text), b"JSON") + text


def b3dm(model=None, **batch_table):
    features, batch = encoded({"BATCH_LENGTH": 1}), encoded(batch_table)
    body = features + batch + (model or glb())
    return struct.pack("<4s6I", b"b3dm", 1, 28 + len(body), len(features), 0, len(batch), 0) + body


def region(first, last=None):
    """Cells `first` to `last` of a row that runs east from WEST."""
    edges = WEST + first * CELL, SOUTH, WEST + ((last or first) + 1) * CELL, SOUTH + CELL
    return {"region": [*map(math.radians, edges), 0, 50]}


def tile(uri, first=0, last=None, **members):
    content = {"content": {"uri": uri}} if uri else {}
    return {"boundingVolume": region(first, last), "geometricError": 0, **content, **members}


def tileset(*children, first=0, last=9):
    root = tile("", first, last, geometricError=50, refine="ADD", children=list(children))
    return {"asset": {"version": "1.0"}, "geometricError": 500, "root": root}


def town():
    """Three tiles of coded buildings and roads, one of them under a nested tileset."""
    return {
        "tileset.json": tileset(
            tile("2/012.b3dm", 0), tile("2/013.b3dm", 1), tile("e/e.json", 5, 6)
        ),
        "2/012.b3dm": b3dm(entityID=["house-1", "house-2"], classID=["230101", "230101"]),
        "2/013.b3dm": b3dm(entityID=["road-1"], classID=[220300]),
        "e/e.json": tileset(tile("tower.b3dm", 5), tile("lane.b3dm", 6), first=5, last=6),
        "e/tower.b3dm": b3dm(entityID=["塔-1"], classID=["230102"]),
        "e/lane.b3dm": b3dm(entityID=["road-2"], classID=["220300"]),
    }


def s3mb(version, *children):
    patches = b""
    for child in children or [""]:
        volumes = bytes(32 + 96 * (version >= 3))
        name = struct.pack("<I", len(child.encode())) + child.encode()
        patches += struct.pack("<fH", 64, 1) + volumes + name + bytes(4)
    raw = struct.pack("<III", 0, len(patches) + 4, len(children) or 1) + patches
    data = zlib.compress(raw)
    sizes = [1, len(raw), len(data)][3 - version :]
    return struct.pack(f"<f{len(sizes)}I", version, *sizes) + data


def s3m(version):
    root = "Tile_+000_+005/Tile_+000_+005"
    position = {"x": 113.5036, "y": 37.2519, "z": 0.0}
    descriptor = {
        "asset": "城区",
        "crs": "epsg:4490",
        "dataType": "ArtificialModel",
        "geoBounds": {"left": 113.5033, "bottom": 37.2516, "right": 113.5039, "top": 37.2521},
        "heightRange": {"max": 54.1, "min": 1.4},
        "lodType": "Replace",
        "pyramidSplitType": "QuadTree",
    }
    roots = [{"boundingbox": [0, 0, 27, 26, 0, 0, 0, 26, 0, 0, 0, 26], "url": f"./{root}.s3mb"}]
    if version == 3:
        place = {"point3D": position, "unit": "Degree"}
        descriptor |= {"version": "3.0", "position": place, "rootTiles": roots}
    else:
        place = {**position, "units": "Degree"}
        descriptor |= {"version": float(version), "position": place, "tiles": roots}
    return {
        "城区.scp": descriptor,
        "attribute.json": {"layerInfos": []},
        f"{root}.s3mb": s3mb(version, "Tile_+000_+005_1.s3mb", "L2/Tile_2.s3mb"),
        f"{root}.json": {"lodTreeExport": {}},
        f"{root}_1.s3mb": s3mb(version),
        "Tile_+000_+005/L2/Tile_2.s3mb": s3mb(version, "L2/Tile_3.s3mb"),
        "Tile_+000_+005/L2/Tile_3.s3mb": s3mb(version),
    }


def m3d():
    box = {"left": 1.996659, "top": 0.531783, "right": 1.996710, "bottom": 0.531721}

    def node(name, *children):
        data = [{"tileData": {"uri": f"{name}.m3d"}}]
        return {"childrenNode": [{"uri": uri} for uri in children], "tileDataInfoList": data}

    return {
        "M3DDataInfo.mcj": {
            "asset": "MyData",
            "version": "2.0",
            "dataName": "MyModels",
            "guid": "E1201D0B181B4F19BD51F6487DDF7F2F",
            "compressType": "zip",
            "spatialReference": "CGCS2000",
            "treeType": "K-DTree",
            "lodType": "REPLACE",
            "boundingVolume": {"boundingBox": {**box, "minHeight": -32.8, "maxHeight": 131.7}},
            "position": {"x": 114.33, "y": 30.5, "z": 20.5},
            "rootNode": {"uri": "rootNode.json"},
        },
        "rootNode.json": {"childrenNode": [{"uri": "./node/0/0.json"}]},
        "shared.m3d": b"PK shared",
        "node/0/0.json": node("0", "../1/1.json", "node/2/2.json"),
        "node/1/1.json": node("1"),
        "node/2/2.json": node("2"),
        "node/1/1.att": b"attributes",
        **{f"node/{n}/{n}.m3d": f"PK node {n}".encode() for n in range(3)},
    }

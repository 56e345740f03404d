"""Thumbnails of 3D Tiles, from as many of the coarse levels as a small budget allows."""

import struct
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from catalog.models import Layer
from catalog.sources import Source
from realscene_core.crs import Floats
from realscene_core.text import load_json
from realscene_site.portal.thumbnails import oblique
from tiles.scene.formats import volumes
from tiles.scene.formats.base import parsing
from tiles.scene.formats.implicit import contents_of, uri_of
from tiles.scene.formats.tiles3d import Tiles3d, unfolded
from tiles.scene.inventory import Inventory, Member
from tiles.scene.meshes.gltf import read_gltf
from tiles.scene.meshes.model import Part
from tiles.scene.meshes.references import References
from tiles.scene.writing.frames import NOWHERE, Frame, transformed

_MOST_TILES = 200
_MOST_BYTES = 8 << 20
_MOST_LEVELS = 32
_Z_UP = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
_NO_TRIANGLES = np.empty((0, 3), int)


class Branch(NamedTuple):
    tile: dict[str, Any]
    holder: str
    """The name of the tileset that holds the tile."""
    matrix: Floats = volumes.IDENTITY
    adds: bool = False
    is_y_up: bool = True


Content = tuple[Member, Branch]


def draw(layer: Layer, size: oblique.Size) -> Image.Image | None:
    package = layer.source.package
    if package.model_type != Tiles3d.model_type:
        return None
    frame = Frame(*layer.extent.centre) if layer.extent else NOWHERE
    parts = []
    with parsing(layer.name):
        root = _root(package.root_document(), package.root, Branch({}, ""))
        for member, branch in _overview(package.files, root):
            for part in _parts(bytes(package.files.read(member)), branch.is_y_up):
                part.positions = frame.from_ecef(transformed(part.positions, branch.matrix))
                parts.append(part)
        return oblique.draw(parts, size) if parts else None


def _root(document: dict[str, Any], holder: str, parent: Branch) -> Branch:
    is_y_up = str(document.get("asset", {}).get("gltfUpAxis", "Y")).upper() == "Y"
    return _child(document["root"], parent._replace(holder=holder, is_y_up=is_y_up))


def _child(tile: dict[str, Any], parent: Branch) -> Branch:
    adds = str(tile["refine"]).upper() == "ADD" if "refine" in tile else parent.adds
    return parent._replace(tile=tile, matrix=volumes.matrix_of(tile, parent.matrix), adds=adds)


def _overview(files: Inventory, root: Branch) -> list[Content]:
    """The contents that a client would show at the deepest level that fits the budget."""
    chosen: list[Content] = []
    kept: list[Content] = []
    level = [root]
    for _depth in range(_MOST_LEVELS):
        shown, below = list(kept), []
        for branch in level[:_MOST_TILES]:
            contents, children = _opened(files, branch)
            shown += contents
            kept += contents if branch.adds or not children else ()
            below += children
        sizes = np.cumsum([len(files.stored(member)) for member, _branch in shown])
        affordable = shown[: int(np.sum(sizes <= _MOST_BYTES))]
        if len(level) > _MOST_TILES or len(affordable) < len(shown):
            return chosen or affordable
        chosen, level = shown or chosen, below
        if not level:
            break
    return chosen


def _opened(files: Inventory, branch: Branch) -> tuple[list[Content], list[Branch]]:
    tile = unfolded(branch.tile, files, branch.holder, files.follow)
    contents, children = [], [_child(child, branch) for child in tile.get("children") or ()]
    for member in filter(None, (files.follow(uri_of(c), branch.holder) for c in contents_of(tile))):
        if member.name.lower().endswith(".json"):
            children.append(_root(files.document(member), member.name, branch))
        else:
            contents.append((member, branch))
    return contents, children


def _parts(data: bytes, is_y_up: bool) -> Iterator[Part]:
    """In the tile's frame. Instances (i3dm) are left out."""
    magic = data[:4]
    if magic == b"cmpt":
        start = 16
        while start < len(data):
            length = max(struct.unpack_from("<I", data, start + 8)[0], 16)
            yield from _parts(data[start : start + length], is_y_up)
            start += length
    elif magic in (b"b3dm", b"pnts"):
        lengths = struct.unpack_from("<IIII", data, 12)
        table = load_json(data[28 : 28 + lengths[0]].rstrip(b"\0 ") or b"{}", "featureTable")
        if magic == b"pnts":
            parts = _points(table, data[28 + lengths[0] :])
        else:
            parts = _parts(data[28 + sum(lengths) :], is_y_up)
        for part in parts:
            part.positions = part.positions + table.get("RTC_CENTER", 0)
            yield part
    elif magic == b"glTF":
        yield from _model(data, is_y_up)


def _model(glb: bytes, is_y_up: bool) -> Iterator[Part]:
    document = load_json(glb[20 : 20 + struct.unpack_from("<I", glb, 12)[0]].rstrip(b"\0"), "glTF")
    centre = document.get("extensions", {}).get("CESIUM_RTC", {}).get("center", 0)
    with tempfile.TemporaryDirectory(prefix="realscene-thumbnail-") as folder:
        path = Path(folder, "tile.glb")
        path.write_bytes(glb)
        parts = list(read_gltf(path, References(Source([path]))))
    for part in parts:
        part.positions = (part.positions @ _Z_UP if is_y_up else part.positions) + centre
        if not part.look.texture and "KHR_materials_unlit" not in document.get(
            "extensionsUsed", ()
        ):
            part.look = replace(part.look, lit=True)
        yield part


def _points(table: dict[str, Any], binary: bytes) -> Iterator[Part]:
    def column(name: str, dtype: str, width: int) -> Any:
        count, offset = table["POINTS_LENGTH"] * width, table[name]["byteOffset"]
        return np.frombuffer(binary, dtype, count, offset).reshape(-1, width)

    if table.get("extensions"):
        return
    if "POSITION" in table:
        positions = column("POSITION", "<f4", 3).astype(float)
    else:
        shares = column("POSITION_QUANTIZED", "<u2", 3) / 0xFFFF
        positions = shares * table["QUANTIZED_VOLUME_SCALE"] + table["QUANTIZED_VOLUME_OFFSET"]
    colours = next(
        (column(name, "u1", len(name)) for name in ("RGB", "RGBA") if name in table), None
    )
    yield Part(positions, _NO_TRIANGLES, colours=colours)

"""MapGIS's M3D: 2.x, and the early form whose descriptor is shaped like a tileset."""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from realscene_core import antimeridian, crs
from realscene_core.crs import Bounds
from realscene_core.text import load_json
from tiles.scene.formats import tiles3d, volumes
from tiles.scene.formats.base import (
    Format,
    Locate,
    Outline,
    degrees_extent,
    inflated_start,
    part_of,
    shallowest,
    wrong_start,
)
from tiles.scene.formats.implicit import contents_of, uri_of
from tiles.scene.inventory import Inventory, Member, target_of

if TYPE_CHECKING:
    from tiles.scene.crawling import Crawl
    from tiles.scene.package import Package

_EDGES = ("left", "bottom", "right", "top")
_HEADER = struct.Struct("<4sIII")
_MAX_LINK_BYTES = 16 << 20
# Inflating this much finds the damage in most tiles, at little cost.
_CHECKED_BYTES = 1 << 20


class M3d(Format):
    model_type = "m3d"
    label = "M3D"
    companions = (".m3d", ".att", ".json", ".bin")

    def roots(self, names: Sequence[str], head: Callable[[str], bytes]) -> list[str]:
        return shallowest([name for name in names if name.lower().endswith(".mcj")])

    def outline(self, files: Inventory, root: Member) -> Outline:
        document = files.document(root)
        if "root" in document:
            version = str(document.get("asset", {}).get("version", "0.0"))
            return Outline(version, tiles3d.extent_of(document), crs.WGS84)
        is_cgcs = "cgcs" in str(document.get("spatialReference")).lower()
        system = crs.CGCS2000 if is_cgcs else crs.WGS84
        return Outline(str(document.get("version", "2.0")), _extent(document), system)

    def visit(self, crawl: "Crawl", member: Member) -> None:
        name = member.name.lower()
        if name.endswith((".mcj", ".json")):
            links = _links(crawl.files.document(member))
        elif name.endswith(".m3d"):
            links = _links({"root": _early_header(crawl.files.read(member), member.name)})
        else:
            return
        # Some writers name a node from the top, and others from the node that links to it.
        for uri in dict.fromkeys(links):
            crawl.follow_upwards(uri, member.name)

    def capabilities(self, package: "Package", name: str, locate: Locate) -> dict[str, Any]:
        document = package.root_document()
        outline = self.outline(package.files, package.root_member)
        heights = (0.0, 0.0)
        if root := document.get("root"):
            heights = volumes.height_range(root["boundingVolume"], volumes.matrix_of(root))
            asset = document.get("asset", {})
            document = {
                "dataName": asset.get("layerName", name),
                "guid": asset.get("guid", ""),
                "treeType": "RTree",
                "lodType": root.get("refine", "Replace").capitalize(),
            }
        extent = outline.extent or Bounds(0, 0, 0, 0)
        box = dict(zip(_EDGES, map(math.radians, extent.written), strict=True))
        defaults = {
            "asset": name,
            "dataName": name,
            "guid": "",
            "compressType": "ZIP",
            "spatialReference": "WGS84",
            "treeType": "QuadTree",
            "lodType": "Replace",
            "boundingVolume": {
                "boundingBox": box | {"minHeight": heights[0], "maxHeight": heights[1]}
            },
            "position": {"x": antimeridian.centre(extent)[0], "y": extent.centre[1], "z": 0.0},
        }
        stated = {"version": outline.version, "rootNode": {"uri": locate(root_node(package))}}
        for child in document.get("children") or ():
            if target := target_of(child.get("uri", ""), package.root):
                child["uri"] = locate(target)
        return defaults | document | stated


def root_node(package: "Package") -> str:
    """The name of the file that holds the root node."""
    uri = package.root_document().get("rootNode", {}).get("uri")
    return (uri and target_of(uri, package.root)) or package.root


def _extent(document: dict[str, Any]) -> Bounds | None:
    if box := document.get("boundingVolume", {}).get("boundingBox"):
        edges = [float(box[edge]) for edge in _EDGES]
        in_radians = max(map(abs, edges)) <= math.pi + 1e-6
        return degrees_extent(*(map(math.degrees, edges) if in_radians else edges))
    position = document.get("position") or {"x": 0, "y": 0}
    return degrees_extent(position["x"], position["y"], position["x"], position["y"])


def _links(document: dict[str, Any]) -> Iterator[str]:
    if "root" in document:
        tiles = tiles3d.walk(document["root"])
        yield from (uri_of(each) for tile in tiles for each in contents_of(tile))
    owners = [
        document.get("rootNode"),
        document.get("shared"),
        *(document.get("childrenNode") or ()),
    ]
    for data in document.get("tileDataInfoList") or ():
        owners.append(data.get("tileData"))
    yield from (owner["uri"] for owner in owners if owner and owner.get("uri"))


def _early_header(data: memoryview, name: str) -> dict[str, Any]:
    """The links to children that an early tile holds; none for a tile of 2.x."""
    if data[:3] == b"zip":
        header = inflated_start(data[3:], _HEADER.size)
        wanted = _HEADER.size + min(_HEADER.unpack(header)[3], _MAX_LINK_BYTES)
        data = memoryview(inflated_start(data[3:], max(wanted, _CHECKED_BYTES)))
    if data[:4] != b"m3d\0":
        # 2.x leaves the packing open, but none begins as a lost file or a web page does.
        if bytes(data[:64]).lstrip(b"\0 \r\n\t")[:1] in (b"", b"<"):
            raise wrong_start()
        return {}
    text = bytes(part_of(data, _HEADER.size, _HEADER.unpack_from(data)[3])).rstrip(b"\0 ")
    return dict(load_json(text, name)) if text else {}

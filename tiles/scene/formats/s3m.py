"""SuperMap's S3M, 1.0 to 3.0."""

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from django.utils.translation import gettext as _
from lxml import etree

from realscene_core import crs
from realscene_core.crs import Bounds
from realscene_core.dictionaries import MESH, POINT_CLOUD
from realscene_core.errors import DataError
from realscene_core.text import decode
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
from tiles.scene.formats.contents import is_json
from tiles.scene.inventory import Inventory, Member, target_of

if TYPE_CHECKING:
    from tiles.scene.crawling import Crawl
    from tiles.scene.package import Package

_TILE_SUFFIX = re.compile(rb"\.s3mb", re.IGNORECASE)
_EDGES = ("left", "bottom", "right", "top")
# The patches, which name the children, come before the geometry and the textures.
_PATCH_BYTES = 1 << 20
_LONGEST_NAME = 255
_ZLIB_MARK = b"\x78"


class S3m(Format):
    model_type = "s3m"
    label = "S3M"
    companions = (".s3mb", ".s3m", ".s3md", ".json", ".dat", ".xml")

    def roots(self, names: Sequence[str], head: Callable[[str], bytes]) -> list[str]:
        # SuperMap also puts an .scp beside oblique photogrammetry, which has to be converted.
        suffixes = {name.lower().rpartition(".")[2] for name in names}
        if "osgb" in suffixes and not suffixes & {"s3m", "s3mb"}:
            return []
        return shallowest([name for name in names if name.lower().endswith(".scp")]) or [
            name
            for name in shallowest([n for n in names if n.lower().split("/")[-1] == "config.json"])
            if re.search('"(geoBounds|rootTiles|pyramidSplitType)"', decode(head(name)))
        ]

    def outline(self, files: Inventory, root: Member) -> Outline:
        descriptor = _descriptor(files, root)
        system = _system(descriptor)
        is_points = "pointcloud" in str(descriptor.get("dataType")).lower()
        version = str(descriptor.get("version", "1.0"))
        return Outline(version, _extent(descriptor, system), system, is_points)

    def visit(self, crawl: "Crawl", member: Member) -> None:
        if member.name.lower().endswith((".scp", ".json")):
            for tile in _root_tiles(_descriptor(crawl.files, member)):
                crawl.follow(tile["url"], member.name)
        elif member.name.lower().endswith(".s3mb"):
            # A name is relative to the root tile's folder, which is this one or one above it.
            for name in dict.fromkeys(_children(crawl.files.read(member))):
                crawl.follow_upwards(name, member.name)

    def capabilities(self, package: "Package", name: str, locate: Locate) -> dict[str, Any]:
        descriptor = _descriptor(package.files, package.root_member)
        outline = self.outline(package.files, package.root_member)
        tiles = [
            _table_34_tile(tile) | {"url": locate(target)}
            for tile in _root_tiles(descriptor)
            if (target := target_of(tile["url"], package.root))
        ]
        defaults = {
            "asset": name,
            "crs": outline.crs,
            "extensions": {},
            "geoBounds": dict(zip(_EDGES, outline.extent or (0, 0, 0, 0), strict=True)),
            "heightRange": {"max": 0, "min": 0},
            "lodType": "Replace",
            "pyramidSplitType": "QuadTree",
            "wDescript": {"category": "", "range": {"max": 0, "min": 0}},
        }
        version = re.match(r"\d+(\.\d+)?", outline.version)
        stated = {
            "dataType": POINT_CLOUD if outline.is_point_cloud else MESH,
            "position": _position(descriptor),
            "version": float(version[0]) if version else 1.0,
            "rootTiles": tiles,
        }
        return defaults | descriptor | stated | ({"tiles": tiles} if "tiles" in descriptor else {})


def _descriptor(files: Inventory, member: Member) -> dict[str, Any]:
    data = files.read(member)
    return files.document(member) if is_json(data) else _from_xml(bytes(data))


def _from_xml(data: bytes) -> dict[str, Any]:
    """The oldest descriptors, in the shape of the later ones."""
    text = re.sub(r"^\s*<\?xml[^>]*>", "", decode(data))
    try:
        root = etree.fromstring(text, etree.XMLParser(resolve_entities=False))
    except etree.XMLSyntaxError as error:
        raise ValueError(_("its XML is not valid near line %d") % (error.lineno or 1)) from error

    def numbers(group: str) -> dict[str, float]:
        elements = root.iterfind(f".//{{*}}{group}/*")
        return {etree.QName(each).localname.lower(): float(each.text or 0) for each in elements}

    heights = numbers("HeightRange")
    names = [(each.text or "").strip() for each in root.iter("{*}FileName")]
    found = {
        "version": root.findtext("{*}Version"),
        "position": numbers("Position"),
        "geoBounds": numbers("GeoBounds") or numbers("Bounds"),
        "heightRange": {name[:3]: value for name, value in heights.items()},
        "tiles": [{"url": re.sub(r"\.osgb$", ".s3m", name)} for name in names if name],
    }
    return {key: value for key, value in found.items() if value}


def _root_tiles(descriptor: dict[str, Any]) -> list[dict[str, Any]]:
    return list(descriptor.get("rootTiles") or descriptor["tiles"])


def _table_34_tile(tile: dict[str, Any]) -> dict[str, Any]:
    return {"boundingBox": tile["boundingbox"], **tile} if "boundingbox" in tile else tile


def _position(descriptor: dict[str, Any]) -> dict[str, Any]:
    position = descriptor.get("position") or {}
    units = position.get("unit", "degree")
    return {"units": units, "x": 0, "y": 0, "z": 0} | position.get("point3D", {}) | position


def _is_in_degrees(position: dict[str, Any]) -> bool:
    return str(position["units"]).lower().startswith("degree")


def _system(descriptor: dict[str, Any]) -> str:
    with suppress(DataError):
        return crs.resolve_stated(re.sub("(?i)^wkt:", "", str(descriptor.get("crs"))))
    return crs.WGS84 if _is_in_degrees(_position(descriptor)) else ""


def _extent(descriptor: dict[str, Any], system: str) -> Bounds | None:
    position, bounds = _position(descriptor), descriptor.get("geoBounds")
    stated = [bounds[edge] for edge in _EDGES] if bounds else [position["x"], position["y"]] * 2
    edges = Bounds(*map(float, stated))
    if _is_in_degrees(position) and (extent := degrees_extent(*edges)):
        return extent
    moved = crs.transform_bounds(system, crs.CGCS2000, edges) if system else None
    return degrees_extent(*moved) if moved else None


def _children(tile: memoryview) -> Iterator[str]:
    """Patches differ from version to version, but each holds a file's name after its length."""
    (version,) = struct.unpack_from("<f", tile)
    if not 0 < version < 100:
        raise wrong_start()
    start = 16 if version >= 3 else 12 if version >= 2 else 8
    part_of(tile, start, *struct.unpack_from("<I", tile, start - 4))
    # From 3.0 on, the data need not be compressed.
    if version < 3 or tile[start : start + 1] == _ZLIB_MARK:
        patches = inflated_start(tile[start:], _PATCH_BYTES)
    else:
        patches = bytes(tile[start : start + _PATCH_BYTES])
    for suffix in _TILE_SUFFIX.finditer(patches):
        end = suffix.end()
        # The length's three high bytes are zero, which no byte of a name is.
        zeros = patches.rfind(bytes(3), max(end - _LONGEST_NAME - 3, 1), end)
        if zeros > 0 and patches[zeros - 1] == end - zeros - 3 > len(suffix[0]):
            yield decode(patches[zeros + 3 : end])

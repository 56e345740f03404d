"""3D Tiles 1.0 and 1.1."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from django.utils.translation import gettext as _

from realscene_core import antimeridian
from realscene_core.crs import WGS84, WORLD, Bounds, Floats
from realscene_core.errors import DataError
from realscene_core.text import decode, detect_encoding
from tiles.scene.formats import implicit, volumes
from tiles.scene.formats.base import Format, Locate, Outline
from tiles.scene.formats.contents import read_content
from tiles.scene.formats.implicit import ImplicitTree, contents_of, tiling_of, uri_of
from tiles.scene.formats.volumes import Tile
from tiles.scene.inventory import Inventory, Member, target_of

if TYPE_CHECKING:
    from tiles.scene.crawling import Crawl
    from tiles.scene.package import Package

ROOT_NAME = "tileset.json"


class Tiles3d(Format):
    model_type = "3dtiles"
    label = "3D Tiles"

    def roots(self, names: Sequence[str], head: Callable[[str], bytes]) -> list[str]:
        """The tilesets nearest to the top; some may turn out to be nested in others."""
        found: list[str] = []
        tops: set[PurePosixPath] = set()
        documents = [name for name in names if name.lower().endswith(".json")]
        for name in sorted(documents, key=lambda name: name.count("/")):
            path = PurePosixPath(name)
            if tops.intersection(path.parent.parents):
                continue
            if path.name.lower() == ROOT_NAME or '"geometricError"' in decode(head(name)):
                found.append(name)
                tops.add(path.parent)
        return found

    def outline(self, files: Inventory, root: Member) -> Outline:
        document = files.document(root)
        if not isinstance(document.get("root"), dict):
            message = _("%s has no root tile, so it is not a tileset. Select the tileset.json.")
            raise DataError(message % root.name)
        first = next((uri_of(c) for t in walk(document["root"]) for c in contents_of(t)), "")
        version = str(document.get("asset", {}).get("version", "1.0"))
        return Outline(version, extent_of(document), WGS84, first.lower().endswith(".pnts"))

    def visit(self, crawl: "Crawl", member: Member) -> None:
        wanted = crawl.entities.columns if crawl.entities else ()
        data = crawl.files.read(member)
        content = read_content(data, member.name, wanted)
        for uri in content.references:
            crawl.follow(uri, member.name)
        if crawl.entities:
            crawl.entities.collect(member.name, content.tables)
        if content.tileset is None:
            return
        if not detect_encoding(bytes(data)).startswith("utf-8"):
            crawl.not_utf8.append(member.name)
        if "schemaUri" in content.tileset:
            crawl.follow(content.tileset["schemaUri"], member.name)

        subtrees = implicit.Subtrees(crawl.files, crawl.follow)

        def unfold(tile: Tile) -> Tile:
            return unfolded(tile, crawl.files, member.name, crawl.follow, subtrees)

        for tile in walk(content.tileset["root"], unfold):
            for each in contents_of(tile):
                crawl.follow(uri_of(each), member.name)

    def capabilities(self, package: "Package", name: str, locate: Locate) -> dict[str, Any]:
        return with_table_33(relocated(package.root_document(), package.root, locate))


def unfolded(
    tile: Tile,
    files: Inventory,
    holder: str,
    follow: implicit.Follow,
    subtrees: implicit.Subtrees | None = None,
) -> Tile:
    return ImplicitTree(files, holder, tile, follow, subtrees).root() if tiling_of(tile) else tile


def walk(root: Tile, unfold: Callable[[Tile], Tile] = lambda tile: tile) -> Iterator[Tile]:
    waiting = [root]
    while waiting:
        tile = unfold(waiting.pop())
        yield tile
        waiting.extend(tile.get("children") or ())


def extent_of(document: dict[str, Any]) -> Bounds | None:
    root = document["root"]
    shape = volumes.footprint(root["boundingVolume"], volumes.matrix_of(root))
    if shape is None:
        return None
    boxes = (Bounds(*part.bounds).intersection(WORLD) for part in shapely.get_parts(shape))
    return antimeridian.union(parts) if (parts := list(filter(None, boxes))) else None


def relocated(document: dict[str, Any], holder: str, locate: Locate) -> dict[str, Any]:
    """Change a tileset's references in place, for serving it from another address than its own."""

    def move(owner: dict[str, Any], key: str = "uri") -> bool:
        uri = str(owner.get(key) or "")
        if not uri.startswith("data:"):
            name = target_of(uri, holder)
            owner[key] = locate(name) if name else ""
        return bool(owner[key])

    if "schemaUri" in document and not move(document, "schemaUri"):
        del document["schemaUri"]
    for tile in walk(document["root"]):
        if tiling := tiling_of(tile):
            move(tiling["subtrees"])
        contents = contents_of(tile)
        for content in contents:
            content["uri"] = uri_of(content)
            content.pop("url", None)
        kept = [content for content in contents if move(content)]
        if len(kept) < len(contents):
            changed = implicit.with_contents(tile, kept)
            tile.clear()
            tile.update(changed)
    return document


def with_table_33(document: dict[str, Any]) -> dict[str, Any]:
    """State what 3D Tiles leaves optional and the table does not."""
    root = document["root"]
    properties = document["properties"] = document.get("properties") or {}
    if extent := extent_of(document):
        heights = volumes.height_range(root["boundingVolume"], volumes.matrix_of(root))
        names = ("west", "south", "east", "north", "minHeight", "maxHeight")
        region = dict(zip(names, (*map(math.radians, extent.written), *heights), strict=True))
        properties.setdefault("region", region)
    document.setdefault("asset", {"version": "1.0"})
    document.setdefault("geometricError", root.get("geometricError", 0))
    root.setdefault("refine", "REPLACE")
    root.setdefault("transform", volumes.IDENTITY.ravel().tolist())
    return document


def nested_in(files: Inventory, member: Member) -> set[str]:
    """The files that a tileset's own tiles name."""
    tiles = walk(files.document(member)["root"])
    found = (files.follow(uri_of(each), member.name) for t in tiles for each in contents_of(t))
    return {each.name for each in found if each and each != member}


def joining(documents: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """A tileset whose children are the given ones, by their URIs. Survey blocks often lack one."""
    children, outer = [], []
    for uri, document in documents.items():
        root = document["root"]
        outer.append(volumes.corners(root["boundingVolume"], volumes.matrix_of(root)))
        child = {"boundingVolume": _enclosing([document], outer[-1]), "content": {"uri": uri}}
        children.append(child | {"geometricError": _size(outer[-1])})
    points = np.concatenate(outer)
    root = {
        "boundingVolume": _enclosing(list(documents.values()), points),
        "geometricError": _size(points),
        "refine": "ADD",
        "children": children,
    }
    return {"asset": {"version": "1.0"}, "geometricError": 4 * _size(points), "root": root}


def _size(points: Floats) -> float:
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def _enclosing(documents: list[dict[str, Any]], points: Floats) -> dict[str, Any]:
    extents = [extent for document in documents if (extent := extent_of(document))]
    if len(extents) < len(documents):
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        return {"sphere": [*centre.tolist(), _size(points) / 2]}
    roots = [document["root"] for document in documents]
    heights = [
        volumes.height_range(root["boundingVolume"], volumes.matrix_of(root)) for root in roots
    ]
    edges = np.radians(antimeridian.union(extents).written)
    return {"region": [*edges.tolist(), float(np.min(heights)), float(np.max(heights))]}

"""Take a part of a published scene for a download."""

from pathlib import Path
from typing import Any

import orjson
import shapely
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from catalog.kinds import Extraction
from catalog.progress import Progress
from realscene_core import antimeridian
from realscene_core.crs import Bounds, Floats
from realscene_core.files import is_inside
from realscene_core.text import GZIP_MAGIC
from tiles.scene.crawling import Crawl
from tiles.scene.formats import volumes
from tiles.scene.formats.tiles3d import Tiles3d
from tiles.scene.inventory import Member
from tiles.scene.package import Package
from tiles.scene.pruning import Pruning


def cut(
    package: Package,
    extent: Bounds | None,
    area: BaseGeometry | None,
    folder: Path,
    progress: Progress,
) -> Extraction:
    """3D Tiles are cut to the tiles that touch the area. The other formats come whole."""
    if package.model_type == Tiles3d.model_type:
        result = _cut_tileset(package, area if extent else None, folder, progress)
        result.whole = area is not None and extent is None
    elif area is not None and extent and not area.intersects(antimeridian.shape_of(extent)):
        return Extraction()
    elif package.place.is_file():
        result = Extraction(stored={package.place.name: package.place}, whole=True)
    else:
        paths = {member.name: package.place / member.name for member in package.files}
        stored = {name: path for name, path in paths.items() if is_inside(path, package.place)}
        result = Extraction(stored=stored, whole=True)
    result.info["modelType"] = package.model_type
    return result


def _cut_tileset(
    package: Package, area: BaseGeometry | None, folder: Path, progress: Progress
) -> Extraction:
    shapely.prepare(area)

    def touches(volume: dict[str, Any], matrix: Floats) -> bool:
        progress.advance(0, _("Selecting tiles"))
        shape = None if area is None else volumes.footprint(volume, matrix)
        return shape is None or bool(shapely.intersects(area, shape))

    pruning = Pruning(package, enters=touches)
    if not pruning.tilesets:
        return Extraction()
    result = Extraction(info={"tileset": package.root, "tileCount": len(pruning.contents)})
    # Contents may keep their buffers and textures in other files.
    crawl = Crawl(package.files, package.model)
    for name, document in pruning.tilesets.items():
        result.files.append(_write(folder / name, orjson.dumps(document)))
        if "schemaUri" in document:
            crawl.follow(document["schemaUri"], name)
    for member in pruning.contents.values():
        crawl.reach(member)
    crawl.run([], progress.part(0, 0.3))
    for number, name in enumerate(sorted(crawl.reached - pruning.tilesets.keys())):
        _add(package, package.files.find(name) or Member(name), folder, result)
        progress.advance(0.3 + 0.7 * number / len(crawl.reached), _("Copying tiles"))
    return result


def _add(package: Package, member: Member, folder: Path, result: Extraction) -> None:
    """A gzipped file is inflated, since a plain web server would not label it."""
    files = package.files
    if member.header < 0 and files.stored(member)[:2] != GZIP_MAGIC:
        result.stored[member.name] = package.place / member.name
    else:
        result.files.append(_write(folder / member.name, files.read(member)))


def _write(path: Path, data: bytes | memoryview) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path

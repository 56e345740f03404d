"""Find the ready-made scenes in a selection. A root document owns the tree beneath it."""

import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from catalog.sources import Source
from catalog.survey import names
from catalog.survey.claims import Claim, Pool, by_parent
from realscene_core.errors import DataError
from realscene_core.text import GZIP_MAGIC, decode
from tiles.scene import finding
from tiles.scene.formats import FORMATS
from tiles.scene.formats.base import Format

_DOCUMENTS = (".json", ".json.gz", ".scp", ".mcj")
_TILES = (".b3dm", ".i3dm", ".pnts", ".cmpt", ".subtree", ".s3mb", ".s3m", ".s3md", ".m3d", ".att")
_CONTENT = (*_DOCUMENTS, *_TILES, ".glb", ".gltf", ".bin", ".gz", ".dds", ".ktx", ".ktx2")
# Main files of other datasets, which no scene refers to.
_FOREIGN = (
    *(".tif", ".tiff", ".img", ".jp2", ".asc", ".hgt", ".dem", ".hdr", ".adf", ".mbtiles"),
    *(".jgw", ".pgw", ".wld", ".las", ".laz", ".osgb", ".obj", ".mtl", ".terrain", ".bundle"),
    *(".shp", ".gpkg", ".gdbtable", ".geojson", ".city.json", ".kml", ".kmz", ".gml", ".dxf"),
    *(".dwg", ".mdb", ".csv", ".xls", ".xlsx", ".doc", ".docx", ".pdf", ".zip", ".7z", ".rar"),
    *("tilemapresource.xml", "conf.xml", ".terrain.gz", ".terrainz", *finding.PACKAGE_SUFFIXES),
)
_MAP_TILE = re.compile(r"(\d+|c[\da-f]{8})\.(png|jpe?g|webp|pbf|mvt)")
_LEVEL = re.compile(r"L?\d\d?")
_HEAD_BYTES, _DOCUMENT_BYTES = 64 << 10, 16 << 20
_UPWARD = re.compile(r'"ur[il]"\s*:\s*"(\.\./[^"?#]*)')


def claims(pool: Pool) -> Iterator[Claim]:
    yield from _in_folders(pool)
    for package in pool.with_suffix(*finding.PACKAGE_SUFFIXES):
        yield Claim([package])
    for archive in pool.with_suffix(".zip"):
        if len(pool.source.files) == 1 and _holds_one_scene(archive):
            yield Claim([archive])


def _holds_one_scene(archive: Path) -> bool:
    """Then it is read in place, if it is not compressed. Anything else in it would be hidden."""
    try:
        found = finding.in_zip(Source([archive]))
    except DataError:
        return False
    if not found or any(member.name.lower().endswith(_FOREIGN) for member in found.members):
        return False
    tops = {os.path.dirname(name) for name in found.candidates}
    top = os.path.join(tops.pop(), "")
    return not tops and all(member.name.startswith(top) for member in found.members)


def _in_folders(pool: Pool) -> Iterator[Claim]:
    documents = by_parent(pool.with_suffix(*_DOCUMENTS))
    found: dict[object, Claim] = {}
    owned: set[Path] = set()
    for number, folder in enumerate(sorted(documents, key=lambda each: len(each.parts))):
        pool.progress.advance(number / len(documents))
        left = [file for file in documents[folder] if file not in owned]
        for model, roots in _roots(pool, folder, left):
            files = [file for file in _tree(pool, folder, model, roots, left) if file not in owned]
            owned.update(files)
            # Blocks such as Tile_+000_+001, each with a tileset of its own, are one model.
            is_tiles = model.model_type == "3dtiles"
            pattern = names.pattern(folder.name)
            key = (folder.parent, pattern) if is_tiles and "#" in pattern else roots[0]
            claim = found.setdefault(
                key, Claim([], family="3dtiles" if is_tiles else None, overlaps=True)
            )
            claim.files += files
            claim.named_after += [folder] if len(left) == len(roots) or is_tiles else roots
    for claim in found.values():
        if not pool.selected(main := claim.named_after[0]) and pool.is_named(claim.files[0]):
            claim.named_after = claim.files[:1]
        elif len(claim.named_after) > 1 and not pool.selected(main):
            claim.named_after = [main.parent]
    yield from found.values()


def _roots(pool: Pool, folder: Path, documents: list[Path]) -> Iterator[tuple[Format, list[Path]]]:
    """Each scene whose root lies in this folder. Tilesets side by side make one."""
    by_name = {file.as_posix(): file for file in documents}
    for model in FORMATS.values():
        roots = [by_name[name] for name in model.roots(list(by_name), lambda n: _head(Path(n)))]
        if roots and model.model_type == "s3m":
            # An .scp may describe OSGB files instead.
            listed = [file.as_posix() for file in pool.under(folder)]
            roots = roots if model.roots(listed, lambda name: _head(Path(name))) else []
        if roots and model.model_type in ("3dtiles", "i3s"):
            yield model, roots
        else:
            yield from ((model, [root]) for root in roots)


def _tree(
    pool: Pool, folder: Path, model: Format, roots: list[Path], beside: list[Path]
) -> list[Path]:
    """What lies under the roots' folder and is not plainly something else."""
    is_service = model.model_type == "i3s" and folder.parent.name.lower() == "layers"
    tops = [folder]
    for root in roots:
        for address in set(_UPWARD.findall(decode(_head(root, _DOCUMENT_BYTES)))):
            tops.append(Path(os.path.normpath(folder / unquote(address).partition("{")[0])).parent)
    by_folder = by_parent({file: None for top in dict.fromkeys(tops) for file in pool.under(top)})
    rivals = {file for file in beside if file.suffix.lower() in (".scp", ".mcj")} - set(roots)
    theirs = {folder / file.stem for file in rivals}
    files, apart = list(roots), set[Path]()
    for place, members in sorted(by_folder.items(), key=lambda item: len(item[0].parts)):
        if (
            place in theirs
            or not apart.isdisjoint(place.parents)
            or (place not in tops and _is_other_scene(place, members, model))
        ):
            apart.add(place)
        else:
            files += _own(place, place == folder, [each for each in members if each not in rivals])
    if is_service:
        files += (f for f in pool.within(folder.parent.parent) if f.name.lower() == "index.json")
    return list(dict.fromkeys(files))


def _is_other_scene(place: Path, members: list[Path], model: Format) -> bool:
    listed = [file.name.lower() for file in members]
    rivals = [
        each for each in FORMATS.values() if each is not model or each.model_type != "3dtiles"
    ]
    if model.model_type == "i3s":
        rivals.remove(model)
    return "layer.json" in listed or any(each.roots(listed, lambda name: b"") for each in rivals)


def _own(place: Path, is_top: bool, members: list[Path]) -> list[Path]:
    listed = [file.name.lower() for file in members]
    foreign = {name.partition(".")[0] for name in listed if name.endswith(_FOREIGN)}
    is_column = _LEVEL.fullmatch(place.parent.name) and "nodes" not in place.parts
    is_cache = is_column and all(map(_MAP_TILE.fullmatch, listed))
    if not is_top and (foreign or is_cache) and not any(name.endswith(_TILES) for name in listed):
        return []
    return [
        file
        for file, name in zip(members, listed, strict=True)
        if name.partition(".")[0] not in foreign
        or (name.endswith(_CONTENT) and not name.endswith(_FOREIGN))
    ]


def _head(file: Path, size: int = _HEAD_BYTES) -> bytes:
    try:
        with file.open("rb") as stream:
            data = stream.read(size)
        return zlib.decompressobj(31).decompress(data, size) if data[:2] == GZIP_MAGIC else data
    except (OSError, zlib.error):
        return b""

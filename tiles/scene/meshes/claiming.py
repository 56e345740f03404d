"""Find the meshes in a selection: one for each project and format, with the files they name."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import orjson
from django.utils.translation import gettext as _

from catalog.survey import names
from catalog.survey.claims import Claim, Pool, by_parent
from realscene_core.dictionaries import MESH
from realscene_core.text import decode
from tiles.scene.meshes import sidecars, statements
from tiles.scene.meshes.formats import OSGB, SUFFIXES
from tiles.scene.meshes.placement import METADATA_NAMES
from tiles.scene.meshes.references import References, decode_name

_HEAD_BYTES, _DOCUMENT_BYTES = 1 << 16, 32 << 20
_LIBRARY = re.compile(rb"^[ \t]*mtllib[ \t]+(.+)$", re.MULTILINE)
_MAP = re.compile(r"^[ \t]*(?:map_\w+|bump|disp|decal|refl|norm)[ \t]+(.+)$", re.I | re.MULTILINE)
_URI = re.compile(rb'"uri"\s*:\s*"(?!data:)([^"]{1,1000})"')
_LINK = re.compile(rb"(?i)[/\\]([^/\\\0]{1,100})[/\\][^/\\\0]{1,100}\.osgb")
_NUMBER = re.compile(r"[+-]?\d{1,9}")
_MOST_BLOCKS = 8
_TEXTURES = (".jpg", ".jpeg", ".png", ".dds", ".bmp", ".tga")
_TIFFS = (".tif", ".tiff")
_SEARCHED_BYTES = 8 << 20
_TEXTURE_FOLDERS = ("images", "image", "textures", "texture", "tex")
_WORLD_FILES = (".jgw", ".pgw", ".tfw", ".wld", ".jpgw", ".pngw", ".aux.xml")
_LEVEL = re.compile(r"(Tile_.+)_L(\d\d?)(?:_(\w{1,30}))?")

Folders = dict[Path, list[Path]]
"""Model files, by their folder."""


def claims(pool: Pool) -> Iterator[Claim]:
    """OSGB comes first, since it has levels of detail."""
    references, earlier = References(pool.source), dict[Path, Claim]()
    for format_name, suffixes in SUFFIXES.items():
        found = pool.with_suffix(*suffixes)
        found = found if format_name == OSGB else _finest(pool, found)
        for top, folders in _editions(_projects(pool, found)):
            models = [file for members in folders.values() for file in members]
            claim = Claim(list(models), MESH, family=OSGB if format_name == OSGB else "models")
            claim.overlaps = True
            is_project = len(models) > 1 or _metadata(pool, top) is not None
            claim.named_after = [top] if is_project and not pool.is_named(models[0]) else models
            for folder, members in folders.items():
                pool.progress.advance(0)
                _add_surroundings(claim, pool, folder, members, references, format_name)
            claim.sample = _sample(claim, folders)
            if format_name != OSGB:
                stems = [file.with_suffix("") for file in models]
                if all(stem in earlier for stem in stems):
                    claim.repeats = earlier[stems[0]]
                earlier = dict.fromkeys(stems, claim) | earlier
            yield claim


def _sample(claim: Claim, folders: Folders) -> list[Path]:
    """Blocks are numbered by column and row, so the outermost ones tell the extent."""
    numbered = [(folder, list(map(int, _NUMBER.findall(folder.name)))) for folder in folders]
    if len(folders) <= _MOST_BLOCKS or any(len(numbers) < 2 for _folder, numbers in numbered):
        return []
    outermost = {
        pick(numbered, key=lambda each: (each[1][axis], side * each[1][-3 - axis]))[0]
        for pick in (min, max)
        for axis in (-1, -2)
        for side in (1, -1)
    }
    left_out = {str(file) for folder in folders.keys() - outermost for file in folders[folder]}
    return [file for file in dict.fromkeys(claim.files) if str(file) not in left_out]


def _projects(pool: Pool, models: list[Path]) -> dict[Path, Folders]:
    """The files by folder, and those by their project's top folder."""
    by_folder = by_parent(models)
    projects: dict[Path, Folders] = defaultdict(dict)
    for folder, members in by_folder.items():
        metadata = _nearest_metadata(pool, folder)
        root = pool.source.root_of(members[0])
        is_block = "#" in names.pattern(folder.name) and folder != root
        top = metadata.parent if metadata else folder.parent if is_block else folder
        projects[top][folder] = members
    return _with_merged_tops(_joined(pool, projects))


def _with_merged_tops(projects: dict[Path, Folders]) -> dict[Path, Folders]:
    """Without a metadata.xml, only its links tell that a folder is the top of blocks near it."""
    blocks = by_parent(top for top, folders in projects.items() if top not in folders)
    for top in [top for top, folders in projects.items() if list(folders) == [top]]:
        near = [each for at in (top, top.parent) for each in blocks.get(at, ()) if each in projects]
        if top not in projects or not near:
            continue
        files = [file for members in projects[top].values() for file in members]
        deepest = sorted(files, key=lambda file: -len(file.name))[:_MOST_BLOCKS]
        heads = (_read(file) for file in deepest if file.suffix.lower() == ".osgb")
        named = {decode_name(name).casefold() for head in heads for name in _LINK.findall(head)}
        named -= {folder.name.casefold() for folder in projects[top]}
        led = [each for each in near if any(f.name.casefold() in named for f in projects[each])]
        if len(led) == 1:
            joined = projects.pop(top) | projects.pop(led[0])
            projects[led[0].parent] = projects.get(led[0].parent, {}) | joined
    return projects


def _joined(pool: Pool, projects: dict[Path, Folders]) -> dict[Path, Folders]:
    """Parts of one survey lie side by side, have the same origin, and repeat no block."""
    siblings = defaultdict(list)
    for top in projects:
        if metadata := _metadata(pool, top):
            siblings[top.parent, _read(metadata, _HEAD_BYTES)].append(top)
    for (parent, _text), tops in siblings.items():
        listed = [file.name for top in tops for each in projects[top].values() for file in each]
        if len(tops) > 1 and len(set(listed)) == len(listed) and parent not in projects:
            projects[parent] = {k: v for top in tops for k, v in projects.pop(top).items()}
    return projects


def _editions(projects: dict[Path, Folders]) -> Iterator[tuple[Path, Folders]]:
    """Data and Data_old, or 2019 and 2023, are two models though they share their metadata."""
    for top, folders in projects.items():
        branches: dict[Path, Folders] = defaultdict(dict)
        for folder, members in folders.items():
            branches[top.joinpath(*folder.relative_to(top).parts[:1])][folder] = members
        listed = [(folder.name, members[0].name) for folder, members in folders.items()]
        patterns = {names.pattern(branch.name) for branch in branches}
        years = {frozenset(names.years(each)) for each in patterns}
        is_dated = len(years) == len(branches) and all(years)
        if len(patterns) > 1 and (is_dated or len(set(listed)) < len(listed)):
            yield from branches.items()
        else:
            yield top, folders


def _finest(pool: Pool, models: list[Path]) -> list[Path]:
    """Each level of detail may have its own files, which would be drawn inside each other."""
    levels = {file: match for file in models if (match := _LEVEL.fullmatch(file.stem))}
    keys = {
        file: (file.parent, file.suffix, match[1], int(match[2]), match[3] or "")
        for file, match in levels.items()
    }
    parents = {
        (*block, level - 1, node[:cut])
        for *block, level, node in keys.values()
        for cut in range(len(node) + 1)
    }
    coarse = [file for file, key in keys.items() if key in parents and not pool.is_named(file)]
    pool.set_aside(coarse, _("It is a coarser level of a model whose finer level is there too."))
    return [file for file in models if file in pool]


def _metadata(pool: Pool, folder: Path) -> Path | None:
    return next((folder / name for name in METADATA_NAMES if pool.selected(folder / name)), None)


def _nearest_metadata(pool: Pool, folder: Path) -> Path | None:
    """A delivery's own metadata.xml, which has no system, says nothing of the models in it."""
    found = filter(None, (_metadata(pool, each) for each in (folder, *folder.parents)))
    return next((file for file in found if b"SRS" in _read(file).replace(b"\0", b"")), None)


def _add_surroundings(
    claim: Claim,
    pool: Pool,
    folder: Path,
    models: list[Path],
    references: References,
    format_name: str,
) -> None:
    if metadata := _nearest_metadata(pool, folder):
        claim.files.append(metadata)
    for prj in (file for file in pool.within(folder) if file.suffix.lower() == ".prj"):
        if any(other.suffix.lower() in SUFFIXES[format_name] for other in pool.beside(prj)):
            claim.files.append(prj)
    if not metadata:
        near = pool.memo(_sidecars).__getitem__
        claim.files += [file for model in models for file in sidecars.find(model, near) if file]
    if format_name == OSGB:
        named = _loose_textures(pool, folder, models)
    elif format_name == "OBJ":
        named = _materials(pool, folder, models, references)
    else:
        named = [file for model in models for file in _buffers_and_images(model, references)]
    for file in filter(pool.selected, named):
        # A model may be draped with an orthophoto, which is a dataset too.
        is_placed = file.suffix.lower() in _TIFFS or _has_world_file(pool, file)
        (claim.shared if is_placed else claim.files).append(file)


def _sidecars(pool: Pool) -> dict[Path, list[Path]]:
    found = filter(sidecars.is_sidecar, pool.with_suffix(".prj", ".xyz", ".txt"))
    return defaultdict(list, by_parent(found))


def _has_world_file(pool: Pool, picture: Path) -> bool:
    return any(each.name.lower().endswith(_WORLD_FILES) for each in pool.beside(picture))


def _loose_textures(pool: Pool, folder: Path, models: list[Path]) -> list[Path]:
    """Reading every OSGB file for the names of its textures would take as long as building."""
    near = [file for name in _TEXTURE_FOLDERS for file in pool.under(folder / name)]
    near = [*pool.within(folder), *near]
    found = [file for file in near if file.suffix.lower() in _TEXTURES]
    # A TIFF is as likely to be an orthophoto, so it counts only if a model is seen to name it.
    if tiffs := [file for file in near if file.suffix.lower() in _TIFFS]:
        heads = b"".join(_read(model, _SEARCHED_BYTES // len(models)) for model in models).lower()
        found += (file for file in tiffs if any(each in heads for each in _as_written(file.name)))
    return [file for file in found if not _has_world_file(pool, file)]


def _as_written(name: str) -> set[bytes]:
    return {name.encode(encoding, "replace").lower() for encoding in ("utf-8", "gb18030")}


def _materials(pool: Pool, folder: Path, models: list[Path], references: References) -> list[Path]:
    libraries = dict.fromkeys(f for f in pool.within(folder) if f.suffix.lower() == ".mtl")
    for model in models:
        for line in _LIBRARY.findall(_read(model)):
            for name in (whole := decode_name(line), *whole.split()):
                if library := references.look_for(model, name):
                    libraries[library] = None
                    if name == whole:
                        break
    found = list(libraries)
    for library in libraries:
        for line in set(_MAP.findall(decode(_read(library, _DOCUMENT_BYTES)))):
            if picture := statements.parse_map(line).file(library, references):
                found.append(picture)
    return found


def _buffers_and_images(model: Path, references: References) -> Iterator[Path]:
    start = _read(model, 20)
    size = 20 + int.from_bytes(start[12:16], "little") if start[:4] == b"glTF" else _DOCUMENT_BYTES
    for address in _URI.findall(_read(model, min(size, _DOCUMENT_BYTES))):
        name = address.decode(errors="replace")
        with suppress(ValueError):
            name = orjson.loads(b'"%s"' % address)
        if file := references.look_for(model, unquote(name)):
            yield file


def _read(file: Path, size: int = _HEAD_BYTES) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(size)
    except OSError:
        return b""

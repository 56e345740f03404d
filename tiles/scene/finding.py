"""Find a ready-made scene among selected files: its format, its root and its files."""

import os
import posixpath
import zipfile
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.sources import Source
from realscene_core import archives
from realscene_core.errors import DataError
from realscene_core.file_names import is_utf8
from realscene_core.once import cached_property
from realscene_core.text import GZIP_MAGIC
from tiles.scene.formats import FORMATS, tiles3d
from tiles.scene.formats.base import Format, parsing
from tiles.scene.inventory import Inventory, Member, without_suffix

PACKAGE_SUFFIXES = (".slpk", ".3tz", ".spk")
_HEAD_BYTES = 64 << 10
_READ_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_LISTED_NAMES = 5


@dataclass
class Found:
    model: Format
    place: Path
    members: list[Member]
    candidates: list[str]
    """The files that look like root documents."""
    is_bare: bool = False
    """Only the root document was selected, so the rest of its folder may be other data."""

    @cached_property
    def files(self) -> Inventory:
        return Inventory.create(self.place, self.members, self.model.alias)

    @cached_property
    def roots(self) -> list[Member]:
        """One, or several tilesets that are to be joined."""
        found = [member for name in self.candidates if (member := self.files.find(name))]
        if len(found) > 1 and not isinstance(self.model, tiles3d.Tiles3d):
            raise _several(self.candidates)
        return found if len(found) == 1 else _outermost(self.files, found)


def _outermost(files: Inventory, tilesets: list[Member]) -> list[Member]:
    """Those that no other refers to. A tileset.json is the root of its folder."""
    nested: set[str] = set()
    for member in tilesets:
        with suppress(DataError), parsing(member.name):
            nested |= tiles3d.nested_in(files, member)
    outer = [member for member in tilesets if member.name not in nested] or tilesets[:1]
    named = [each for each in outer if posixpath.basename(each.name).lower() == tiles3d.ROOT_NAME]
    led = {posixpath.dirname(each.name) for each in named}
    return [each for each in outer if each in named or posixpath.dirname(each.name) not in led]


def _several(names: list[str]) -> DataError:
    message = _("There are %(count)d scenes here (%(names)s). Publish each as a layer of its own.")
    return DataError(message % {"count": len(names), "names": ", ".join(names[:_LISTED_NAMES])})


def is_scene(source: Source) -> bool:
    return bool(source.with_suffix(*PACKAGE_SUFFIXES) or in_zip(source) or _in_folder(source))


def find(source: Source) -> Found:
    if found := _in_folder(source) or in_zip(source):
        return found
    packages = source.with_suffix(*PACKAGE_SUFFIXES)
    if len(packages) > 1:
        raise _several([path.name for path in packages])
    members = _archive_members(packages[0]) if packages else []
    if any(member.method not in _READ_METHODS for member in members):
        message = _("%s uses an unsupported compression. Pack it again with Deflate.")
        raise DataError(message % packages[0].name)
    if found := _among(packages[0], members) if packages else None:
        return found
    message = _("%s holds no tileset.json, 3dSceneLayer.json, .scp or .mcj file.")
    raise DataError(message % (packages or source.paths)[0].name)


def in_zip(source: Source) -> Found | None:
    """A ZIP that is not compressed is read in place. Any other is unpacked for us."""
    if len(source.files) != 1 or not source.with_suffix(".zip"):
        return None
    members = _archive_members(source.files[0])
    if any(member.method != zipfile.ZIP_STORED for member in members):
        return None
    return _among(source.files[0], members)


def _archive_members(path: Path) -> list[Member]:
    with archives.open_archive(path) as archive:
        return [
            Member(name, info.header_offset, info.compress_size, info.compress_type)
            for name, info in archives.members(archive).items()
        ]


def _in_folder(source: Source) -> Found | None:
    folders = [path if path.is_dir() else path.parent for path in source.paths]
    place = Path(os.path.commonpath(folders))
    found = _among(place, _folder_members(place, source))
    if found and len(source.files) == len(found.candidates) and not source.paths[0].is_dir():
        found.members = _folder_members(place, Source(list(dict.fromkeys(folders))))
        found.is_bare = True
    return found


def _folder_members(place: Path, source: Source) -> list[Member]:
    start = len(str(place).rstrip("/")) + 1
    names = [str(file)[start:] for file in source.files]
    # SQLite and URLs hold only proper text.
    return [Member(name) for name in names if is_utf8(name)]


def _among(place: Path, members: list[Member]) -> Found | None:
    """The format whose root lies nearest to the top."""
    by_name = {member.name: member for member in members}
    head = partial(_head, Inventory.create(place, (), without_suffix), by_name)
    found = [
        Found(model, place, members, candidates)
        for model in FORMATS.values()
        if (candidates := model.roots(list(by_name), head))
    ]
    return min(found, key=lambda each: each.candidates[0].count("/"), default=None)


def _head(files: Inventory, members: dict[str, Member], name: str) -> bytes:
    try:
        data = bytes(files.stored(members[name])[:_HEAD_BYTES])
        if data.startswith(GZIP_MAGIC):
            data = zlib.decompressobj(31).decompress(data, _HEAD_BYTES)
    except (DataError, zlib.error):
        return b""
    return data

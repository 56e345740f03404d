"""What serves one WSTS layer: its files, and the tiles of a class or an entity."""

import os
import posixpath
import re
from functools import lru_cache
from typing import NamedTuple

from django.utils.translation import gettext as _

from catalog.kinds import LayerSource
from catalog.models import Layer
from realscene_core.errors import NotFound, excerpt
from realscene_core.lanes import rendering
from realscene_core.ranges import BUFFERED_BYTES, Reader, file_reader, ranged_reply
from realscene_core.replies import BINARY, JSON, XML, Reply, accepts_gzip
from realscene_core.request import Request
from realscene_core.text import GZIP_MAGIC, decode
from realscene_core.validators import etag_of
from tiles.scene.entity_index import is_in_class
from tiles.scene.inventory import Member
from tiles.scene.package import Package
from tiles.scene.pruning import Pruning

# Nothing that a browser would run, since these files share the admin's origin.
_MEDIA_TYPES = {
    ".json": JSON,
    ".mcj": JSON,
    ".scp": JSON,
    ".geojson": "application/geo+json",
    ".glb": "model/gltf-binary",
    ".gltf": "model/gltf+json",
    ".jpg": "image/jpeg",
    ".jpeg": "image/jpeg",
    ".png": "image/png",
    ".webp": "image/webp",
    ".ktx": "image/ktx",
    ".ktx2": "image/ktx2",
    ".dds": "image/vnd.ms-dds",
}
_REMEMBERED_FILES = 1024
_JSON_START = re.compile(rb"(?:\xef\xbb\xbf)?\s*+[{\[][^\0]")


class Wanted(NamedTuple):
    """The parameters that select tiles; empty for any."""

    class_id: str
    entity_id: str


class File(NamedTuple):
    member: Member
    media_type: str


class _Large(NamedTuple):
    """A file that is streamed."""

    read: Reader
    size: int
    head: bytes


class SceneSource(LayerSource):
    def __init__(self, layer: Layer, package: Package) -> None:
        super().__init__(layer)
        self.package = package
        self.find = lru_cache(_REMEMBERED_FILES)(self._find)
        self.tiles_of = lru_cache(32)(self._tiles_of)
        self.pruned = lru_cache(8)(self._pruned)
        self._is_utf8_json = lru_cache(_REMEMBERED_FILES)(self._check_utf8_json)

    def _find(self, name: str) -> File | None:
        member = self.package.files.find(name.replace("\\", "/").strip("/"), by_alias=True)
        if member is None:
            return None
        suffix = posixpath.splitext(member.name.lower().removesuffix(".gz"))[1]
        return File(member, _MEDIA_TYPES.get(suffix, BINARY))

    def holds(self, entity_id: str) -> bool:
        index = self.package.entities
        return bool(index and index.tiles_of_entity(entity_id))

    @property
    def has_classes(self) -> bool:
        index = self.package.entities
        return bool(self.package.class_id or (index and index.has_classes))

    def _tiles_of(self, wanted: Wanted) -> dict[str, None] | None:
        """The names of the selected contents, in order; None where that is all of them."""
        index, class_id = self.package.entities, self.package.class_id
        names = None
        if wanted.entity_id:
            names = dict.fromkeys(index.tiles_of_entity(wanted.entity_id) if index else ())
        if wanted.class_id and class_id:
            return names if is_in_class(class_id, wanted.class_id) else {}
        if wanted.class_id and index and index.has_classes:
            of_class = index.tiles_of_class(wanted.class_id)
            return dict.fromkeys(name for name in of_class if names is None or name in names)
        return names

    def _pruned(self, wanted: Wanted) -> Pruning:
        return Pruning(self.package, keeps=(self.tiles_of(wanted) or {}).__contains__)

    def reply(self, request: Request, file: File) -> Reply:
        """A file's own bytes. Gzip is labelled, or inflated for a range or a client without it.

        JSON goes out as UTF-8, which is all that clients read.
        """
        content, etag = self._load(file)
        if file.media_type.endswith("json"):
            is_plain = isinstance(content, bytes) and _is_utf8_json(content)
            if not (is_plain or self._is_utf8_json(file.member, etag)):
                return rendering.run(lambda: self._recoded(request, file, etag))
        is_gzip = (content[:2] if isinstance(content, bytes) else content.head) == GZIP_MAGIC
        if is_gzip and not _takes_gzip(request):
            content = rendering.run(lambda: bytes(self.package.files.read(file.member)))
            etag = etag[:-1] + '-plain"'
        if isinstance(content, bytes):
            reply = _bytes_reply(request, content, etag, file.media_type)
        else:
            reply = ranged_reply(request, content.read, content.size, etag, file.media_type)
        if is_gzip:
            reply.headers.append(("Vary", "Accept-Encoding"))
            if _takes_gzip(request):
                reply.headers.append(("Content-Encoding", "gzip"))
        return reply

    def _check_utf8_json(self, member: Member, etag: str) -> bool:
        """For a file that is large or gzipped. It is asked once for each `etag`."""
        return rendering.run(lambda: _is_utf8_json(bytes(self.package.files.read(member))))

    def _recoded(self, request: Request, file: File, etag: str) -> Reply:
        content = bytes(self.package.files.read(file.member))
        # The oldest S3M descriptors are XML, which names its own encoding.
        if decode(content[:256]).lstrip().startswith("<"):
            return _bytes_reply(request, content, etag[:-1] + '-xml"', XML)
        content = decode(content).encode()
        return _bytes_reply(request, content, etag[:-1] + '-utf8"', file.media_type)

    def _load(self, file: File) -> tuple[bytes | _Large, str]:
        files = self.package.files
        try:
            descriptor, offset, size, modified = files.open(file.member)
        except (FileNotFoundError, NotADirectoryError):
            message = _("%s has been removed from the server's disk.")
            raise NotFound(message % excerpt(file.member.name)) from None
        try:
            content = os.pread(descriptor, size if size <= BUFFERED_BYTES else 2, offset)
        finally:
            os.close(descriptor)
        etag = etag_of(f"{self.layer.stamp}/{file.member.name}/{size}/{modified}")
        if size > BUFFERED_BYTES:
            return _Large(file_reader(files.path_of(file.member), offset), size, content), etag
        return content, etag


def _is_utf8_json(content: bytes) -> bool:
    """By its start and its encoding alone. UTF-16 and XML fail on the start."""
    if not _JSON_START.match(content):
        return False
    try:
        return content.isascii() or bool(content.decode())
    except UnicodeDecodeError:
        return False


def _takes_gzip(request: Request) -> bool:
    """A part of a gzip stream is of no use to a client."""
    return accepts_gzip(request) and "HTTP_RANGE" not in request.environ


def _bytes_reply(request: Request, content: bytes, etag: str, media_type: str) -> Reply:
    if "HTTP_RANGE" not in request.environ:
        return Reply(content, media_type, 200, etag, [("Accept-Ranges", "bytes")], True)
    return ranged_reply(request, lambda a, b: (content[a:b],), len(content), etag, media_type)

"""Table 57's binary replies: primitives as a package, and their raw data."""

import os
import re
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import shapely
from django.utils.translation import gettext as _

from catalog import storage
from catalog.calls import Call
from catalog.models import AuditEntry
from entities.exporting import cityjson, geojson, packages
from entities.exporting.packages import Contents, Item
from entities.store import PrimitiveRecord
from entities.wges.scope import Scope
from realscene_core import ranges
from realscene_core.errors import Forbidden, NotFound, TooLarge
from realscene_core.replies import BINARY, Reply, attachment, dump_json

DOWNLOAD = "application/x-download"
MAX_PACKED_BYTES = 2 << 30


def package(call: Call, scope: Scope, items: list[Item], crs: str) -> Reply:
    file_format = packages.read_format(call.params)
    items = _allowed(call, scope, items)
    contents = Contents(
        {i.entity.dataset_id: scope.schemas[i.entity.dataset_id] for i in items}, [items], crs
    )
    contents.class_codes = {item.entity.class_code for item in items}
    for item in items:
        contents.codes[item.entity.dataset_id].add(item.entity.code)
    with tempfile.TemporaryDirectory() as folder:
        written = packages.write(contents, file_format, Path(folder))
        if file_format == packages.SHAPEFILE:
            return _streamed(
                _zipped((path.name, path) for path in written), "entities.zip", DOWNLOAD
            )
        return _streamed(written[0].open("rb"), written[0].name, DOWNLOAD)


def raw_data(call: Call, scope: Scope, items: list[Item], crs: str) -> Reply:
    """The attached files; where there are none, the primitives' own bytes. Several make a ZIP."""
    items = _allowed(call, scope, items)
    paths = [
        storage.resolve(part.raw_file) for item in items for part in item.parts if part.raw_file
    ]
    if paths:
        return _attached(call, list(dict.fromkeys(paths)))
    members = [
        _own_bytes(item.entity.code, part, crs)
        for item in items
        for part in item.parts
        if part.geometry
    ]
    if not members:
        raise _nothing()
    if len(members) == 1:
        return Reply(members[0][1], BINARY, headers=[attachment(members[0][0])])
    return _streamed(_zipped(members), "raw-data.zip", BINARY)


def _attached(call: Call, paths: list[Path]) -> Reply:
    if missing := [path for path in paths if not path.is_file()]:
        raise NotFound(_("The raw file %s is no longer there.") % missing[0].name)
    if len(paths) == 1:
        status = paths[0].stat()
        etag = f'"{status.st_mtime_ns:x}-{status.st_size:x}"'
        reply = ranges.ranged_reply(
            call, ranges.file_reader(paths[0]), status.st_size, etag, BINARY
        )
        reply.headers.append(attachment(paths[0].name))
        return reply
    if sum(path.stat().st_size for path in paths) > MAX_PACKED_BYTES:
        message = _("The raw files are over %d GB together. Ask for one at a time.")
        raise TooLarge(message % (MAX_PACKED_BYTES >> 30))
    members = ((f"{number}-{path.name}", path) for number, path in enumerate(paths, 1))
    return _streamed(_zipped(members), "raw-data.zip", BINARY)


def _own_bytes(code: str, part: PrimitiveRecord, crs: str) -> tuple[str, bytes]:
    stem = re.sub(r"[^\w-]", "_", f"{code}-{part.type}-{part.id}")
    if part.solid:
        return f"{stem}.city.json", dump_json(cityjson.single(code, [part], crs))
    [wkb] = geojson.in_system([part.geometry], crs)
    return f"{stem}.wkb", shapely.to_wkb(shapely.from_wkb(wkb), flavor="iso")


def _nothing() -> NotFound:
    return NotFound(_("These entities have no such primitives."), locator="polymorphicType")


def _allowed(call: Call, scope: Scope, items: list[Item]) -> list[Item]:
    """The items that have primitives, once their layers are known to allow downloads."""
    items = [item for item in items if item.parts]
    if not items:
        raise _nothing()
    layers = [scope.layers[key] for key in dict.fromkeys(item.entity.dataset_id for item in items)]
    if closed := [layer for layer in layers if not layer.downloadable]:
        raise Forbidden(_("Layer %s may be queried but not downloaded.") % closed[0].name)
    names = ", ".join(layer.name for layer in layers)
    AuditEntry.record("entities.download", names, call.caller.username, entities=len(items))
    return items


def _zipped(members: Iterable[tuple[str, Path | bytes]]) -> IO[bytes]:
    spool = tempfile.TemporaryFile()  # noqa: SIM115
    with zipfile.ZipFile(spool, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members:
            if isinstance(content, Path):
                archive.write(content, name)
            else:
                archive.writestr(name, content)
    return spool


def _streamed(file: IO[bytes], name: str, content_type: str) -> Reply:
    """Send an open file, which outlives its name, and close it."""

    def chunks() -> Iterator[bytes]:
        with file:
            file.seek(0)
            while chunk := file.read(ranges.CHUNK_BYTES):
                yield chunk

    size = file.seek(0, os.SEEK_END)
    if size <= ranges.CHUNK_BYTES * 16:
        return Reply(b"".join(chunks()), content_type, headers=[attachment(name)])
    return Reply(chunks(), content_type, headers=[attachment(name), ("Content-Length", str(size))])

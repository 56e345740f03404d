"""The tile cache: a little in each process's memory, and a bounded folder that all share."""

import fcntl
import logging
import os
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import blake2b
from pathlib import Path

from django.conf import settings

from catalog.chores import register_chore
from catalog.models import Layer
from realscene_core import files
from realscene_core.grids import Tile
from realscene_core.lanes import rendering
from realscene_core.memory import MemoryCache
from realscene_core.validators import etag_of
from tiles.sources import TileSource, Variant

logger = logging.getLogger(__name__)

_LOCK_FILES = 256
_BLOCK_BYTES = 4096
_TOUCH_SECONDS = 3600
# Trimming goes below the bound, so that it is not needed again at once.
_TRIM_TO = 0.85


memory = MemoryCache[str, tuple[bytes, str]](share=0.5)
"""Tiles with their ETags."""
_written = 0


def key_of(source: TileSource, tile: Tile, variant: Variant, format_name: str) -> str:
    """The tile's path in the cache folder."""
    drawn = variant.style
    if variant.key or not drawn.isalnum():
        drawn = blake2b(f"{drawn}\0{variant.key}".encode(), digest_size=10).hexdigest()
    layer, (grid, level, col, row) = source.layer, tile
    return f"{layer.id}/{layer.stamp}/{drawn}-{grid.key}/{level}/{col}/{row}.{format_name}"


def fetch(source: TileSource, tile: Tile, variant: Variant, format_name: str) -> tuple[bytes, str]:
    """A tile and its ETag, from the nearest place that has it."""
    key = key_of(source, tile, variant, format_name)
    entry = memory.get(key)
    if entry is None:
        content = read(key)
        if content is None:
            content = source.stored(tile, variant, format_name)
        if content is None:
            content = rendering.run(lambda: ensure(source, tile, variant, format_name))
        entry = content, etag_of(key)
        memory.put(key, entry)
    return entry


def ensure(source: TileSource, tile: Tile, variant: Variant, format_name: str) -> bytes:
    """The tile from the folder, rendered in this thread if no other thread or process has it."""
    if not source.covers(tile):
        return source.empty(tile, variant, format_name)
    key = key_of(source, tile, variant, format_name)
    if not settings.CACHE_BYTES:
        return source.render(tile, variant, format_name)
    with _locked(f"{zlib.crc32(key.encode()) % _LOCK_FILES:02x}"):
        content = read(key)
        if content is None:
            content = source.render(tile, variant, format_name)
            store(key, content)
    return content


def read(key: str) -> bytes | None:
    try:
        descriptor = os.open(f"{settings.CACHE_DIR}/{key}", os.O_RDONLY)
    except OSError:
        return None
    try:
        status = os.fstat(descriptor)
        # Trimming goes by this time, so a tile in use is kept.
        if time.time() - status.st_mtime > _TOUCH_SECONDS:
            with suppress(OSError):
                os.utime(descriptor)
        return os.read(descriptor, status.st_size)
    finally:
        os.close(descriptor)


def store(key: str, content: bytes) -> None:
    """A tile that cannot be stored is still served."""
    global _written
    path = f"{settings.CACHE_DIR}/{key}"
    temporary = f"{path}.{os.getpid()}-{threading.get_ident()}"
    try:
        with open(_create(temporary), "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    except OSError as error:
        logger.warning("A tile was not cached: %s", error)
        with suppress(OSError):
            os.unlink(temporary)
    _written += _on_disk(len(content))
    if _written > settings.CACHE_BYTES * (1 - _TRIM_TO) / 2:
        _written = 0
        threading.Thread(target=trim, daemon=True).start()


def _create(path: str) -> int:
    try:
        return os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)


@contextmanager
def _locked(name: str) -> Iterator[None]:
    """Excludes other threads and processes alike, since each opens the file anew."""
    try:
        descriptor = _create(f"{settings.CACHE_DIR}/locks/{name}")
    except OSError:
        yield
        return
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _on_disk(size: int) -> int:
    return max(-(-size // _BLOCK_BYTES), 1) * _BLOCK_BYTES


def _layer_folders() -> list[Path]:
    return [folder for folder in Path(settings.CACHE_DIR).glob("[0-9]*") if folder.name.isdecimal()]


def _cached_files() -> Iterator[tuple[str, int, int]]:
    """Each file's path, the second of its last use, and its size on disk."""
    for top in _layer_folders():
        for folder, _folders, names in os.walk(top):
            for name in names:
                with suppress(FileNotFoundError):
                    status = os.stat(path := f"{folder}/{name}")
                    yield path, int(status.st_mtime), _on_disk(status.st_size)


def trim() -> None:
    """Remove the least recently used tiles until the folder is within its bound."""
    with _locked("trim"):
        by_second: dict[int, int] = {}
        for _path, second, size in _cached_files():
            by_second[second] = by_second.get(second, 0) + size
        total = sum(by_second.values())
        if total <= settings.CACHE_BYTES:
            return
        excess = total - settings.CACHE_BYTES * _TRIM_TO
        for last in sorted(by_second):
            if by_second[last] >= excess:
                break
            excess -= by_second[last]
        for path, second, size in _cached_files():
            if second < last or (second == last and excess > 0):
                excess -= size if second == last else 0
                with suppress(FileNotFoundError):
                    os.unlink(path)


def drop_outdated() -> None:
    """Remove the tiles of deleted layers and of earlier stamps."""
    folders = [stamped for folder in _layer_folders() for stamped in folder.iterdir()]
    current = {(str(layer.pk), layer.stamp) for layer in Layer.objects.select_related("dataset")}
    for folder in folders:
        if (folder.parent.name, folder.name) not in current:
            files.remove(folder)


def register() -> None:
    register_chore(drop_outdated, 60)
    register_chore(trim, 1800)

"""A cache in one process's memory, bounded in bytes."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

from django.conf import settings

_ENTRY_OVERHEAD = 400

Key = TypeVar("Key", bound=Hashable)
Entry = TypeVar("Entry", bound=tuple[object, ...])


class MemoryCache(Generic[Key, Entry]):
    """Tuples that begin with their content, the least recently used leaving first.

    `share` is its part of the site's MEMORY_CACHE_BYTES.
    """

    def __init__(self, share: float) -> None:
        self._share = share
        self._entries: OrderedDict[Key, tuple[Entry, int]] = OrderedDict()
        self._size = 0
        self._lock = threading.Lock()

    def get(self, key: Key) -> Entry | None:
        try:
            self._entries.move_to_end(key)
            return self._entries[key][0]
        except KeyError:
            return None

    def put(self, key: Key, entry: Entry, other_bytes: int = 0) -> None:
        size = len(entry[0]) + other_bytes + _ENTRY_OVERHEAD  # type: ignore[arg-type]
        with self._lock:
            if key not in self._entries:
                self._entries[key] = entry, size
                self._size += size
            while self._size > settings.MEMORY_CACHE_BYTES * self._share:
                self._size -= self._entries.popitem(last=False)[1][1]

"""Read the objects of an OSGB file, each once however often it is referred to.

The format names no fields. Each class writes those of its base classes and then its own, and
which ones depends on the file's version, from 80 (OpenSceneGraph 3.0) to 161 (3.6).
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core.errors import excerpt
from tiles.scene.meshes.osgb.nodes import Node, weight_of
from tiles.scene.meshes.osgb.stream import Damaged, OverLimit, Stream, Unreadable
from tiles.scene.meshes.osgb.stream import zeroed as zeroed

# No file that shares nothing weighs as much for each byte as is allowed.
_WEIGHT_PER_BYTE, _SPARE_WEIGHT = 4, 5_000_000


class Faces(NamedTuple):
    triangles: NDArray[np.intp]
    vertices_needed: int


class ObjectReader:
    def __init__(self, stream: Stream) -> None:
        self.stream, self.version = stream, stream.version
        self.known: dict[int, Any] = {}
        self.omitted: Counter[str] = Counter()
        self.readers: dict[str, Callable[[], Any]] = {}
        """By the name of the class, without osg::."""
        self._read_in_part: set[str] = set()
        self._most_weight = _SPARE_WEIGHT + _WEIGHT_PER_BYTE * len(stream.data)
        self._values_made = 0

    def _reader_of(self, name: str) -> Callable[[], Any] | None:
        return self.readers.get(name)

    def _object(self, needed: bool = False) -> Any:
        """None for one that does not matter to us, which the file must let us skip."""
        name = self.stream.string().decode("latin-1")
        if not name:
            raise zeroed()
        if name == "NULL":
            return None
        end, number = self.stream.begin(), self.stream.number()
        is_whole = True
        if number not in self.known:
            reader = self._reader_of(kind := name.removeprefix("osg::"))
            if reader is None and (needed or end is None):
                raise Unreadable(_("it holds %s, which is not supported") % excerpt(name))
            self.known[number] = found = reader() if reader else None
            if isinstance(found, Node):
                found.weight = self._bearable(weight_of(found))
            is_whole = isinstance(found, Node | Faces | np.ndarray) and not (
                kind in self._read_in_part or self.stream.may_hold_more
            )
        if end is not None:
            if end < self.stream.position:
                raise Unreadable(_("its version %d is not supported") % self.version)
            # To skip the rest would be to lose faces, where a count or a number is damaged.
            if is_whole and end > self.stream.position:
                raise Damaged(_("the length of a part does not match what it holds"))
            self.stream.skip(end - self.stream.position)
        return self.known[number]

    def _bearable(self, weight: int) -> int:
        if weight > self._most_weight:
            raise OverLimit(_("it repeats its own parts too often"))
        return weight

    def _make_room(self, count: int) -> None:
        """For values that are made from others, and so take no bytes of the file."""
        self._values_made = self._bearable(self._values_made + count)

    def _optional(self) -> Any:
        return self._object() if self.stream.flag() else None

    def _pass_objects(self, count: int) -> None:
        for _each in range(count):
            self._optional()

    def _pass_object_fields(self) -> None:
        self.stream.string()
        self.stream.skip(4)
        self._optional()

"""Read the scene graph of one OSGB file: the classes that photogrammetry tools write.

The format names no fields. Each class writes those of its base classes and then its own, and
which ones depends on the file's version, from 80 (OpenSceneGraph 3.0) to 161 (3.6).
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core.errors import excerpt
from tiles.scene.meshes.model import triangles_of
from tiles.scene.meshes.osgb.images import Picture, read_picture
from tiles.scene.meshes.osgb.nodes import Node, State, weight_of
from tiles.scene.meshes.osgb.stream import Damaged, Stream, Unreadable
from tiles.scene.meshes.references import decode_name

# No file that shares nothing weighs as much for each byte as is allowed.
_WEIGHT_PER_BYTE, _SPARE_WEIGHT = 4, 5_000_000
_READ_IN_PART = ("CoordinateSystemNode", "Switch")
_LAST_MODE = 14
_ZEROED_BYTES = 256
_ARRAYS_ARE_OBJECTS = 112
_BY_PIXEL_SIZE = 1
_GL_REPEAT = 0x2901
_NUMBERS = {
    "": "f4",
    "d": "f8",
    "b": "i1",
    "ub": "u1",
    "s": "i2",
    "us": "u2",
    "i": "i4",
    "ui": "u4",
}
# The types of older files' arrays, by their number.
_OLD_ARRAYS = [
    *((dtype, 1) for dtype in ("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8")),
    *(("i1", 2), ("i1", 3), ("i1", 4), ("u1", 4)),
    *((dtype, width) for dtype in ("i2", "f4", "f8") for width in (2, 3, 4)),
]
_PRIMITIVES = {
    50: "DrawArrays",
    51: "DrawArrayLengths",
    52: "DrawElementsUByte",
    53: "DrawElementsUShort",
    54: "DrawElementsUInt",
}
_INDEX_TYPES = {"UByte": "u1", "UShort": "u2", "UInt": "u4"}


class _Faces(NamedTuple):
    triangles: NDArray[np.intp]
    vertices_needed: int


def read_graph(stream: Stream) -> Node:
    with reading():
        root = GraphReader(stream).node()
    # Where blocks have no length, zeros read as empty lists, and the graph seems to end early.
    end = stream.data[max(stream.position - _ZEROED_BYTES, 0) : stream.position + 1]
    if end == bytes(_ZEROED_BYTES + 1):
        raise _zeroed()
    return root


@contextmanager
def reading() -> Iterator[None]:
    """Blame the file for objects that are nested without end, or of a type that has no number."""
    try:
        yield
    except (RecursionError, LookupError) as error:
        raise Unreadable(type(error).__name__) from error


def _zeroed() -> Damaged:
    return Damaged(_("a part of it is overwritten with zeros"))


def _lacks_vertex() -> Unreadable:
    return Unreadable(_("a face uses a vertex that the file lacks"))


def _unknown_faces() -> Unreadable:
    return Unreadable(_("it holds faces of an unknown kind"))


def _with_columns(array: Any, count: int) -> NDArray[Any] | None:
    return array if isinstance(array, np.ndarray) and array.shape[1] >= count else None


class GraphReader:
    def __init__(self, stream: Stream) -> None:
        self.stream, self.version = stream, stream.version
        self.known: dict[int, Any] = {}
        self._most_weight = _SPARE_WEIGHT + _WEIGHT_PER_BYTE * len(stream.data)
        self._values_made = 0
        self.old_arrays: dict[int, NDArray[Any]] = {}
        self.readers: dict[str, Callable[[], Any]] = {
            "Node": self._plain_node,
            "Group": self._group,
            "Geode": self._group,
            "MatrixTransform": self._transform,
            "LOD": self._lod,
            "PagedLOD": self._paged_lod,
            "ProxyNode": self._proxy,
            "Geometry": self._geometry,
            "VertexBufferObject": self._pass_buffer_object,
            "ElementBufferObject": self._pass_buffer_object,
            "StateSet": self._state_set,
            "Material": self._material,
            "Texture2D": self.texture,
        }
        if stream.has_lengths:
            self.readers |= dict.fromkeys(_READ_IN_PART, self._group)

    def node(self) -> Node:
        found = self._object(needed=True)
        if not isinstance(found, Node):
            raise Unreadable(_("it holds no model"))
        return found

    def _object(self, needed: bool = False) -> Any:
        """None for one that does not matter to us, which the file must let us skip."""
        name = self.stream.string().decode("latin-1")
        if not name:
            raise _zeroed()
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
            is_whole = isinstance(found, Node | _Faces | np.ndarray) and not (
                kind in _READ_IN_PART or self.stream.may_hold_more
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
            raise Damaged(_("it repeats its own parts too often"))
        return weight

    def _make_room(self, count: int) -> None:
        """For values that are made from others, and so take no bytes of the file."""
        self._values_made = self._bearable(self._values_made + count)

    def _reader_of(self, name: str) -> Callable[[], Any] | None:
        if array := re.fullmatch(r"Vec([234])(u?[bsi]|d|)Array", name):
            return lambda: self._array(_NUMBERS[array[2]], int(array[1]))
        if name in _PRIMITIVES.values():
            return lambda: self._primitive_set(name)
        return self.readers.get(name)

    def _optional(self) -> Any:
        return self._object() if self.stream.flag() else None

    def _pass_objects(self, count: int) -> None:
        for _each in range(count):
            self._optional()

    def _pass_object_fields(self) -> None:
        self.stream.string()
        self.stream.skip(4)
        self._optional()

    # Nodes

    def _plain_node(self) -> Node:
        self._pass_object_fields()
        self._pass_bound(4)
        self._pass_objects(4)
        self.stream.skip(5)
        return Node(self._state())

    def _pass_bound(self, numbers: int) -> None:
        if self.stream.flag():
            self.stream.begin()
            self.stream.skip(8 * numbers)

    def _state(self) -> State | None:
        found = self._optional()
        return found if isinstance(found, State) else None

    def _group(self) -> Node:
        node = self._plain_node()
        if self.stream.flag():
            node.children = [self.node() for _child in self.stream.items()]
        return node

    def _transform(self) -> Node:
        node = self._group()
        self.stream.skip(4)
        self.stream.begin()
        node.matrix = self.stream.array(4, "f8", 4).T
        return node

    def _lod(self) -> Node:
        return self._with_ranges(self._group())

    def _with_ranges(self, node: Node) -> Node:
        stream = self.stream
        stream.skip(4)
        if stream.flag():
            node.radius = stream.values("4d")[3]
        node.by_distance = stream.number() != _BY_PIXEL_SIZE
        if stream.flag():
            node.ranges = [stream.values("2f") for _range in stream.items()]
        if np.isnan(node.ranges).any():
            raise Damaged(_("the ranges of its levels of detail are not numbers"))
        return node

    def _paged_lod(self) -> Node:
        stream, node = self.stream, self._with_ranges(self._plain_node())
        # The folder in which its maker kept the files.
        if stream.flag() and stream.flag():
            stream.string()
        stream.skip(5)
        names = self._names()
        if names:
            stream.skip(8 * len(stream.items()))
        return self._with_files(node, names)

    def _proxy(self) -> Node:
        node = self._plain_node()
        self._with_files(node, self._names())
        self.stream.string()
        self.stream.skip(8)
        self.stream.optional(32)
        return node

    def _names(self) -> list[str]:
        stream = self.stream
        return [decode_name(stream.string()) for _name in stream.items()] if stream.flag() else []

    def _with_files(self, node: Node, names: list[str]) -> Node:
        """Children that the file itself holds take the places that have no name."""
        inner = iter(
            [self.node() for _child in self.stream.entries()] if self.stream.flag() else []
        )
        node.children = [*(name or next(inner, Node()) for name in names), *inner]
        return node

    # Geometry

    def _geometry(self) -> Node:
        stream = self.stream
        if self.version >= 154:
            node = self._plain_node()
        else:
            node = Node()
            self._pass_object_fields()
        if self.version < 156:
            node.state = self._state() or node.state
        self._pass_bound(6)
        self._pass_objects(2)
        stream.skip(3)
        self._pass_objects(4 if self.version < 156 else 0)
        stream.skip(4 * (self.version >= 142) + (self.version >= 145))
        if self.version >= _ARRAYS_ARE_OBJECTS:
            sets = [self._object(needed=True) for _set in range(stream.number())]
            arrays = [self._optional() for _array in range(5)]
            uvs, _others = ([self._object() for _array in range(stream.number())] for _list in "ab")
        else:
            sets = [self._old_primitive_set() for _set in range(stream.number())]
            arrays = [self._old_array_data() if stream.flag() else None for _array in range(5)]
            uvs, _others = self._old_array_list(), self._old_array_list()
            stream.skip(1)
        node.positions, _normals, node.colours = (_with_columns(each, 3) for each in arrays[:3])
        node.uvs = _with_columns(next((each for each in uvs if each is not None), None), 2)
        for faces in sets:
            if not isinstance(faces, _Faces):
                raise _unknown_faces()
            if faces.vertices_needed > (0 if node.positions is None else len(node.positions)):
                raise _lacks_vertex()
            node.triangles.append(faces.triangles)
        return node

    def _pass_buffer_object(self) -> None:
        self._pass_object_fields()
        self.stream.skip(9)

    def _pass_buffer_fields(self) -> None:
        self._pass_object_fields()
        self._pass_objects(self.version >= 147)

    def _array(self, dtype: str, width: int) -> NDArray[Any]:
        self._pass_buffer_fields()
        self.stream.skip(6)
        return self.stream.array(self.stream.number(), dtype, width)

    def _primitive_set(self, name: str) -> _Faces:
        self._pass_buffer_fields()
        _instances, mode = self.stream.values("II")
        return self._faces(name, mode, self.stream.number)

    def _old_primitive_set(self) -> _Faces:
        number, mode = self.stream.values("II")
        self.stream.skip(4 if self.version > 96 else 0)
        return self._faces(_PRIMITIVES[number], mode, lambda: len(self.stream.items()))

    def _faces(self, name: str, mode: int, length: Callable[[], int]) -> _Faces:
        if mode > _LAST_MODE:
            raise _unknown_faces()
        triangles = self._triangles(name, mode, length)
        return _Faces(triangles, int(triangles.max(initial=-1)) + 1)

    def _triangles(self, name: str, mode: int, length: Callable[[], int]) -> NDArray[np.intp]:
        stream = self.stream
        if dtype := _INDEX_TYPES.get(name.removeprefix("DrawElements")):
            return triangles_of(mode, stream.array(length(), dtype).ravel())
        first = stream.number()
        counts = stream.array(1 if name == "DrawArrays" else length(), "u4").ravel().astype(int)
        if counts.sum() > len(stream.data):
            raise _lacks_vertex()
        self._make_room(int(counts.sum()))
        runs = np.split(np.arange(first, first + counts.sum()), np.cumsum(counts)[:-1])
        return np.concatenate([triangles_of(mode, run) for run in runs])

    def _old_array_list(self) -> list[NDArray[Any] | None]:
        return (
            [self._old_array_data() for _data in self.stream.items()] if self.stream.flag() else []
        )

    def _old_array_data(self) -> NDArray[Any] | None:
        self.stream.begin()
        values, indices = self._old_array(), self._old_array()
        self.stream.skip(8)
        if values is None or indices is None:
            return values
        self._make_room(indices.size)
        if indices.min(initial=0) < 0:
            raise _lacks_vertex()
        return np.asarray(values[indices.ravel()])

    def _old_array(self) -> NDArray[Any] | None:
        if not self.stream.flag():
            return None
        if (number := self.stream.number()) not in self.old_arrays:
            dtype, width = _OLD_ARRAYS[self.stream.number()]
            self.old_arrays[number] = self.stream.array(len(self.stream.items()), dtype, width)
        return self.old_arrays[number]

    # Appearance

    def _state_set(self) -> State:
        stream = self.stream
        self._pass_object_fields()
        if stream.flag():
            self._pass_modes()
        general = self._attributes() if stream.flag() else []
        for _unit in stream.items() if stream.flag() else ():
            self._pass_modes()
        units = [self._attributes() for _unit in stream.items()] if stream.flag() else []
        if stream.flag():
            self._attributes()
        stream.skip(12)
        stream.string()
        stream.skip(1)
        self._pass_objects(2)
        if self.version >= 151 and not stream.has_lengths:
            for _define in stream.items() if stream.flag() else ():
                stream.string(), stream.string(), stream.number()
        colours = [each.colour for each in general if each.colour]
        textured = [each for unit in units for each in unit if each.picture] or [State()]
        return State(colours[0] if colours else None, textured[0].picture, textured[0].repeats)

    def _pass_modes(self) -> None:
        self.stream.skip(8 * len(self.stream.entries()))

    def _attributes(self) -> list[State]:
        found = [(self._object(), self.stream.number())[0] for _entry in self.stream.entries()]
        return [each for each in found if isinstance(each, State)]

    def _material(self) -> State:
        stream = self.stream
        self._pass_object_fields()
        self._pass_objects(2)
        stream.skip(4)
        _ambient, diffuse, _specular, _emission = (
            stream.values("x8f")[:4] if stream.flag() else None for _colour in range(4)
        )
        stream.optional(9)
        return State(colour=diffuse)

    def texture(self) -> State:
        stream = self.stream
        self._pass_object_fields()
        self._pass_objects(2)
        wrap, *_others = (stream.number() if stream.flag() else 0 for _setting in range(5))
        stream.skip(48)
        for _format in range(3):
            stream.optional(4)
        stream.skip(13)
        if 95 <= self.version < 154:
            stream.optional(21)
        if self.version >= 98 and stream.flag():
            stream.string()
        stream.skip(12 if self.version >= 155 else 0)
        picture = self._picture() if stream.flag() else None
        stream.skip(8)
        return State(picture=picture, repeats=wrap == _GL_REPEAT)

    def _picture(self) -> Picture | None:
        if self.version > 94:
            self.stream.string()
        if (number := self.stream.number()) not in self.known:
            self.known[number] = read_picture(self.stream)
            self._pass_object_fields()
        found = self.known[number]
        return found if isinstance(found, Picture) else None

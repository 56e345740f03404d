"""Read the scene graph of one OSGB file: its nodes and their geometry."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core.crs import Floats
from tiles.scene.causes import cause_of
from tiles.scene.meshes.model import other_shapes, triangles_of
from tiles.scene.meshes.osgb.nodes import Node, weight_of
from tiles.scene.meshes.osgb.nodes import State as State
from tiles.scene.meshes.osgb.objects import Faces, zeroed
from tiles.scene.meshes.osgb.states import StateReader
from tiles.scene.meshes.osgb.stream import Damaged, Stream, Unreadable
from tiles.scene.meshes.osgb.zeros import ZEROED_BYTES, has_zeroed_indices, has_zeroed_vertices
from tiles.scene.meshes.references import decode_name
from tiles.scene.writing.frames import posed

# Groups whose own fields do not change the shape of what they hold.
_GROUPS = (
    *("CoordinateSystemNode", "LightSource", "ClipNode", "ClearNode", "TexGenNode"),
    *("OccluderNode", "OcclusionQueryNode", "osgShadow::ShadowedScene"),
    *("osgFX::Outline", "osgFX::Scribe", "osgFX::Cartoon", "osgFX::SpecularHighlights"),
    *("osgFX::BumpMapping", "osgFX::AnisotropicLighting", "osgFX::MultiTextureControl"),
)
_TEXTS = ("osgText::Text", "osgText::Text3D", "osgText::FadeText")
_LAST_MODE = 14
_ARRAYS_ARE_OBJECTS = 112
_BY_PIXEL_SIZE = 1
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


def read_graph(stream: Stream) -> Node:
    with reading():
        reader = GraphReader(stream)
        root = reader.node()
        root.omitted = reader.omitted
    # Where blocks have no length, zeros read as empty lists, and the graph seems to end early.
    end = stream.data[max(stream.position - ZEROED_BYTES, 0) : stream.position + 1]
    if end == bytes(ZEROED_BYTES + 1):
        raise zeroed()
    return root


@contextmanager
def reading() -> Iterator[None]:
    """Blame the file for objects that are nested without end, or of a type that has no number."""
    try:
        yield
    except (RecursionError, LookupError) as error:
        raise Unreadable(cause_of(error)) from error


def _lacks_vertex() -> Unreadable:
    return Unreadable(_("a face uses a vertex that the file lacks"))


def _unknown_faces() -> Unreadable:
    return Unreadable(_("it holds faces of an unknown kind"))


def _pose(position: Floats, attitude: Any = (0, 0, 0, 1), scale: Any = 1, pivot: Any = 0) -> Floats:
    """The pivot is brought to zero, and then it is scaled, turned and moved."""
    with np.errstate(all="ignore"):
        matrix = posed(position, np.divide(attitude, np.linalg.norm(attitude) or 1), scale)
        matrix[:3, 3] -= matrix[:3, :3] @ np.broadcast_to(pivot, 3)
    return matrix


def _with_columns(array: Any, count: int) -> NDArray[Any] | None:
    return array if isinstance(array, np.ndarray) and array.shape[1] >= count else None


class GraphReader(StateReader):
    def __init__(self, stream: Stream) -> None:
        super().__init__(stream)
        self.old_arrays: dict[int, NDArray[Any]] = {}
        self._heeds_masks: bool | None = None
        self.readers |= {
            "Node": self._plain_node,
            "Group": self._group,
            "Geode": self._group,
            "Switch": self._switch,
            "Billboard": self._billboard,
            "MatrixTransform": self._transform,
            "PositionAttitudeTransform": self._position_attitude,
            "LOD": self._lod,
            "PagedLOD": self._paged_lod,
            "ProxyNode": self._proxy,
            "Geometry": self._geometry,
            "VertexBufferObject": self._pass_buffer_object,
            "ElementBufferObject": self._pass_buffer_object,
        }
        if stream.has_lengths:
            in_part = {
                **dict.fromkeys(_GROUPS, self._group),
                **dict.fromkeys(_TEXTS, lambda: self._omit(_("texts"))),
                "ShapeDrawable": lambda: self._omit(_("free-form shapes")),
                "AutoTransform": self._auto_transform,
                "Sequence": self._sequence,
            }
            self.readers |= in_part
            self._read_in_part = set(in_part)

    def node(self) -> Node:
        found = self._object(needed=True)
        if not isinstance(found, Node):
            raise Unreadable(_("it holds no model"))
        return self._omit(_("hidden nodes")) if found.is_hidden and self._heeds_masks else found

    def _omit(self, what: str) -> Node:
        self.omitted[what] += 1
        return Node()

    def _reader_of(self, name: str) -> Callable[[], Any] | None:
        if array := re.fullmatch(r"Vec([234])(u?[bsi]|d|)Array", name):
            return lambda: self._array(_NUMBERS[array[2]], int(array[1]))
        if name in _PRIMITIVES.values():
            return lambda: self._primitive_set(name)
        return super()._reader_of(name)

    # Nodes

    def _plain_node(self) -> Node:
        self._pass_object_fields()
        self._pass_bound(4)
        self._pass_objects(4)
        _culls, mask = self.stream.values("?I")
        if self._heeds_masks is None:
            # A writer that hides even the top does not set masks at all.
            self._heeds_masks = bool(mask)
        return Node(self._state(), is_hidden=not mask)

    def _pass_bound(self, numbers: int) -> None:
        if self.stream.flag():
            self.stream.begin()
            self.stream.skip(8 * numbers)

    def _group(self) -> Node:
        node = self._plain_node()
        if self.stream.flag():
            node.children = [self.node() for _child in self.stream.items()]
        return node

    def _switch(self) -> Node:
        node = self._group()
        self.stream.skip(1)
        return self._showing(node, self.stream.array(self.stream.number(), "u1").ravel())

    def _sequence(self) -> Node:
        """An animation, of which the first frame is drawn."""
        node = self._group()
        return self._showing(node, np.arange(len(node.children)) == 0)

    def _showing(self, node: Node, are_on: NDArray[Any]) -> Node:
        for number in np.flatnonzero(are_on[: len(node.children)] == 0):
            node.children[number] = self._omit(_("hidden nodes"))
        return node

    def _billboard(self) -> Node:
        """Its faces would turn to the viewer. Here they stand still, each at its position."""
        stream, node = self.stream, self._group()
        stream.skip(28)
        places = stream.array(len(stream.items()), "f8", 3) if stream.flag() else ()
        for number, place in enumerate(places[: len(node.children)]):
            moved = Node(matrix=_pose(place), children=[node.children[number]])
            moved.weight = weight_of(moved)
            node.children[number] = moved
        return node

    def _moved_group(self) -> Node:
        node = self._group()
        node.is_absolute = bool(self.stream.number())
        return node

    def _position_attitude(self) -> Node:
        node = self._moved_group()
        node.matrix = _pose(*(self.stream.array(count, "f8").ravel() for count in (3, 4, 3, 3)))
        return node

    def _auto_transform(self) -> Node:
        """As it stands before it turns or grows with the view."""
        stream, node = self.stream, self._moved_group()
        stream.skip(16)
        position, scale, pivot = stream.array(3, "f8", 3)
        stream.skip(9)
        node.matrix = _pose(position, stream.array(4, "f8").ravel(), scale, pivot)
        return node

    def _transform(self) -> Node:
        node = self._moved_group()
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
        if stream.flag() and stream.flag():
            node.folder = decode_name(stream.string())
        stream.skip(5)
        names = self._names()
        if names:
            stream.skip(8 * len(stream.items()))
        return self._with_files(node, names)

    def _proxy(self) -> Node:
        node = self._plain_node()
        self._with_files(node, self._names())
        node.folder = decode_name(self.stream.string())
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
        if self.version >= 142 and not stream.number():
            node.is_hidden = True
        stream.skip(self.version >= 145)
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
            if not isinstance(faces, Faces):
                raise _unknown_faces()
            if faces.vertices_needed > (0 if node.positions is None else len(node.positions)):
                raise _lacks_vertex()
            node.triangles.append(faces.triangles)
        if node.positions is not None and has_zeroed_vertices(node.positions, node.triangles):
            raise zeroed()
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

    def _primitive_set(self, name: str) -> Faces:
        self._pass_buffer_fields()
        _instances, mode = self.stream.values("II")
        return self._faces(name, mode, self.stream.number)

    def _old_primitive_set(self) -> Faces:
        number, mode = self.stream.values("II")
        self.stream.skip(4 if self.version > 96 else 0)
        return self._faces(_PRIMITIVES[number], mode, lambda: len(self.stream.items()))

    def _faces(self, name: str, mode: int, length: Callable[[], int]) -> Faces:
        if mode > _LAST_MODE:
            raise _unknown_faces()
        triangles = self._triangles(name, mode, length)
        return Faces(triangles, int(triangles.max(initial=-1)) + 1)

    def _triangles(self, name: str, mode: int, length: Callable[[], int]) -> NDArray[np.intp]:
        stream = self.stream
        if dtype := _INDEX_TYPES.get(name.removeprefix("DrawElements")):
            if has_zeroed_indices(indices := stream.array(length(), dtype).ravel()):
                raise zeroed()
            return self._joined(mode, indices)
        first = stream.number()
        counts = stream.array(1 if name == "DrawArrays" else length(), "u4").ravel().astype(int)
        if counts.sum() > len(stream.data):
            raise _lacks_vertex()
        self._make_room(int(counts.sum()))
        runs = np.split(np.arange(first, first + counts.sum()), np.cumsum(counts)[:-1])
        return np.concatenate([self._joined(mode, run) for run in runs])

    def _joined(self, mode: int, indices: NDArray[Any]) -> NDArray[np.intp]:
        self.omitted.update(other_shapes(mode, len(indices)))
        return triangles_of(mode, indices)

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

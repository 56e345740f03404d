"""Read how the surfaces of an OSGB file look."""

from dataclasses import replace

from tiles.scene.meshes.osgb.images import Picture, read_picture
from tiles.scene.meshes.osgb.nodes import State
from tiles.scene.meshes.osgb.objects import ObjectReader
from tiles.scene.meshes.osgb.stream import Stream
from tiles.scene.writing.glb import MIRRORED, REPEAT

_GL_BLEND, _ON = 0x0BE2, 1
_TRANSPARENT_BIN = 2


class StateReader(ObjectReader):
    def __init__(self, stream: Stream) -> None:
        super().__init__(stream)
        self.readers |= {
            "StateSet": self._state_set,
            "Material": self._material,
            "Texture2D": self.texture,
            "TexMat": self._texture_matrix,
        }

    def _state(self) -> State | None:
        found = self._optional()
        return found if isinstance(found, State) else None

    def _state_set(self) -> State:
        stream = self.stream
        self._pass_object_fields()
        modes = self._modes() if stream.flag() else {}
        general = self._attributes() if stream.flag() else []
        for _unit in stream.items() if stream.flag() else ():
            self._modes()
        units = [self._attributes() for _unit in stream.items()] if stream.flag() else []
        if stream.flag():
            self._attributes()
        hint = stream.values("3I")[0]
        stream.string()
        stream.skip(1)
        self._pass_objects(2)
        if self.version >= 151 and not stream.has_lengths:
            for _define in stream.items() if stream.flag() else ():
                stream.string(), stream.string(), stream.number()
        textured = next((unit for unit in units if any(each.picture for each in unit)), [])
        state = State()
        for each in [*general, *(textured or next(iter(units), []))]:
            state = each.within(state)
        if _GL_BLEND in modes or hint == _TRANSPARENT_BIN:
            return replace(state, blends=bool(modes.get(_GL_BLEND, _ON) & _ON))
        return state

    def _modes(self) -> dict[int, int]:
        return dict(self.stream.array(len(self.stream.entries()), "u4", 2).tolist())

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

    def _texture_matrix(self) -> State:
        self._pass_object_fields()
        self._pass_objects(2)
        self.stream.begin()
        matrix = self.stream.array(4, "f8", 4).T
        self.stream.skip(1)
        return State(uv_matrix=matrix)

    def texture(self) -> State:
        stream = self.stream
        self._pass_object_fields()
        self._pass_objects(2)
        across, up, *_others = (stream.number() if stream.flag() else 0 for _setting in range(5))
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
        return State(
            None, picture, across == REPEAT, up == REPEAT, (across == MIRRORED, up == MIRRORED)
        )

    def _picture(self) -> Picture | None:
        if self.version > 94:
            self.stream.string()
        if (number := self.stream.number()) not in self.known:
            self.known[number] = read_picture(self.stream)
            self._pass_object_fields()
        found = self.known[number]
        return found if isinstance(found, Picture) else None

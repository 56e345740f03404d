"""Convert a survey's tree of OSGB files into tiles, keeping its levels of detail and textures."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _

from realscene_core.crs import Floats
from realscene_core.errors import DataError
from tiles.scene.meshes.model import Look, Part, colour_bytes
from tiles.scene.meshes.osgb import osgconv
from tiles.scene.meshes.osgb.graph import read_graph
from tiles.scene.meshes.osgb.images import Picture, upright
from tiles.scene.meshes.osgb.nodes import MOST_LEVELS, Drawn, Node, State, too_many_levels
from tiles.scene.meshes.osgb.stream import Damaged, Stream, Unreadable
from tiles.scene.meshes.references import References
from tiles.scene.meshes.textures import Texture
from tiles.scene.writing.frames import transformed
from tiles.scene.writing.glb import CLAMP, REPEAT, to_linear

# A client refines a tile when its error covers 16 pixels, on a screen 1080 high that spans 60°.
_ERROR_PIXELS, _FOCAL_PIXELS = 16, 935


@dataclass
class Level:
    """Surfaces, and the files or nodes that replace them once `error` metres can be seen."""

    parts: list[Part]
    error: float = 0.0
    finer: list["Place"] = field(default_factory=list)


@dataclass
class Place:
    """A node or a file's name, with what it inherits from the nodes above."""

    item: Node | str
    file: Path
    matrix: Floats = field(default_factory=lambda: np.eye(4))
    state: State = field(default_factory=State)
    detail: float = 0.0
    """For a node with levels that has been entered already, the step that is reached."""
    depth: int = 0
    """How many levels lie above it or hold it."""

    def inner(self, item: Node | str) -> "Place":
        return replace(self, item=item, detail=0.0)


def load(path: Path) -> Node:
    data = path.read_bytes()
    try:
        try:
            return read_graph(Stream(data))
        except Damaged:
            raise
        except Unreadable as cause:
            return read_graph(Stream(osgconv.rewritten(data, cause)))
    except (Unreadable, DataError) as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, cause: Exception) -> DataError:
    message = _("The OSGB file %(name)s cannot be read: %(cause)s.")
    return DataError(message % {"name": path.name, "cause": str(cause).rstrip(".。")})


def likely_tops(files: Sequence[Path]) -> list[Path]:
    """A block's top file is named after its folder. Where there is none, any file may be a top."""
    by_folder = defaultdict(list)
    for file in files:
        by_folder[file.parent].append(file)
    found = [
        file
        for folder, members in by_folder.items()
        for file in [each for each in members if each.stem == folder.name] or members
    ]
    return sorted(found, key=lambda file: (len(file.parts), len(file.name)))


class Survey:
    def __init__(self, references: References, on_file: Callable[[int], None]) -> None:
        self.references, self.on_file = references, on_file
        self.read: set[Path] = set()

    def tops(self, files: Sequence[Path]) -> Iterator[Path]:
        """The files that no other leads to. Each is to be expanded before the next is taken."""
        candidates, linked, faults = likely_tops(files), set(), {}
        for file in candidates:
            self.on_file(0)
            try:
                linked |= {self.references.find(file, name) for name in _links(load(file))} - {file}
            except DataError as error:
                faults[file] = error
        # A lost top would leave a hole, which is better told now than after hours of work.
        for file in faults.keys() - linked:
            raise faults[file]
        yield from (file for file in candidates if file not in linked and file not in self.read)

    def open(self, file: Path) -> Place:
        self.read.add(file)
        self.on_file(len(self.read))
        return Place(load(file), file)

    def coarsest(self, file: Path) -> Iterator[Part]:
        waiting = self.levels([self.open(file)])
        while waiting:
            level = waiting.pop()
            yield from level.parts
            waiting += [] if level.parts else self.levels(level.finer)

    def levels(self, places: Sequence[Place]) -> list[Level]:
        """What is drawn for these: a level for each that can be refined, and one for the rest."""
        plain: list[Part] = []
        found: list[Level] = []
        textures: dict[Picture, Texture | None] = {}
        waiting = list(reversed(places))
        while waiting:
            place = self._entered(waiting.pop())
            if place is None or isinstance(node := place.item, str):
                continue
            if node.positions is not None:
                part = self._part(node, place, textures)
                plain += [part] if len(part.triangles) else []
            drawn = node.drawn(place.detail)
            if any(start > place.detail for _child, start, _end in drawn):
                found.append(self._refinable(node, drawn, place))
            else:
                waiting += (place.inner(child) for child, _start, _end in reversed(drawn))
        return [*found, Level(plain)] if plain else found

    def _entered(self, place: Place) -> Place | None:
        """The place inside its node or file. None if that is lost, so the level above stays."""
        node = place.item
        if isinstance(node, str):
            file = self.references.find(place.file, node)
            if file is None or file in self.read:
                return None
            try:
                return self._entered(replace(place, item=self.open(file).item, file=file))
            except DataError as error:
                self.references.unreadable.append(error.message)
                return None
        if place.detail:
            return place
        own, outer = node.state or State(), place.state
        state = replace(own if own.picture else outer, colour=own.colour or outer.colour)
        matrix = place.matrix if node.matrix is None else place.matrix @ node.matrix
        return Place(node, place.file, matrix, state, depth=place.depth)

    def _refinable(self, node: Node, drawn: list[Drawn], place: Place) -> Level:
        """What the node draws now, above the node itself at its next step of detail."""
        if place.depth >= MOST_LEVELS:
            raise _unreadable(place.file, too_many_levels())
        place = replace(place, depth=place.depth + 1)
        step = min(start for _child, start, _end in drawn if start > place.detail)
        coarse = [place.inner(child) for child, start, _end in drawn if start <= place.detail]
        parts = [part for level in self.levels(coarse) for part in level.parts]
        return Level(parts, _error(node, step, parts, place), [replace(place, detail=step)])

    def _part(self, node: Node, place: Place, textures: dict[Picture, Texture | None]) -> Part:
        picture = place.state.picture
        try:
            if picture and picture not in textures:
                textures[picture] = self._texture(picture, place.file)
        except (Unreadable, ValueError) as error:
            raise _unreadable(place.file, error) from error
        part = _part(node, place, textures[picture] if picture else None)
        return self.references.cleaned(part, place.file)

    def _texture(self, picture: Picture, file: Path) -> Texture | None:
        if picture.data is not None:
            return picture.texture() if picture.data else None
        path = self.references.find(file, picture.name)
        return upright(Texture(path.name, path)) if path else None


def _part(node: Node, place: Place, texture: Texture | None) -> Part:
    assert node.positions is not None
    with np.errstate(invalid="ignore", over="ignore"):
        positions = transformed(node.positions[:, :3].astype(float), place.matrix)
    part = Part(positions, np.concatenate([np.empty((0, 3), np.intp), *node.triangles]))
    colour = np.array(place.state.colour or (1.0,) * 4)
    if node.colours is not None and len(node.colours):
        colours = node.colours / (255 if node.colours.dtype.kind in "iu" else 1)
        if len(colours) == len(positions):
            part.colours, colour = colour_bytes(colours), np.ones(4)
        else:
            colour = colours[0]
    if texture and node.uvs is not None and len(node.uvs) >= len(positions):
        part.uvs = node.uvs[: len(positions), :2] * (1, -1) + (0, 1)
        wrap = REPEAT if place.state.repeats else CLAMP
        mode = "MASK" if texture.has_alpha else "OPAQUE"
        part.look, part.colours = Look(texture=texture, wrap=(wrap, wrap), alpha_mode=mode), None
    else:
        part.look = Look((*to_linear(np.nan_to_num(colour[:3]).clip(0, 1)).tolist(), 1.0))
    return part


def _links(top: Node) -> Iterator[str]:
    waiting, seen = [top], {top}
    while waiting:
        for child in waiting.pop().children:
            if isinstance(child, str):
                yield child
            elif child not in seen:
                seen.add(child)
                waiting.append(child)


def _error(node: Node, detail: float, parts: list[Part], place: Place) -> float:
    """The error at which a client refines when OpenSceneGraph would."""
    if node.by_distance:
        error = _ERROR_PIXELS / _FOCAL_PIXELS / detail
    elif node.radius > 0:
        error = _ERROR_PIXELS * 2 * node.radius * np.linalg.norm(place.matrix[:3, 0]) / detail
    else:
        points = np.concatenate([part.positions for part in parts] or [np.zeros((1, 3))])
        error = _ERROR_PIXELS * np.linalg.norm(np.ptp(points, axis=0)) / detail
    return max(float(error), 0.01) if math.isfinite(error) else 0.01

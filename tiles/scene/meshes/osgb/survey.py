"""Walk the levels of detail in a survey's tree of OSGB files."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import cache
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _

from realscene_core.crs import Floats
from realscene_core.errors import DataError, excerpt
from tiles.scene.meshes.model import Look, Part, colour_bytes
from tiles.scene.meshes.osgb import osgconv
from tiles.scene.meshes.osgb.graph import read_graph
from tiles.scene.meshes.osgb.images import Picture, upright
from tiles.scene.meshes.osgb.links import Links
from tiles.scene.meshes.osgb.nodes import MOST_LEVELS, Drawn, Node, State, too_many_levels
from tiles.scene.meshes.osgb.stream import Damaged, OverLimit, Stream, Unreadable
from tiles.scene.meshes.osgb.zeros import has_blank_uvs
from tiles.scene.meshes.references import References, steps_of
from tiles.scene.meshes.textures import Texture
from tiles.scene.meshes.transparency import by_alpha
from tiles.scene.writing.frames import transformed
from tiles.scene.writing.glb import to_linear

# A client refines a tile when its error covers 16 pixels, on a screen 1080 high that spans 60°.
_ERROR_PIXELS, _FOCAL_PIXELS = 16, 935
# Files that name each other twice over would be read without end.
_SPARE_READINGS, _READINGS_PER_FILE = 20_000, 4


class UnreadableFile(DataError):
    pass


class Absence(Flag):
    """Why a link gives no surfaces."""

    NONE = 0
    LOST = auto()
    DRAWN_ELSEWHERE = auto()


@dataclass
class Level:
    """Surfaces, and the files or nodes that replace them once `error` metres can be seen."""

    parts: list[Part]
    error: float = 0.0
    finer: list["Place"] = field(default_factory=list)
    stated: int = 0
    """How many triangles the file has for `parts`, with those that are unusable."""
    absence: Absence = Absence.NONE
    lost_matrices: list[Floats] = field(default_factory=list)
    """The transforms that lost files would have been drawn with."""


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
    folder: str = ""
    """The database path of the node that names the file."""
    above: tuple[Path, ...] = ()
    """The files whose links lead to `file`."""

    def inner(self, item: Node | str) -> "Place":
        folder = self.item.folder if isinstance(self.item, Node) else ""
        return replace(self, item=item, detail=0.0, folder=folder)


def load(path: Path, name: str = "") -> Node:
    data = path.read_bytes()
    try:
        try:
            return read_graph(Stream(data))
        except Damaged:
            raise
        except Unreadable as cause:
            return read_graph(Stream(osgconv.rewritten(data, cause)))
    except (Unreadable, DataError) as error:
        raise _unreadable(name or path.name, error) from error


def _unreadable(name: str, cause: Exception) -> DataError:
    if isinstance(cause, OverLimit):
        message = _("The OSGB file %(name)s cannot be read: %(cause)s. Export it in smaller parts.")
    else:
        message = _(
            "The OSGB file %(name)s cannot be read: %(cause)s. Copy it again, or export it again "
            "as plain OSGB."
        )
    return UnreadableFile(message % {"name": name, "cause": str(cause).rstrip(".。")})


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
        self.reading, self.links = references.reading, Links(references)
        self.read: set[Path] = set()
        self.lost: set[Path] = set()
        """Files that a link led to, and that could not be read."""
        self._drawn: set[tuple[Path, bytes]] = set()
        self._readings = 0
        self._roots = {path.parent if path.is_file() else path for path in references.source.paths}

    def label(self, file: Path) -> str:
        """Blocks may use the same names, so the folder is told unless the name begins with it."""
        is_plain = file.name.startswith(file.parent.name) or file.parent in self._roots
        return file.name if is_plain else f"{file.parent.name}/{file.name}"

    def tops(self, files: Sequence[Path], forgives: bool = False) -> Iterator[Path]:
        """The files that no other leads to. Each is to be expanded before the next is taken.

        One that cannot be read stops the job, unless it `forgives`.
        """
        candidates, faults = likely_tops(files), dict[Path, DataError]()
        moving = set[Path]()

        @cache
        def named_by(file: Path) -> list[Path]:
            self.on_file(0)
            try:
                top = load(file, self.label(file))
            except DataError as error:
                faults[file] = error
                return []
            if _moves_files(top):
                moving.add(file)
            return [each for each in self.links.of(top, file) if each != file]

        linked = {each for file in candidates for each in named_by(file)}
        unlinked = [file for file in candidates if file not in linked]
        crossings = {file: _crossings(file, named_by) if unlinked[1:] else 0 for file in unlinked}
        for file in filter(crossings.get, unlinked):
            linked |= _within_reach(file, named_by) - {file}
        # A lost top would leave a hole, which is better told now than after hours of work.
        for file in unlinked:
            if file in faults and file not in linked:
                if not forgives:
                    raise faults[file]
                self.references.unreadable.append(faults[file].message)
        # A merged top goes before its blocks. Of files that lead in a circle, any will do.
        order = (
            sorted(unlinked, key=lambda file: (-crossings[file], file not in moving)) or candidates
        )
        yield from (file for file in order if file not in self.read and file not in faults)

    def open(self, file: Path) -> Place:
        is_new = file not in self.read
        self.read.add(file)
        self.on_file(len(self.read))
        top = load(file, self.label(file))
        if is_new:
            self.reading.omitted.update(top.omitted)
        return Place(top, file)

    def open_top(self, file: Path, matrix: Floats | None = None) -> Place:
        place = self.open(file)
        place.matrix = place.matrix if matrix is None else matrix
        self._drawn.add(_identity(file, place.matrix))
        return place

    def coarsest(self, file: Path) -> Iterator[Part]:
        waiting = self.levels([self.open(file)])
        while waiting:
            level = waiting.pop()
            yield from level.parts
            waiting += [] if level.parts else self.levels(level.finer)

    def levels(self, places: Sequence[Place], is_final: bool = True) -> list[Level]:
        """What is drawn for these: a level for each that can be refined, and one for the rest.

        Unless `is_final`, a finer step may draw the same files again.
        """
        plain, found = Level([]), list[Level]()
        textures: dict[Picture, Texture | None] = {}
        waiting = list(reversed(places))
        while waiting:
            place = waiting.pop()
            if isinstance(place.item, str):
                if isinstance(followed := self._followed(place, place.item, is_final), Absence):
                    plain.absence |= followed
                    plain.lost_matrices += [place.matrix] if followed is Absence.LOST else []
                    continue
                place = followed
            node = place.item
            assert isinstance(node, Node)
            place = place if place.detail else _entered(place, node)
            if node.positions is not None:
                self._add(plain, node, place, textures)
            drawn = node.drawn(place.detail)
            if any(start > place.detail for _child, start, _end in drawn):
                found.append(self._refinable(node, drawn, place))
            else:
                waiting += (place.inner(child) for child, _start, _end in reversed(drawn))
        return [*found, plain] if plain.stated or plain.absence else found

    def _followed(self, place: Place, name: str, is_final: bool) -> Place | Absence:
        file = self.links.find(place.file, name, place.folder)
        if file is None:
            is_bare = len(steps_of(name)) == 1
            self.references.missing[self.label(place.file.parent / name) if is_bare else name] = (
                None
            )
            return Absence.LOST
        if file in (above := (*place.above, place.file)):
            return Absence.LOST
        if (identity := _identity(file, place.matrix)) in self._drawn:
            return Absence.DRAWN_ELSEWHERE
        self._readings += 1
        if self._readings > _SPARE_READINGS + _READINGS_PER_FILE * len(self.read):
            raise _unreadable(
                self.label(place.file), OverLimit(_("it repeats its own parts too often"))
            )
        try:
            top = self.open(file).item
        except DataError as error:
            self.references.unreadable.append(error.message)
            self.lost.add(file)
            return Absence.LOST
        assert isinstance(top, Node)
        if not any(map(_leads_to_faces, top.walk())):
            message = _("These OSGB files hold no faces (%(count)d): %(names)s. Export them again.")
            self.reading.note(message, self.label(file))
            self.lost.add(file)
            return Absence.LOST
        if is_final:
            self._drawn.add(identity)
        return replace(place, item=top, file=file, above=above)

    def _refinable(self, node: Node, drawn: list[Drawn], place: Place) -> Level:
        """What the node draws now, above the node itself at its next step of detail."""
        if place.depth >= MOST_LEVELS:
            raise _unreadable(self.label(place.file), too_many_levels())
        place = replace(place, depth=place.depth + 1)
        step = min(start for _child, start, _end in drawn if start > place.detail)
        coarse = [place.inner(child) for child, start, _end in drawn if start <= place.detail]
        levels = self.levels(coarse, is_final=False)
        parts = [part for level in levels for part in level.parts]
        finer, stated = [replace(place, detail=step)], sum(level.stated for level in levels)
        return Level(parts, _error(node, step, parts, place), finer, stated)

    def _add(
        self, level: Level, node: Node, place: Place, textures: dict[Picture, Texture | None]
    ) -> None:
        try:
            part = self._part(node, place, textures)
        except DataError as error:
            if not place.above:
                raise
            self.references.unreadable.append(error.message)
            level.absence |= Absence.LOST
            return
        level.stated += len(part.triangles)
        if len((kept := self.references.cleaned(part, place.file)).triangles):
            level.parts.append(kept)
        elif len(part.triangles):
            level.absence |= Absence.LOST

    def _part(self, node: Node, place: Place, textures: dict[Picture, Texture | None]) -> Part:
        picture = place.state.picture
        try:
            if picture and picture not in textures:
                textures[picture] = self._texture(picture, place.file)
            part = _part(node, place, textures[picture] if picture else None)
            part.look = by_alpha(part.look, self.reading)
        except (Unreadable, ValueError) as error:
            raise _unreadable(self.label(place.file), error) from error
        except DataError as error:
            if picture and picture.data is not None:
                cause = Unreadable(_("its picture %s cannot be decoded") % excerpt(picture.name))
                raise _unreadable(self.label(place.file), cause) from error
            raise DataError(f"{self.label(place.file)}: {error.message}") from error
        if part.uvs is not None and node.uvs is not None and has_blank_uvs(node.uvs):
            message = _(
                "Many texture coordinates in a row are zero in these OSGB files (%(count)d): "
                "%(names)s. If their textures look smeared, copy them again."
            )
            self.reading.note(message, self.label(place.file))
        if place.state.blends and part.colours is not None and part.colours[:, 3].min() < 255:
            part.look = replace(part.look, alpha_mode="BLEND")
        return part

    def _texture(self, picture: Picture, file: Path) -> Texture | None:
        if picture.data is not None:
            return picture.texture(self.reading) if picture.data else None
        path = self.references.find(file, picture.name)
        return upright(Texture(path.name, path, self.reading)) if path else None


def _identity(file: Path, matrix: Floats) -> tuple[Path, bytes]:
    """One file may stand in several places, but only once in each."""
    return file, (matrix + 0.0).tobytes()


def _leads_to_faces(node: Node) -> bool:
    return any(map(len, node.triangles)) or any(isinstance(each, str) for each in node.children)


def _moves_files(top: Node) -> bool:
    """Such a top goes early: a file that it has lost may lead to others, which must move too."""
    nodes = list(top.walk())
    has_links = any(isinstance(child, str) for node in nodes for child in node.children)
    return has_links and any(node.matrix is not None for node in nodes)


def _crossings(top: Path, named_by: Callable[[Path], list[Path]]) -> int:
    """How many other folders one way down from a top enters. A block stays in its own."""
    way = [top]
    while len(way) <= MOST_LEVELS and (finer := [f for f in named_by(way[-1]) if f not in way]):
        way.append(next((file for file in finer if file.parent != way[-1].parent), finer[0]))
    return len({file.parent for file in way}) - 1


def _within_reach(top: Path, named_by: Callable[[Path], list[Path]]) -> set[Path]:
    """The files of a merged top's folder that it leads to, and those that they name."""
    waiting, reached = [top], set[Path]()
    while waiting:
        new = set(named_by(waiting.pop())) - reached
        reached |= new
        waiting += (file for file in new if file.parent == top.parent)
    return reached


def _entered(place: Place, node: Node) -> Place:
    """With the node's own matrix and state."""
    outer = np.eye(4) if node.is_absolute else place.matrix
    with np.errstate(invalid="ignore", over="ignore"):
        matrix = outer if node.matrix is None else outer @ node.matrix
    state = node.state.within(place.state) if node.state else place.state
    return replace(place, matrix=matrix, state=state)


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
    state, colour = place.state, np.nan_to_num(colour).clip(0, 1)
    alpha = float(colour[3]) if state.blends and len(colour) > 3 else 1.0
    if texture and node.uvs is not None and len(node.uvs) >= len(positions):
        uvs = node.uvs[: len(positions), :2]
        if state.uv_matrix is not None:
            with np.errstate(invalid="ignore", over="ignore"):
                uvs = uvs @ state.uv_matrix[:2, :2].T + state.uv_matrix[:2, 3]
        part.uvs, part.colours = uvs * (1, -1) + (0, 1), None
        part.look = Look((1.0, 1.0, 1.0, alpha), texture, state.wrap)
    else:
        part.look = Look((*to_linear(colour[:3]).tolist(), alpha))
    return part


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

"""The nodes of an OSGB scene graph, and how much work it is to draw them."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core.crs import Floats
from tiles.scene.meshes.osgb.images import Picture
from tiles.scene.meshes.osgb.stream import OverLimit
from tiles.scene.writing.glb import CLAMP, MIRRORED, REPEAT

MOST_LEVELS = 64

# Nodes and arrays can be shared, so a few bytes can stand for any amount of work. Weights count
# that work in triangles.
_NODE_WEIGHT, _VERTICES_PER_WEIGHT = 100, 20


@dataclass
class State:
    """How surfaces look. What it leaves unset comes from the nodes above."""

    colour: tuple[float, ...] | None = None
    picture: Picture | None = None
    repeats: bool = False
    """From left to right."""
    repeats_upwards: bool = False
    mirrors: tuple[bool, ...] = (False, False)
    blends: bool | None = None
    """Whether the alpha of colours counts."""
    uv_matrix: Floats | None = None

    @property
    def wrap(self) -> tuple[int, int]:
        across, upwards = (
            MIRRORED if mirrors else REPEAT if repeats else CLAMP
            for repeats, mirrors in zip(
                (self.repeats, self.repeats_upwards), self.mirrors, strict=True
            )
        )
        return across, upwards

    def within(self, outer: "State") -> "State":
        return replace(
            self if self.picture else outer,
            colour=self.colour or outer.colour,
            blends=outer.blends if self.blends is None else self.blends,
            uv_matrix=outer.uv_matrix if self.uv_matrix is None else self.uv_matrix,
        )


@dataclass(eq=False)
class Node:
    state: State | None = None
    matrix: Floats | None = None
    children: list["Node | str"] = field(default_factory=list)
    """A text is the name of a file."""
    ranges: list[tuple[float, float]] = field(default_factory=list)
    """For levels of detail: between which sizes on screen, or distances, each child is drawn."""
    radius: float = 0.0
    by_distance: bool = False
    positions: NDArray[Any] | None = None
    triangles: list[NDArray[np.intp]] = field(default_factory=list)
    uvs: NDArray[Any] | None = None
    colours: NDArray[Any] | None = None
    weight: int = _NODE_WEIGHT
    """Of all that is below it, counted as often as it is drawn."""
    folder: str = ""
    """The database path: where its maker kept the files that it names."""
    is_hidden: bool = False
    omitted: Counter[str] | None = None
    """For the top of a file: what the file holds besides visible faces."""
    is_absolute: bool = False
    """Its matrix replaces those of the nodes above."""

    def walk(self) -> Iterator["Node"]:
        """Itself and the nodes below it in its file, each once."""
        waiting, seen = [self], {self}
        while waiting:
            yield (node := waiting.pop())
            for child in reversed(node.children):
                if isinstance(child, Node) and child not in seen:
                    seen.add(child)
                    waiting.append(child)

    def drawn(self, detail: float) -> list["Drawn"]:
        """The children that are drawn at this detail or at a greater one."""
        ranges = self.ranges or [(0.0, math.inf)] * len(self.children)
        if self.ranges and self.by_distance:
            ranges = [(1 / max(far, 1e-9), 1 / max(near, 1e-9)) for near, far in ranges]
        least = min((start for start, _end in ranges), default=0)
        return [
            (child, 0 if start == least else start, end)
            for child, (start, end) in zip(self.children, ranges, strict=False)
            # Some tools let one range run a little into the next.
            if end > start and end > detail * 1.01
        ]


Drawn = tuple[Node | str, float, float]
"""A child, and the details between which it is drawn: pixels, or the inverse of distance."""


def too_many_levels() -> OverLimit:
    return OverLimit(_("it has more than %d levels of detail") % MOST_LEVELS)


def weight_of(node: Node) -> int:
    steps = {0.0, *(start for _child, start, _end in node.drawn(0) if start > 0)}
    if len(steps) > MOST_LEVELS:
        raise too_many_levels()
    children = (child for step in steps for child, start, _end in node.drawn(step) if start <= step)
    vertices = 0 if node.positions is None else len(node.positions)
    own = _NODE_WEIGHT + vertices // _VERTICES_PER_WEIGHT + sum(map(len, node.triangles))
    below = sum(_NODE_WEIGHT if isinstance(child, str) else child.weight for child in children)
    return own + len(node.triangles) + len(node.children) * len(steps) + below

"""Turn a survey's levels into tiles, and close the gaps that lost files would leave."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _

from tiles.scene.meshes.model import Part
from tiles.scene.meshes.osgb.survey import Absence, Level, Survey
from tiles.scene.meshes.pyramid import Contents
from tiles.scene.meshes.reading import naming
from tiles.scene.meshes.remainder import uncovered
from tiles.scene.writing.tileset import Tile

Placer = Callable[[Iterable[Part]], Iterator[Part]]

# A coarse level's outline strays from the fine one's by up to this share of its size.
_OUTLINE_SLACK = 0.05
# A level's error is 16 pixels when it is refined, and its surface strays by a few.
_HEIGHT_SLACK = 0.25


@dataclass
class _Branch:
    tiles: list[Tile] = field(default_factory=list)
    absence: Absence = Absence.NONE


@dataclass
class _Gap:
    """A tile that lacks some or all of what should replace it."""

    tile: Tile
    stated: int
    kept: int
    top: Path


def survey_tiles(
    survey: Survey, files: Sequence[Path], placer: Callable[[Path], Placer], contents: Contents
) -> list[Tile]:
    """The coarsest tiles, with all others below them."""
    tree = _Tree(survey, contents)
    for file in survey.tops(files):
        tree.add(file, placer(file))
    roots = tree.mended()
    message = _(
        "No other file leads to these OSGB files, so they are left out (%(count)d): %(names)s. "
        "Add the missing files that name them, or remove them."
    )
    for file in files:
        if file not in survey.read:
            survey.reading.note(message, file.name)
    return roots


class _Tree:
    def __init__(self, survey: Survey, contents: Contents) -> None:
        self.survey, self.contents, self.reading = survey, contents, survey.reading
        self.roots: dict[Tile, Path] = {}
        self.gaps: list[_Gap] = []

    def add(self, top: Path, placed: Placer) -> None:
        for root in self._branch(
            self.survey.levels([self.survey.open_top(top)]), placed, top
        ).tiles:
            tiles = list(root.walk())
            if any(tile.content for tile in tiles if not tile.children):
                self.roots[root] = top
                continue
            # A merged top has led past this one to its finer levels.
            self.gaps = [gap for gap in self.gaps if gap.tile not in tiles]
            for tile in filter(lambda tile: tile.content, tiles):
                (self.contents.folder / tile.content).unlink()

    def _branch(self, levels: list[Level], placed: Placer, top: Path) -> _Branch:
        branch = _Branch()
        for level in levels:
            below = self._branch(self.survey.levels(level.finer), placed, top)
            branch.absence |= level.absence
            kept = sum(len(part.triangles) for part in level.parts)
            if not (parts := list(placed(level.parts))):
                branch.tiles += below.tiles
                branch.absence |= below.absence
                self._count(0 if level.finer else level.stated, 0)
                continue
            tile = replace(self.contents.add_parts(parts), error=level.error, children=below.tiles)
            branch.tiles.append(tile)
            if Absence.LOST in below.absence:
                self.gaps.append(_Gap(tile, level.stated, kept, top))
            elif below.absence and not below.tiles:
                # It must give way to nothing, or it would hide what another tile leads to.
                tile.children = [Tile(tile.low, tile.high)]
            elif not below.tiles:
                tile.error = 0
                self._count(level.stated, kept)
        return branch

    def _count(self, stated: int, kept: int) -> None:
        self.reading.tally.read += stated
        self.reading.tally.drop(_("not numbers"), stated - kept)

    def mended(self) -> list[Tile]:
        self._adopt_orphans()
        stand_ins = [gap.top.name for gap in self.gaps if self._fill(gap)]
        if stand_ins:
            message = _(
                "The coarser level stays in the places whose finer files are lost (%(places)d). "
                "They lie below these files (%(count)d): %(names)s."
            )
            self.reading.remarks.append(
                naming(message, dict.fromkeys(stand_ins), places=len(stand_ins))
            )
        return list(self.roots)

    def _adopt_orphans(self) -> None:
        """What a lost file led to looks like a top, and would be drawn inside the coarser level."""
        roots = list(self.roots)
        if not (self.gaps and roots[1:]):
            return
        low, high = np.array([(root.low[:2], root.high[:2]) for root in roots]).transpose(1, 0, 2)
        errors, adopters = np.array([root.error for root in roots]), dict[Path, set[Path]]()
        for gap in sorted(self.gaps, key=lambda gap: np.prod((gap.tile.high - gap.tile.low)[:2])):
            tile = gap.tile
            slack = (tile.high - tile.low)[:2] * _OUTLINE_SLACK
            within = ((low >= tile.low[:2] - slack) & (high <= tile.high[:2] + slack)).all(axis=1)
            for root in (roots[row] for row in np.flatnonzero(within & (errors <= tile.error))):
                if root in self.roots and self.roots[root] not in _line_of(gap.top, adopters):
                    adopters.setdefault(self.roots.pop(root), set()).add(gap.top)
                    tile.children.append(root)

    def _fill(self, gap: _Gap) -> bool:
        """Keep a tile's surface where no child has any. False if there is no such place."""
        tile = gap.tile
        if not tile.children:
            tile.error = 0
            self._count(gap.stated, gap.kept)
            return True
        parts = list(self.contents.parts(tile))
        for child in tile.children:
            parts = uncovered(parts, list(self.contents.parts(child)), tile.error * _HEIGHT_SLACK)
        if parts:
            self.reading.tally.read += sum(len(part.triangles) for part in parts)
            tile.children.append(self.contents.add_parts(parts))
        return bool(parts)


def _line_of(top: Path, adopters: dict[Path, set[Path]]) -> set[Path]:
    """A top file, and all those that it has come to lie below."""
    return {top}.union(*(_line_of(each, adopters) for each in adopters.get(top, ())))

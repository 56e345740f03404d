"""Turn a survey's levels into tiles, and close the gaps that lost files would leave."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _

from realscene_core.crs import Floats
from tiles.scene.meshes.model import Part
from tiles.scene.meshes.osgb import orphans
from tiles.scene.meshes.osgb.survey import Absence, Level, Survey
from tiles.scene.meshes.pyramid import Contents
from tiles.scene.meshes.reading import naming
from tiles.scene.meshes.remainder import uncovered
from tiles.scene.writing.tileset import Tile

Placer = Callable[[Iterable[Part]], Iterator[Part]]

# A level's error is 16 pixels when it is refined, and its surface strays by a few.
_HEIGHT_SLACK = 0.25


@dataclass
class _Branch:
    tiles: list[Tile] = field(default_factory=list)
    absence: Absence = Absence.NONE
    lost_matrices: list[Floats] = field(default_factory=list)


@dataclass
class _Gap:
    """A tile that lacks some or all of what should replace it."""

    tile: Tile
    stated: int
    kept: int
    top: Path
    matrices: list[Floats]
    """The transforms above its lost files, where there are any."""


def survey_tiles(
    survey: Survey, files: Sequence[Path], placer: Callable[[Path], Placer], contents: Contents
) -> list[Tile]:
    """The coarsest tiles, with all others below them."""
    tree = _Tree(survey, contents)
    tops = []
    for file in survey.tops(files):
        tree.add(file, placer(file))
        tops.append(file)
    orphans.note_missing_tops(tops, files, survey.reading)
    for file in survey.tops(orphans.below_lost_tops(files, survey), forgives=True):
        tree.add(file, placer(file))
    roots = tree.mended()
    message = _(
        "No other file leads to these OSGB files, so they are left out (%(count)d): %(names)s. "
        "Add the missing files that name them, or remove them."
    )
    for file in files:
        if file not in survey.read:
            survey.reading.note(message, survey.label(file))
    return roots


class _Tree:
    def __init__(self, survey: Survey, contents: Contents) -> None:
        self.survey, self.contents, self.reading = survey, contents, survey.reading
        self.roots: dict[Tile, Path] = {}
        self.gaps: list[_Gap] = []

    def add(self, top: Path, placed: Placer) -> None:
        place = self.survey.open_top(top, self._inherited_matrix(top, placed))
        for root in self._branch(self.survey.levels([place]), placed, top).tiles:
            tiles = list(root.walk())
            if any(tile.content for tile in tiles if not tile.children):
                self.roots[root] = top
                continue
            # A merged top has led past this one to its finer levels.
            self.gaps = [gap for gap in self.gaps if gap.tile not in tiles]
            for tile in filter(lambda tile: tile.content, tiles):
                (self.contents.folder / tile.content).unlink()

    def _inherited_matrix(self, top: Path, placed: Placer) -> Floats | None:
        """The transform above a lost file, if it brings this top into that file's gap."""
        gaps = (gap for gap in self.gaps if gap.matrices and not orphans.are_peers(gap.top, top))
        offers = [(gap.tile, matrix) for gap in gaps for matrix in gap.matrices]
        outline = orphans.outline_of(top, self.survey) if offers else []
        for tile, matrix in offers if outline else ():
            points = [part.positions for part in placed(orphans.moved(outline, matrix))]
            every = np.concatenate(points or [np.full((1, 3), np.nan)])
            if orphans.lies_within(every.min(axis=0), every.max(axis=0), tile):
                message = _(
                    "These OSGB files seem to belong below a lost file, so they are moved by the "
                    "transform above it (%(count)d): %(names)s. To be sure of their place, add "
                    "the lost file."
                )
                self.reading.note(message, self.survey.label(top))
                return matrix
        return None

    def _branch(self, levels: list[Level], placed: Placer, top: Path) -> _Branch:
        branch = _Branch()
        for level in levels:
            below = self._branch(self.survey.levels(level.finer), placed, top)
            branch.absence |= level.absence
            branch.lost_matrices += level.lost_matrices
            kept = sum(len(part.triangles) for part in level.parts)
            if not (parts := list(placed(level.parts))):
                branch.tiles += below.tiles
                branch.absence |= below.absence
                branch.lost_matrices += below.lost_matrices
                self._count(0 if level.finer else level.stated, 0)
                continue
            tile = replace(self.contents.add_parts(parts), error=level.error, children=below.tiles)
            branch.tiles.append(tile)
            if Absence.LOST in below.absence:
                moves = [each for each in below.lost_matrices if (each != np.eye(4)).any()]
                self.gaps.append(_Gap(tile, level.stated, kept, top, moves))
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
        stand_ins = [self.survey.label(gap.top) for gap in self.gaps if self._fill(gap)]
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
            within = orphans.lies_within(low, high, tile)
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

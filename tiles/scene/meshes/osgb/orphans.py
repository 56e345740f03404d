"""Find what the lost files of a survey led to, and where they put it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from catalog.survey import names
from realscene_core.crs import Floats
from tiles.scene.meshes.model import Part
from tiles.scene.meshes.osgb.survey import Survey
from tiles.scene.meshes.reading import Reading
from tiles.scene.meshes.references import References
from tiles.scene.writing.frames import transformed
from tiles.scene.writing.tileset import Tile

# A coarse level's outline strays from the fine one's by up to this share of its size.
_OUTLINE_SLACK = 0.05


def lies_within(low: Floats, high: Floats, tile: Tile) -> NDArray[np.bool_]:
    """Of one box or many, seen from above."""
    slack = (tile.high - tile.low)[:2] * _OUTLINE_SLACK
    inside = (low[..., :2] >= tile.low[:2] - slack) & (high[..., :2] <= tile.high[:2] + slack)
    return np.asarray(inside.all(axis=-1))


def are_peers(first: Path, second: Path) -> bool:
    """Blocks that are numbered alike lie side by side, though each may have its own transform."""
    patterns = {names.pattern(top.parent.name) for top in (first, second)}
    return first.parent != second.parent and len(patterns) == 1


def outline_of(top: Path, survey: Survey) -> list[Part]:
    """A file's coarsest surfaces, read aside so that nothing is counted twice."""
    aside = References(survey.references.source, Reading(is_preview=True))
    return list(Survey(aside, lambda _count: None).coarsest(top))


def moved(parts: Iterable[Part], matrix: Floats) -> list[Part]:
    return [replace(part, positions=transformed(part.positions, matrix)) for part in parts]


def below_lost_tops(files: Sequence[Path], survey: Survey) -> list[Path]:
    """The files that are still unread in blocks whose top file is unreadable."""
    blocks = {file.parent for file in survey.lost if file.stem == file.parent.name}
    return [file for file in files if file.parent in blocks and file not in survey.read]


def note_missing_tops(tops: Sequence[Path], files: Sequence[Path], reading: Reading) -> None:
    """Where blocks have a file of their own name, one with several finer tops has lost it."""
    whole = {file.parent for file in files if file.stem == file.parent.name}
    loose = Counter(top.parent for top in tops if top.stem.startswith(f"{top.parent.name}_"))
    message = _(
        "These blocks have no top file, so they are put together from their finer files "
        "(%(count)d): %(names)s. A part may be missing. Copy them again."
    )
    for block, count in loose.items():
        if whole and count > 1 and block not in whole:
            reading.note(message, block.name)

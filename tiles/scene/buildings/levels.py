"""What the Z of footprints stands for. Many files put the roof there, and not the ground."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import shapely
from django.utils.translation import gettext as _

from tiles.scene.buildings.heights import number
from tiles.scene.buildings.spool import Building, Spool

_SAMPLED = 400
_CLOSE = 0.06
# So many buildings do not agree by chance.
_TELLING = 5
_BASE_COLUMN = re.compile(r"底|地面|地坪|室外|base|ground|bottom|foot|z_?min|min_?[zh]|dmgc", re.I)


class Level(NamedTuple):
    is_roof: bool = False
    column: str = ""
    """Of the base below that roof. Without one, Z is the mere height."""


GROUND, HEIGHT = Level(), Level(True)


def by_class(spool: Spool) -> tuple[dict[str, Level], list[str]]:
    """For the classes whose Z is not the ground, and the warnings.

    Most of a class decides, since one building's ground may lie as high as it is tall.
    """
    entries = spool.entries[np.argsort(spool.entries["class"], kind="stable")]
    sizes = np.bincount(entries["class"], minlength=len(spool.classes))
    votes: dict[str, tuple[Counter[Level], int]] = {}
    for code, own in zip(spool.classes, np.split(entries, sizes.cumsum()), strict=False):
        own = own[own["has_height"]]
        votes[code] = _votes(spool.read(own[:: len(own) // _SAMPLED + 1]))
    overall = sum((each for each, _count in votes.values()), Counter[Level]())
    total = sum(count for _each, count in votes.values())
    levels, counts, is_mixed = {}, Counter[Level](), False
    unbased = np.bincount(entries["class"][entries["lacks_base"]], minlength=len(sizes)).tolist()
    for (code, (own_votes, count)), size in zip(votes.items(), unbased, strict=True):
        if not size:
            continue
        level = _winner(own_votes, count)
        # A class of one or two says less than all the others do.
        if count < 3 and total >= count + _TELLING and _winner(overall, total) != level:
            level = GROUND
        if level != GROUND:
            levels[code] = level
            counts[level] += size
        is_mixed |= level == GROUND and own_votes[HEIGHT] * 5 > count
    return levels, [*map(_warning, counts.items()), *([_mixed()] if is_mixed else [])]


def _votes(buildings: Iterable[Building]) -> tuple[Counter[Level], int]:
    """How many fit each reading, of how many that have a Z and a height."""
    votes, count = Counter[Level](), 0
    for building in buildings:
        for wkb, height, _base in building.footprints[:1]:
            z = shapely.get_coordinates(shapely.from_wkb(wkb), include_z=True)[:, 2].mean()
            if height is None or not abs(z) > 0:
                continue
            count += 1
            if abs(z - height) < _CLOSE:
                votes[HEIGHT] += 1
                continue
            for column, value in building.attributes.items():
                # A height that comes from the floors is only near the truth.
                within = max(height / 4, _CLOSE) if _BASE_COLUMN.search(column) else _CLOSE
                if (foot := number(value)) is not None and abs(z - height - foot) < within:
                    votes[Level(True, column)] += 1
    return votes, count


def _winner(votes: Counter[Level], count: int) -> Level:
    for level, agreeing in votes.most_common():
        is_credible = level == HEIGHT or agreeing >= _TELLING or _BASE_COLUMN.search(level.column)
        if agreeing * 2 > count and is_credible:
            return level
    return GROUND


def _warning(found: tuple[Level, int]) -> str:
    level, count = found
    if level == HEIGHT:
        message = _(
            "The Z of %(count)d footprints only repeats their height, and is not used as their "
            "base. --option base_field=@z stands them on Z; base_field=COLUMN or ground=DEM gives "
            "another base."
        )
    else:
        message = _(
            "The Z of %(count)d footprints is the level of their roofs, so they stand on "
            "%(column)s. --option base_field=@z stands them on Z, and base_field=- on neither."
        )
    return message % {"count": count, "column": level.column}


def _mixed() -> str:
    return _(
        "Footprints stand on their Z, though for some it equals their height. If those float, "
        "give --option base_field=-."
    )

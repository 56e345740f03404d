"""Decide which colours a material means, where files state them in doubtful ways."""

from collections.abc import Sequence

import numpy as np
from django.utils.translation import gettext as _

from realscene_core.crs import Floats
from tiles.scene.meshes.reading import ANY_MAP, Reading

BRIGHTEST_FRACTION = 8
"""Renderers let highlights run somewhat past 1."""
ROUNDED_ONE = 1.01
_NEUTRAL_WITHIN = 0.02


def shows_light_map(
    colour: Sequence[float], name: str, reading: Reading, is_off: bool = False
) -> bool:
    """Whether an ambient or glowing map gives the colours of a material that has no other map.

    Photographs are given so to keep light off them, but so are the lit windows of a red wall.
    """
    if reading.colour_maps:
        return reading.colour_maps == ANY_MAP
    if not colour or max(colour) < _NEUTRAL_WITHIN:
        return True
    if is_off or max(colour) - min(colour) > _NEUTRAL_WITHIN:
        message = _(
            "These materials are drawn in their own colour, without their ambient or glowing map "
            "(%(count)d): %(names)s. To draw the map, use --option colour_maps=any."
        )
        reading.note(message, name)
        return False
    if min(colour) < 1 - _NEUTRAL_WITHIN:
        message = _(
            "These materials are drawn with their ambient or glowing map instead of their own grey "
            "(%(count)d): %(names)s. To draw the grey, use --option colour_maps=diffuse."
        )
        reading.note(message, name)
    return True


def fractions_of(colour: Sequence[float], name: str, reading: Reading) -> Floats:
    """Colours run to 1, but some programs write bytes."""
    white = 1.0
    if max(colour) > ROUNDED_ONE:
        white = reading.colour_white or (255 if max(colour) > BRIGHTEST_FRACTION else 1)
        note_white(white, name, reading)
    return np.clip(np.divide(colour, white), 0, 1)


def note_white(white: float, name: str, reading: Reading) -> None:
    if not reading.colour_white:
        message = _(
            "The range of the colours in these materials or models is unclear, so %(white)g is "
            "taken as white (%(count)d): %(names)s. If they look wrong, give the value of white "
            "with --option colour_white=NUMBER."
        )
        reading.note(message, name, white=white)

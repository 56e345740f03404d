"""Decide how a surface's alpha is drawn: not at all, as cut-outs, or blended like glass."""

from dataclasses import replace

from django.utils.translation import gettext as _

from tiles.scene.meshes.model import Look
from tiles.scene.meshes.reading import OPAQUE, STATED, Reading
from tiles.scene.meshes.textures import Texture

_CLEAR_BELOW, _SOLID_FROM = 16, 240
# The soft edges of leaves and railings are less than this share of what shows.
_MOST_SOFT_EDGES = 0.3


def by_alpha(look: Look, reading: Reading) -> Look:
    """With an alpha mode, for the formats that state none."""
    mode = "OPAQUE"
    if look.texture and reading.transparency != OPAQUE and not reading.is_preview:
        mode = _mode_of(look.texture, reading)
        if mode == "OPAQUE" and look.texture.alpha_counts[:_SOLID_FROM].any():
            look = replace(look, texture=look.texture.opaque)
    return replace(look, alpha_mode="BLEND" if look.colour[3] < 1 else mode)


def _mode_of(texture: Texture, reading: Reading) -> str:
    counts = texture.alpha_counts
    if not counts[:_SOLID_FROM].any():
        return "OPAQUE"
    shown, soft = counts[_CLEAR_BELOW:].sum(), counts[_CLEAR_BELOW:_SOLID_FROM].sum()
    is_blended = soft > shown * _MOST_SOFT_EDGES
    is_spare = not shown or (is_blended and texture.header.denies_alpha)
    if is_spare and reading.transparency != STATED:
        message = _(
            "The alpha of these textures looks unused and would hide them, so they are drawn "
            "opaque (%(count)d): %(names)s. To apply it, use --option transparency=stated."
        )
        reading.note(message, texture.alpha_name)
        return "OPAQUE"
    is_faint = not shown and counts[1:].any()
    return "BLEND" if is_blended or is_faint else "MASK"


def note_glass(name: str, reading: Reading) -> None:
    message = _(
        "These materials let light through, so they are drawn partly clear (%(count)d): "
        "%(names)s. To draw them solid, use --option transparency=opaque."
    )
    reading.note(message, name)


def enforced(look: Look, reading: Reading) -> Look:
    """With the user's choice, which holds for every format."""
    if reading.transparency != OPAQUE:
        return look
    texture = look.texture and look.texture.opaque
    return replace(look, colour=(*look.colour[:3], 1.0), texture=texture, alpha_mode="OPAQUE")

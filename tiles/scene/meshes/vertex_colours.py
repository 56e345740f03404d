"""Colour the faces of an OBJ file by the numbers that follow its vertices' coordinates."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from django.utils.translation import gettext as _

from realscene_core.crs import Floats
from tiles.scene.meshes.colouring import BRIGHTEST_FRACTION, ROUNDED_ONE, note_white
from tiles.scene.meshes.model import Part, colour_bytes
from tiles.scene.meshes.reading import OPAQUE, STATED, Reading


class VertexColours:
    """Values are rows of red, green, blue and alpha, with NaN for what a vertex lacks."""

    def __init__(self, name: str, reading: Reading) -> None:
        self.name, self.reading = name, reading
        self._votes = Counter({1: 0, 255: 0, 65535: 0})
        self._brightest, self._has_fractions = 0.0, False

    def weigh(self, values: Floats) -> None:
        """Most vertices decide the range, so that a few bright ones cannot darken all the rest."""
        if np.isnan(values[:, 2]).all():
            return
        tops = np.maximum(np.maximum(values[:, 0], values[:, 1]), values[:, 2])
        tops = tops[np.isfinite(tops) & (tops > 0)]
        is_whole = tops == np.rint(tops)
        is_fraction = (tops <= 1) | (~is_whole & (tops <= BRIGHTEST_FRACTION))
        fractions, deep = int(is_fraction.sum()), int((tops > 256).sum())
        self._votes.update({1: fractions, 255: len(tops) - fractions - deep, 65535: deep})
        self._brightest = max(self._brightest, tops.max(initial=0))
        self._has_fractions |= bool((tops < 1).any())

    def split(self, part: Part, values: Floats, has_own_colour: bool) -> Iterator[Part]:
        """The faces that have a colour at every corner. The others stay in `part`."""
        is_coloured = np.asarray(np.isfinite(values[:, :3]).all(axis=1))[part.triangles].all(axis=1)
        if not is_coloured.any():
            return
        triangles, white = part.triangles[is_coloured], self._white()
        colours = colour_bytes(values[:, :3] / white)
        if has_own_colour and not self.reading.colour_white and colours[triangles].min() == 255:
            message = _(
                "Vertex colours that are all white look unused, so the material's colour is drawn "
                "in these models (%(count)d): %(names)s. To draw them white, use "
                "--option colour_white=%(white)g."
            )
            self.reading.note(message, self.name, white=white)
            return
        look = replace(part.look, colour=(1.0, 1.0, 1.0, part.look.colour[3]), lit=False)
        alpha = values[:, 3] / (white if (values[:, 3] > ROUNDED_ONE).any() else 1)
        alpha[~np.isfinite(alpha)] = 1
        if alpha[triangles].min() < 1 / ROUNDED_ONE and self._applies_alpha():
            colours[:, 3], look = (
                colour_bytes(alpha[:, None])[:, 0],
                replace(look, alpha_mode="BLEND"),
            )
        part.triangles = part.triangles[~is_coloured]
        yield Part(part.positions, triangles, look, colours=colours)

    def _white(self) -> float:
        white = self._votes.most_common(1)[0][0]
        if self._brightest > white * ROUNDED_ONE or (white > 1 and self._has_fractions):
            note_white(white, self.name, self.reading)
        return self.reading.colour_white or white

    def _applies_alpha(self) -> bool:
        """Scanners put a weight or a confidence there too."""
        if self.reading.transparency not in (STATED, OPAQUE):
            message = _(
                "The vertices of these models have a seventh number, which is not used "
                "(%(count)d): %(names)s. If it is their opacity, use --option transparency=stated."
            )
            self.reading.note(message, self.name)
        return self.reading.transparency == STATED

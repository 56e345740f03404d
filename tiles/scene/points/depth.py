"""Bring the colours of a cloud to 8 bits. LAS asks for 16, but many programs write 8."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core import text

# True 16-bit colours are hardly ever below 256 without being black.
_MOST_NEARLY_BLACK = 0.05
_TWELVE_BITS = 4095


class Depth:
    """That of one file, by most of the points so far, so that a few cannot darken all the rest."""

    def __init__(self, stated: int | None = None) -> None:
        self.stated = stated
        self.brightest = self._narrow = self._wide = 0

    @property
    def bits(self) -> int:
        return self.stated or (8 if self._narrow > self._wide else 16)

    @property
    def is_doubtful(self) -> bool:
        if self.stated or not self.brightest:
            return False
        if self.bits == 8:
            return self.brightest > 255
        return self.brightest <= _TWELVE_BITS or self._narrow > self._wide * _MOST_NEARLY_BLACK

    def to_bytes(self, bands: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        tops = np.maximum(np.maximum(bands[0], bands[1]), bands[2])
        wide = int(np.count_nonzero(tops > 255))
        self._wide += wide
        self._narrow += int(np.count_nonzero(tops)) - wide
        self.brightest = max(self.brightest, int(tops.max()))
        return [np.minimum(band >> self.bits - 8, 255) for band in bands]


def colour_warnings(depths: dict[str, Depth]) -> list[str]:
    """What was guessed about the colours of files, which are given by name."""
    found = []
    for bits in (8, 16):
        if names := [name for name, d in depths.items() if d.is_doubtful and d.bits == bits]:
            message = _(
                "The depth of the colours in %(names)s is unclear, and they are read as %(bits)d "
                "bits. If they look too dark or too light, use --option colour_bits=8, 12 or 16."
            )
            found.append(message % {"names": text.some(names), "bits": bits})
    blank = [name for name, depth in depths.items() if not depth.brightest]
    if 0 < len(blank) < len(depths):
        message = _(
            "Unlike the other files, %s holds no colours, so its points are coloured by class or "
            "height. To colour all alike, use --option colour_by=height."
        )
        found.append(message % text.some(blank))
    return found

"""Curves from a band's values to 8 bits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from realscene_core.once import cached_property

Bytes = NDArray[np.uint8]

_STEPS = 4096
_MEDIAN_GREY = 0.42
_DEVIATIONS = 3


@dataclass(frozen=True)
class Curve:
    """`low` becomes 0 and `high` 255. Between them it is a power, or the normal distribution."""

    low: float
    high: float
    power: float = 1
    is_gaussian: bool = False

    def apply(self, values: NDArray[Any]) -> Bytes:
        if values.dtype == np.uint8 and self == UNCHANGED:
            return values
        if values.dtype in (np.uint8, np.uint16):
            return self._table.take(values)
        return self._levels_of(values)

    @cached_property
    def _table(self) -> Bytes:
        return self._levels_of(np.arange(65536))

    def _levels_of(self, values: NDArray[Any]) -> Bytes:
        # fmin and fmax also turn NaN into a number.
        clipped = np.fmin(np.fmax(values, self.low, dtype=float), self.high)
        steps = (clipped - self.low) * (_STEPS / (self.high - self.low)) + 0.5
        return self._shape.take(steps.astype(np.intp), mode="clip")

    @cached_property
    def _shape(self) -> Bytes:
        shares = np.linspace(0, 1, _STEPS + 1) ** self.power
        if self.is_gaussian:
            scores = (2 * shares - 1) * _DEVIATIONS
            shares = np.array([(1 + math.erf(score / math.sqrt(2))) / 2 for score in scores])
        return (shares * 255 + 0.5).astype(np.uint8)


UNCHANGED = Curve(0, 255)


def balanced(low: float, median: float, high: float) -> Curve:
    """Lifts the shadows where a few bright clouds would leave the ground dark."""
    share = min(max((median - low) / (high - low), 0.01), _MEDIAN_GREY)
    return Curve(low, high, max(math.log(_MEDIAN_GREY) / math.log(share), 0.4))


def gaussian(mean: float, deviation: float) -> Curve:
    """Each value's place in the normal distribution that fits the band."""
    reach = _DEVIATIONS * max(deviation, abs(mean) * 1e-9) or 1
    return Curve(mean - reach, mean + reach, is_gaussian=True)

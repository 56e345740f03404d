"""A look at some of a raster's pixels, and what they tell that its header does not."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetReader
from rasterio.windows import Window

from realscene_core.once import cached_property
from tiles.raster import masks, nodata
from tiles.raster.masks import Marks
from tiles.raster.scenes import Scene
from tiles.raster.stretch import Bytes

_PATCHES_ACROSS = 3
_MOST_VALUES = 1 << 20
_LONGEST_SIDE = 128
_OPAQUE = (1, 255, 1023, 4095, 16383, 32767, 65535, 2**31 - 1, 2**32 - 1)
_NEARLY = 0.98
_MOST_ZONES = 4
_INK_CONTRAST = 48
_WIDEST_LINE = 6


class Sample:
    """Patches at full resolution, from the corners, the sides and the middle."""

    def __init__(self, raster: DatasetReader, scene: Scene) -> None:
        self.scene = scene
        side = min(_LONGEST_SIDE, math.isqrt(_MOST_VALUES // raster.count) // _PATCHES_ACROSS)
        # Whether the alpha band hides anything is one of the questions.
        opaque = replace(scene, alpha_band=None)
        self.patches: list[tuple[NDArray[Any], Marks]] = []
        for rows in _spans(raster.height, side):
            for columns in _spans(raster.width, side):
                window = Window.from_slices(rows, columns)
                values = raster.read(window=window)
                self.patches.append((values, masks.unmasked(raster, opaque, values, window=window)))

    @cached_property
    def _pixels(self) -> NDArray[Any]:
        return np.concatenate([values[:, shown] for values, shown in self.patches], axis=1)

    def colours(self) -> NDArray[Any]:
        """Bands by pixels, of those that no mask or alpha band hides."""
        pixels, alpha = self._pixels, self.scene.alpha_band
        return masks.colours_of(self.scene, pixels[:, pixels[alpha - 1] > 0] if alpha else pixels)

    def is_alpha_data(self) -> bool | None:
        """Whether the band marked as alpha holds measurements; None if these pixels do not tell.

        Real alpha is opaque in good part, or else even, gently graded or drawn.
        """
        pixels, alpha = self._shown
        if not len(alpha):
            return None
        top = alpha.max()
        # A white collar is at the top of every band.
        coloured = alpha[~masks.filled(pixels, [top])]
        faint = np.mean(coloured < _NEARLY * top) if len(coloured) else 0
        if top in _OPAQUE and faint <= 0.8:
            # Infrared that saturates has texture in what is left of it.
            if faint >= 0.01 and self._is_textured:
                return True if faint >= 0.1 else None
            return None if self._is_hazy else False
        # Smoothed lines on a clear ground are seldom quite opaque.
        if alpha.min() == top or (top in _OPAQUE and len(alpha) < self._pixels.shape[1] / 2):
            return None
        if self._is_drawn:
            return None
        rises = [
            rise for band in self._alphas for axis in (0, 1) if len(rise := _rises(band, axis))
        ]
        is_gentle = all(np.abs(rise).max() <= top / 16 for rise in rises)
        # Texture goes up and down from one pixel to the next, which a feathered edge does not.
        turns = [np.mean(rise[1:] * rise[:-1] < 0) for rise in rises if len(rise) > 1]
        return not (is_gentle and max(turns, default=0) < 0.1)

    @property
    def is_alpha_doubtful(self) -> bool:
        """Whether a band that does not tell by itself has some of the marks of data."""
        alpha = self._shown[1]
        if not len(alpha) or alpha.min() == alpha.max():
            return False
        return alpha.max() not in _OPAQUE or self._is_textured or self._is_hazy

    @cached_property
    def _alphas(self) -> list[NDArray[Any]]:
        index = (self.scene.alpha_band or 0) - 1
        return [values[index].astype(float) for values, _shown in self.patches]

    @cached_property
    def _is_drawn(self) -> bool:
        """Thin lines on a clear ground, or a few zones of which one hides colours."""
        alpha, clear = self._shown[1], [band == 0 for band in self._alphas]
        edges = sum(np.diff(each, axis=axis).sum() for each in clear for axis in (0, 1))
        if edges > len(alpha) / 4:
            return True
        hidden = self._pixels[:, self._pixels[(self.scene.alpha_band or 0) - 1] == 0]
        hides_colours = not masks.filled(masks.colours_of(self.scene, hidden), [0, 255]).all()
        return hides_colours and len(np.unique(alpha)) <= _MOST_ZONES

    @cached_property
    def _is_textured(self) -> bool:
        """Whether what is half clear goes up and down from one pixel to the next."""
        alpha = self._shown[1]
        if self._is_drawn or len(np.unique(alpha)) <= 2 * _MOST_ZONES:
            return False
        turns = runs = 0
        for band in (*self._alphas, *(each.T for each in self._alphas)):
            rises = np.diff(np.where((band > 0) & (band < _NEARLY * alpha.max()), band, np.nan))
            bends = rises[:, 1:] * rises[:, :-1]
            turns, runs = turns + (bends < 0).sum(), runs + np.isfinite(bends).sum()
        return bool(runs >= 100 and turns >= 0.15 * runs)

    @property
    def _is_hazy(self) -> bool:
        """Much is half clear in many shades, and none fades out as a feathered edge does."""
        alpha = self._shown[1]
        is_faint = np.mean(alpha < _NEARLY * alpha.max()) >= 0.3 and alpha.min() > alpha.max() / 8
        return bool(is_faint and len(np.unique(alpha)) > 2 * _MOST_ZONES and not self._is_drawn)

    def outshines_alpha(self, white: float) -> bool:
        """Whether colours are brighter than any can be that were multiplied by their alpha."""
        pixels, alpha = self._shown
        limit = (alpha / (self.scene.opaque or white) + 0.02) * white
        brightest = masks.colours_of(self.scene, pixels).max(axis=0)
        return bool((brightest > limit).sum() > (alpha < alpha.max(initial=0)).sum() / 20 + 20)

    def opaque(self, bits: int) -> float | None:
        """The alpha of an opaque pixel, which is 255 in many 16-bit files too."""
        alpha = self._shown[1]
        if not len(alpha) or (self.scene.dtype == "uint8" and alpha.max() > 1):
            return (1 << bits) - 1 if bits else None
        top = float(alpha.max())
        ceilings = (1, 255, (1 << bits) - 1 if bits else 65535)
        return top if top in _OPAQUE else next((each for each in ceilings if each >= top), top)

    @cached_property
    def _shown(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The pixels whose alpha is neither 0 nor the no-data value, and that alpha."""
        index, empty = (self.scene.alpha_band or 0) - 1, self.scene.nodata
        is_empty = masks.filled(self._pixels, [float(empty)] if empty else [])
        alpha = self._pixels[index]
        pixels = self._pixels[:, ~is_empty & (alpha > 0) & (alpha < nodata.WILD)]
        return pixels, pixels[index]

    def is_linework(self, palette: Bytes) -> bool:
        """Whether a palette picture is mostly one paper colour, with thin lines on it."""
        looks = [palette.take(values[0], axis=0, mode="clip") for values, _shown in self.patches]
        paper = np.median(np.concatenate([each.reshape(-1, 4) for each in looks]), axis=0)
        inks = [np.abs(each - paper).max(axis=2) > _INK_CONTRAST for each in looks]
        inked, area = sum(ink.sum() for ink in inks), sum(ink.size for ink in inks)
        thin = sum((ink & ~_broad(ink)).sum() for ink in inks)
        is_on_white = paper[:3].min() >= 200
        return bool(
            inked and inked <= 0.45 * area and thin >= inked * (0.1 if is_on_white else 0.6)
        )


def _spans(length: int, side: int) -> list[tuple[int, int]]:
    if length <= side * _PATCHES_ACROSS:
        return [(0, length)]
    starts = np.linspace(0, length - side, _PATCHES_ACROSS).astype(int).tolist()
    return [(start, start + side) for start in starts]


def _rises(band: NDArray[Any], axis: int) -> NDArray[Any]:
    """The changes between neighbours that both show, line after line."""
    lines = np.where(band > 0, band, np.nan)
    rises = np.diff(lines.T if axis else lines).ravel()
    return np.asarray(rises[np.isfinite(rises) & (rises != 0)])


def _broad(ink: Marks) -> Marks:
    """The ink that is part of a square wider than any line."""
    for combine in (np.all, np.any):
        for _axis in range(2):
            padded = np.pad(ink, ((0, 0), (_WIDEST_LINE // 2,) * 2), mode="edge")
            runs = np.lib.stride_tricks.sliding_window_view(padded, _WIDEST_LINE + 1, axis=1)
            ink = combine(runs, axis=2).T
    return ink

"""Turn a scene's values into 8-bit colour, with one stretch for the whole dataset."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tiles.raster import masks
from tiles.raster.encoding import palette_of
from tiles.raster.masks import has_data as has_data
from tiles.raster.scenes import Scene
from tiles.raster.stretch import UNCHANGED, Bytes, Curve
from tiles.raster.warp import Warp, open_scene

_SAMPLED_SCENES = 50
_SAMPLE_SIDE = 400
_SAMPLED_VALUES = 4_000_000
_CUT_PERCENT = 2
_BINARY = [0] * 128 + [255] * 128


def read_reduced(scene: Scene, shape: tuple[int, int]) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """All bands of a whole scene in this many rows and columns, and where they hold data."""
    return masks.read(open_scene(scene), scene, out_shape=shape)


def measure(scenes: list[Scene]) -> dict[str, Any]:
    """Each band's statistics over the valid pixels of evenly chosen scenes."""
    scenes = [scene.drawn for scene in scenes]
    chosen = scenes[:: -(-len(scenes) // _SAMPLED_SCENES)]
    band_count = min(scene.band_count for scene in scenes)
    side = min(_SAMPLE_SIDE, int((_SAMPLED_VALUES / len(chosen) / band_count) ** 0.5) + 1)
    samples, alpha_max = [], 0.0
    for scene in chosen:
        values, valid = read_reduced(scene, (min(scene.height, side), min(scene.width, side)))
        if scene.alpha_band:
            alpha_max = max(alpha_max, float(values[scene.alpha_band - 1].max()))
        samples.append(_without_lone_fills(scene, values[:band_count, valid]))
    pooled = np.concatenate(samples, axis=1).astype(float)
    if not pooled.size:
        pooled = np.zeros((band_count, 1))
    pooled = np.nan_to_num(pooled, posinf=0, neginf=0).clip(-1e100, 1e100)
    low, median, high = np.percentile(pooled, [_CUT_PERCENT, 50, 100 - _CUT_PERCENT], axis=1)
    flat = low >= high
    low[flat], high[flat] = pooled.min(axis=1)[flat], pooled.max(axis=1)[flat]
    # A band of one value is drawn mid-grey, which shows on dark and light maps alike.
    reach = np.where(low >= high, np.maximum(np.abs(high), 1), 0)
    return {
        "low": (low - reach).tolist(),
        "high": (high + reach).tolist(),
        "median": median.tolist(),
        "mean": pooled.mean(axis=1).tolist(),
        "deviation": pooled.std(axis=1).tolist(),
        "alpha_max": alpha_max or 255,
    }


def _without_lone_fills(scene: Scene, values: NDArray[Any]) -> NDArray[Any]:
    """One band's -9999 would drag its stretch there, whereas its 0 or 255 is a colour."""
    if scene.nodata is None or scene.dtype == "uint8" or not abs(float(scene.nodata)) > 255:
        return values
    # In overviews GDAL moves such a value by one step.
    is_filled = np.abs(values - np.float64(scene.nodata)) <= 1
    # A band that is empty all over says nothing about the others.
    return values[:, ~is_filled[~is_filled.all(axis=1)].any(axis=0)]


@dataclass(frozen=True)
class Colouring:
    bands: tuple[int, ...]
    """One band for grey or a palette, three for red, green and blue."""
    curves: tuple[Curve, ...]
    """One for each of `bands`."""
    alpha_max: float = 255
    is_palette: bool = False

    def of(self, scene: Scene) -> "Colouring":
        """For `scene.drawn`, in which a palette may have been looked up already."""
        if not (self.is_palette and scene.picture):
            return self
        bands = tuple(scene.drawn.colour_bands)
        return Colouring(bands, (UNCHANGED,) * len(bands))

    def planes(self, values: Sequence[NDArray[Any]] | NDArray[Any]) -> list[Bytes]:
        """Red, green and blue from the values of `bands`."""
        planes = [curve.apply(band) for band, curve in zip(values, self.curves, strict=True)]
        return planes * (3 // len(planes))

    def paint(self, warp: Warp) -> Image.Image | None:
        """The warped scene as RGBA, or RGB if that is all opaque; None if it shows no data."""
        scene = warp.scene
        alpha_band = None if scene.alpha_band in self.bands else scene.alpha_band
        values = warp.read([*self.bands, alpha_band] if alpha_band else list(self.bands))
        colours = values[: len(self.bands)]
        alpha = self._alpha(warp, colours, values[-1] if alpha_band else None)
        if alpha is not None and not alpha.any():
            return None
        if self.is_palette:
            pixels = look_up(scene, colours[0])
            if alpha is not None:
                pixels[..., 3] &= alpha
            return warp.apply(Image.fromarray(pixels), Image.Resampling.NEAREST)
        planes = [Image.fromarray(plane) for plane in self.planes(colours)]
        if alpha is None or alpha.min() == 255:
            if warp.fills_view:
                return warp.apply(Image.merge("RGB", planes))
            opaque = Image.new("L", planes[0].size, 255)
            return _as_rgba(warp.apply(Image.merge("RGBa", [*planes, opaque])))
        # Interpolating premultiplied colours keeps the collar's black out of the edge.
        picture = Image.merge("RGBA", [*planes, Image.fromarray(alpha)]).convert("RGBa")
        picture = warp.apply(picture).convert("RGBA")
        if not alpha_band:
            picture.putalpha(picture.getchannel("A").point(_BINARY))
        return picture

    def _alpha(self, warp: Warp, colours: NDArray[Any], band: NDArray[Any] | None) -> Bytes | None:
        alpha = None
        if band is not None:
            usual = 255 if band.dtype == np.uint8 else self.alpha_max
            alpha = _alpha_curve(warp.scene.opaque or usual).apply(band)
        if warp.scene.has_mask:
            alpha = warp.read_mask() if alpha is None else np.minimum(alpha, warp.read_mask())
        if (valid := has_data(warp.scene, colours)) is None:
            return alpha
        return valid.view(np.uint8) * (np.uint8(255) if alpha is None else alpha)


@lru_cache(maxsize=16)
def _alpha_curve(opaque: float) -> Curve:
    return Curve(0, opaque)


def _as_rgba(picture: Image.Image) -> Image.Image:
    """Where alpha is only 0 or 255, premultiplied colours are the plain ones."""
    return Image.frombytes("RGBA", picture.size, picture.tobytes())


def look_up(scene: Scene, indexes: NDArray[Any]) -> Bytes:
    """The RGBA of a palette's entries, along a new last axis."""
    return _palette(scene).take(indexes, axis=0, mode="clip")


@lru_cache(maxsize=256)
def _palette(scene: Scene) -> Bytes:
    return palette_of(open_scene(scene))

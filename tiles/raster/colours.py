"""Turn a scene's values into 8-bit colour, with one stretch for the whole dataset."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tiles.raster.scenes import Scene
from tiles.raster.stretch import Bytes, Curve
from tiles.raster.warp import Warp, open_scene

_SAMPLED_SCENES = 50
_SAMPLE_SIDE = 400
_SAMPLED_VALUES = 4_000_000
_CUT_PERCENT = 2
_BINARY = [0] * 128 + [255] * 128


def has_data(scene: Scene, values: NDArray[Any]) -> NDArray[np.bool_] | None:
    """A pixel is empty only where all its bands are; None if nodata plays no part."""
    is_float = values.dtype.kind == "f"
    if scene.nodata is None and not is_float:
        return None
    valid: Any = True
    if scene.nodata is not None:
        nodata = float(scene.nodata)
        with np.errstate(over="ignore"):
            differs = values != (nodata if is_float or not nodata.is_integer() else int(nodata))
        valid = differs.any(axis=0)
    return np.asarray(valid & np.isfinite(values).all(axis=0) if is_float else valid)


def read_reduced(scene: Scene, shape: tuple[int, int]) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """All bands of a whole scene in this many rows and columns, and where they hold data."""
    raster = open_scene(scene)
    values = raster.read(out_shape=(raster.count, *shape))
    valid = raster.read_masks(1, out_shape=shape) > 0 if scene.has_mask else np.ones(shape, bool)
    if scene.alpha_band:
        valid &= values[scene.alpha_band - 1] > 0
    if (by_value := has_data(scene, values[np.array(scene.colour_bands) - 1])) is not None:
        valid &= by_value
    return values, valid


def measure(scenes: list[Scene]) -> dict[str, Any]:
    """Each band's statistics over the valid pixels of evenly chosen scenes."""
    chosen = scenes[:: -(-len(scenes) // _SAMPLED_SCENES)]
    band_count = min(scene.band_count for scene in scenes)
    side = min(_SAMPLE_SIDE, int((_SAMPLED_VALUES / len(chosen) / band_count) ** 0.5) + 1)
    samples, alpha_max = [], 0.0
    for scene in chosen:
        values, valid = read_reduced(scene, (min(scene.height, side), min(scene.width, side)))
        if scene.alpha_band:
            alpha_max = max(alpha_max, float(values[scene.alpha_band - 1].max()))
        samples.append(values[:band_count, valid])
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


@dataclass(frozen=True)
class Colouring:
    bands: tuple[int, ...]
    """One band for grey or a palette, three for red, green and blue."""
    curves: tuple[Curve, ...]
    """One for each of `bands`."""
    alpha_max: float = 255
    is_palette: bool = False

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
            alpha = Curve(0, 255 if band.dtype == np.uint8 else self.alpha_max).apply(band)
        elif warp.scene.has_mask:
            alpha = warp.read_mask()
        if (valid := has_data(warp.scene, colours)) is None:
            return alpha
        return valid.view(np.uint8) * (np.uint8(255) if alpha is None else alpha)


def _as_rgba(picture: Image.Image) -> Image.Image:
    """Where alpha is only 0 or 255, premultiplied colours are the plain ones."""
    return Image.frombytes("RGBA", picture.size, picture.tobytes())


def look_up(scene: Scene, indexes: NDArray[Any]) -> Bytes:
    """The RGBA of a palette's entries, along a new last axis."""
    return _palette(scene).take(indexes, axis=0, mode="clip")


@lru_cache(maxsize=256)
def _palette(scene: Scene) -> Bytes:
    entries = open_scene(scene).colormap(1)
    return np.array([entries.get(i, (0, 0, 0, 0)) for i in range(max(entries) + 2)], np.uint8)

"""Turn a scene's values into 8-bit colour, with one stretch for the whole dataset."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tiles.raster.scenes import Scene
from tiles.raster.warp import Warp, open_scene

_SAMPLED_SCENES = 50
_SAMPLE_SIDE = 400
_CUT_PERCENT = 2

Bytes = NDArray[np.uint8]


def has_data(scene: Scene, values: NDArray[Any]) -> NDArray[np.bool_] | None:
    """A pixel is empty only where all its bands are; None if nodata plays no part."""
    is_float = values.dtype.kind == "f"
    # Beside a mask or alpha band, black pixels are real.
    by_value = scene.nodata is not None and not (scene.has_mask or scene.alpha_band)
    if not (by_value or is_float):
        return None
    valid: Any = True
    if by_value:
        nodata = float(scene.nodata or 0)
        valid = (values != (nodata if is_float or not nodata.is_integer() else int(nodata))).any(
            axis=0
        )
    return np.asarray(valid & np.isfinite(values).all(axis=0) if is_float else valid)


def measure(scenes: list[Scene]) -> dict[str, Any]:
    """Each band's statistics over the valid pixels of evenly chosen scenes."""
    samples, alpha_max = [], 0.0
    for scene in scenes[:: -(-len(scenes) // _SAMPLED_SCENES)]:
        raster = open_scene(scene)
        shape = (min(raster.height, _SAMPLE_SIDE), min(raster.width, _SAMPLE_SIDE))
        values = raster.read(out_shape=(raster.count, *shape))
        valid = raster.dataset_mask(out_shape=shape) > 0 if scene.has_mask else np.ones(shape, bool)
        if scene.alpha_band:
            valid &= values[scene.alpha_band - 1] > 0
            alpha_max = max(alpha_max, float(values[scene.alpha_band - 1].max()))
        if (by_value := has_data(scene, values)) is not None:
            valid &= by_value
        samples.append(values[:, valid])
    pooled = np.concatenate(samples, axis=1).astype(float)
    if not pooled.size:
        pooled = np.zeros((len(pooled), 1))
    low, high = np.percentile(pooled, [_CUT_PERCENT, 100 - _CUT_PERCENT], axis=1)
    flat = low >= high
    low[flat], high[flat] = pooled.min(axis=1)[flat], pooled.max(axis=1)[flat]
    low[low >= high] = np.minimum(0, high - 1)[low >= high]
    return {
        "low": low.tolist(),
        "high": high.tolist(),
        "mean": pooled.mean(axis=1).tolist(),
        "deviation": pooled.std(axis=1).tolist(),
        "alpha_max": alpha_max or 255,
    }


@dataclass(frozen=True)
class Colouring:
    bands: tuple[int, ...]
    """One band for grey or a palette, three for red, green and blue."""
    ranges: tuple[tuple[float, float], ...]
    """For each of `bands`, the values that become 0 and 255."""
    alpha_max: float = 255
    is_palette: bool = False

    def paint(self, warp: Warp) -> Image.Image | None:
        """The warped scene as RGBA; None if the window holds no data."""
        scene = warp.scene
        alpha_band = None if scene.alpha_band in self.bands else scene.alpha_band
        values = warp.read([*self.bands, alpha_band] if alpha_band else list(self.bands))
        colours = values[: len(self.bands)]
        alpha = self._alpha(warp, colours, values[-1] if alpha_band else None)
        if alpha is not None and not alpha.any():
            return None
        if self.is_palette:
            return warp.apply(_look_up(scene, colours[0], alpha), Image.Resampling.NEAREST)
        planes = [
            Image.fromarray(stretch(band, *ends))
            for band, ends in zip(colours, self.ranges, strict=True)
        ]
        planes *= 3 // len(planes)
        if alpha is None or alpha.min() == 255:
            opaque = Image.new("L", planes[0].size, 255)
            return _as_rgba(warp.apply(Image.merge("RGBa", [*planes, opaque])))
        # Interpolating premultiplied colours keeps the collar's black out of the edge.
        picture = Image.merge("RGBA", [*planes, Image.fromarray(alpha)]).convert("RGBa")
        picture = warp.apply(picture).convert("RGBA")
        if not alpha_band:
            picture.putalpha(picture.getchannel("A").point([0] * 128 + [255] * 128))
        return picture

    def _alpha(self, warp: Warp, colours: NDArray[Any], band: NDArray[Any] | None) -> Bytes | None:
        if band is not None:
            return stretch(band, 0, 255 if band.dtype == np.uint8 else self.alpha_max)
        if warp.scene.has_mask:
            return warp.read_mask()
        valid = has_data(warp.scene, colours)
        return None if valid is None else valid.view(np.uint8) * np.uint8(255)


def _as_rgba(picture: Image.Image) -> Image.Image:
    """Where alpha is only 0 or 255, premultiplied colours are the plain ones."""
    return Image.frombytes("RGBA", picture.size, picture.tobytes())


def stretch(values: NDArray[Any], low: float, high: float) -> Bytes:
    if values.dtype == np.uint8 and (low, high) == (0, 255):
        return values
    if values.dtype in (np.uint8, np.uint16):
        return _stretch_table(low, high).take(values)
    return _scaled(values, low, high)


@lru_cache(maxsize=64)
def _stretch_table(low: float, high: float) -> Bytes:
    return _scaled(np.arange(65536), low, high)


def _scaled(values: NDArray[Any], low: float, high: float) -> Bytes:
    clipped = np.clip(np.nan_to_num(values.astype(float), nan=low), low, high)
    scaled: Bytes = ((clipped - low) * (255 / (high - low)) + 0.5).astype(np.uint8)
    return scaled


def _look_up(scene: Scene, indexes: NDArray[Any], alpha: Bytes | None) -> Image.Image:
    pixels = _palette(scene).take(indexes, axis=0, mode="clip")
    if alpha is not None:
        pixels[..., 3] &= alpha
    return Image.fromarray(pixels)


@lru_cache(maxsize=256)
def _palette(scene: Scene) -> Bytes:
    entries = open_scene(scene).colormap(1)
    return np.array([entries.get(i, (0, 0, 0, 0)) for i in range(max(entries) + 2)], np.uint8)

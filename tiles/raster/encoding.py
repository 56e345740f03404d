"""How a raster's stored values stand for colours, where they are not the colours themselves."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from tiles.raster import tiff
from tiles.raster.files import format_of
from tiles.raster.masks import Marks
from tiles.raster.scenes import Scene
from tiles.raster.stretch import Bytes

_MODELS = {
    tiff.WHITE_IS_ZERO: "MINISWHITE",
    tiff.CMYK: "CMYK",
    tiff.CIELAB: "CIELAB",
    tiff.ICCLAB: "ICCLAB",
}
_CHANNELS = {"MINISWHITE": 1, "CMYK": 4, "CIELAB": 3, "ICCLAB": 3}


@dataclass
class Encoding:
    dtype: str
    bits: int = 0
    """Of whole numbers that have fewer than their type."""
    model: str = ""
    """A TIFF's photometric interpretation in GDAL's words, where GDAL does not apply it."""
    is_premultiplied: bool = False
    palette: Bytes | None = None
    """Rows of RGBA. The last is clear, for indexes beyond the table."""
    is_blended: bool = False
    """Whether a palette's colours are averaged when zooming out."""
    order: tuple[int, ...] = ()
    """The band to put in each place, where the dataset has its colours in other bands."""
    holds_bytes: bool = False
    """Whether its wider pixels are taken as 8-bit data, whose white is 255."""
    loses_alpha: bool = False
    """Whether GDAL drops the file's alpha band in turning its colours into RGB."""

    @property
    def is_colour_model(self) -> bool:
        return self.model not in ("", "MINISWHITE")

    @property
    def keeps_palette(self) -> bool:
        """Whether a TIFF can hold it."""
        return self.palette is not None and self.dtype in ("uint8", "uint16")

    @property
    def needs_picture(self) -> bool:
        if self.palette is not None:
            # A TIFF's palette has no alpha.
            return self.is_blended or not self.keeps_palette or self.palette[:-1, 3].min() < 255
        return bool(self.model or self.is_premultiplied or self.order or 0 < self.bits < 8)

    @property
    def picture_dtype(self) -> str:
        return "uint8" if self.palette is not None or self.is_colour_model else self.dtype

    @property
    def tiff_options(self) -> dict[str, Any]:
        """What a TIFF of the stored values must state to look the same."""
        if self.palette is not None or not self.needs_picture:
            return {}
        options = {"nbits": self.bits, "photometric": self.model}
        options["alpha"] = "PREMULTIPLIED" if self.is_premultiplied else ""
        return {name: value for name, value in options.items() if value}

    @property
    def _white(self) -> float:
        if np.dtype(self.dtype).kind == "f":
            return 1
        return (1 << self.bits) - 1 if self.bits else int(np.iinfo(self.dtype).max)

    @property
    def stored_white(self) -> float:
        if self.palette is not None:
            return int(self.palette[:-1, :3].sum(axis=1).argmax())
        return 0 if self.model == "MINISWHITE" else self._white

    def decode(
        self, scene: Scene, values: NDArray[Any], valid: Marks
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The colour bands of `picture_dtype`, and their opacity from 0 to 1."""
        opacity = valid.astype(np.float32)
        if scene.alpha_band:
            opacity *= np.clip(values[scene.alpha_band - 1] / (scene.opaque or self._white), 0, 1)
        order = self.order or scene.colour_bands
        colours = values[np.array(order) - 1]
        if self.palette is not None:
            indexes = np.where(colours[0] < 0, len(self.palette) - 1, colours[0]).astype(np.intp)
            pixels = np.moveaxis(self.palette.take(indexes, axis=0, mode="clip"), 2, 0)
            is_grey = (self.palette[:, :3] == self.palette[:, :1]).all()
            return pixels[: 1 if is_grey else 3], opacity * pixels[3] / 255
        if self.is_premultiplied:
            plain = colours / np.maximum(opacity, 1e-9)
            is_whole = colours.dtype.kind != "f"
            colours = np.minimum(plain.round(), self._white) if is_whole else plain
            colours = colours.astype(self.dtype)
        if self.is_colour_model:
            return self._as_rgb(colours), opacity
        if self.model and self.holds_bytes:
            colours = 255 - colours.clip(0, 255)
        elif self.model:
            colours = ~colours if colours.dtype.kind == "i" else self._white - colours
        if 0 < self.bits < 8:
            colours = (colours * (255 / self._white)).round().astype(np.uint8)
        return colours, opacity

    def _as_rgb(self, colours: NDArray[Any]) -> Bytes:
        if self.model == "CMYK":
            light = 1 - np.clip(colours / self._white, 0, 1)
            return np.asarray(light[:3] * light[3] * 255 + 0.5).astype(np.uint8)
        top_bytes = (colours[:3] >> 8 * (colours.itemsize - 1)).astype(np.uint8)
        if self.model == "ICCLAB":
            # Its a and b count from 128, whereas CIELab's have a sign.
            top_bytes[1:] ^= 128
        lab = Image.frombytes("LAB", colours.shape[:0:-1], np.moveaxis(top_bytes, 0, 2).tobytes())
        return np.moveaxis(np.asarray(lab.convert("RGB")), 2, 0)


def palette_of(raster: DatasetReader) -> Bytes:
    entries = raster.colormap(1)
    return np.array([entries.get(i, (0, 0, 0, 0)) for i in range(max(entries) + 2)], np.uint8)


def encoding_of(raster: DatasetReader, path: Path) -> Encoding:
    dtype = np.dtype(raster.dtypes[0])
    encoding, bits = Encoding(dtype.name), raster.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", "")
    if dtype.kind == "u" and bits.isdecimal() and int(bits) < 8 * dtype.itemsize:
        encoding.bits = int(bits)
    if raster.colorinterp[0] == ColorInterp.palette:
        # A band may be marked so and have no table.
        with suppress(ValueError):
            encoding.palette = palette_of(raster)
            alphas = encoding.palette[:-1, 3]
            # The no-data value clears its own entry, and a table that is all clear has no alpha.
            alphas[(np.arange(len(alphas)) == raster.nodata) | (not alphas.any())] = 255
    elif format_of(raster) == "GeoTIFF":
        with suppress(*tiff.ERRORS), path.open("rb") as file:
            tags = tiff.tags_in(file)
            model = _MODELS.get(int(tags[tiff.PHOTOMETRIC][0]), "")
            channels = sum(role != ColorInterp.alpha for role in raster.colorinterp)
            # GDAL itself turns most 8-bit CMYK and CIELab into red, green and blue.
            is_raw = ColorInterp.red not in raster.colorinterp and channels == _CHANNELS.get(model)
            encoding.model = model if is_raw and not ("LAB" in model and dtype.kind == "f") else ""
            is_converted = model not in ("", encoding.model)
            is_associated = tiff.ASSOCIATED_ALPHA in tags.get(tiff.EXTRA, ())
            encoding.is_premultiplied = is_associated and not is_converted
            alphas_marked = {tiff.ASSOCIATED_ALPHA, tiff.PLAIN_ALPHA} & set(
                tags.get(tiff.EXTRA, ())
            )
            is_rgb = ColorInterp.red in raster.colorinterp
            encoding.loses_alpha = bool(is_converted and is_rgb and alphas_marked)
    return encoding

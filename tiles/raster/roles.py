"""What a raster is for: a picture, heights, or something made to go with one of those."""

from enum import StrEnum
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _
from rasterio.windows import Window

from catalog.survey.names import Vocabulary
from realscene_core.crs import Floats
from realscene_core.errors import DataError
from tiles.raster import nodata
from tiles.raster.files import open_raster
from tiles.raster.fills import PAST_A_BYTE

_PATCH = 128
_HIGHEST = 9000
# A sheet's name may end in a letter for its grid spacing: H50G036005DEML.
_GRADES = "abcdefghjklmnp"


class Word(StrEnum):
    GROUND = "ground"
    SURFACE = "surface"
    PICTURE = "picture"
    TRUE_ORTHO = "true ortho"
    MEASURE = "measure"
    MASK = "mask"
    COUNT = "count"
    SHADE = "shade"
    DERIVED = "derived"
    PREVIEW = "preview"


HEIGHT_WORDS = (Word.GROUND, Word.SURFACE)
PRODUCT_WORDS = (*HEIGHT_WORDS, Word.PICTURE, Word.TRUE_ORTHO, Word.MEASURE)

WORDS = Vocabulary(
    {
        Word.GROUND: "dem dems dtm dgm srtm gdem nasadem fabdem eudem elevation elev 高程. "
        "高程模型 高程格网 " + " ".join(f"dem{letter}" for letter in _GRADES),
        Word.SURFACE: "dsm dsms 表面模型 表面高程 地表模型 地表. "
        + " ".join(f"dsm{letter}" for letter in _GRADES),
        Word.PICTURE: "dom pan panchromatic ortho orthophoto orthomosaic imagery sar "
        "影像 正射 全色",
        Word.TRUE_ORTHO: "tdom 真正射影像 真正射 真数字正射影像",
        Word.MEASURE: "ndvi ndwi evi lst reflectance landcover landuse temperature subsidence "
        "沉降 形变 温度 降水 植被指数 土地利用 地表覆盖",
        Word.MASK: "mask masks msk qa qc quality wbm edm flm cloud udm 掩膜 掩模 掩码 质量.",
        Word.COUNT: "num count cnt stk stack 计数",
        Word.SHADE: "hillshade hillshading hs shade shaded shading relief 晕渲 阴影.",
        Word.DERIVED: "slope aspect curvature roughness tri tpi hem err error rmse std "
        "坡度. 坡向. 曲率. 误差.",
        Word.PREVIEW: "preview previews thumb thumbs thumbnail thumbnails browse quicklook "
        "overview 缩略图 快视图 预览 浏览图 拇指图 概览",
    }
)


class Patch:
    """Some of the first band's values from the middle of a raster. No data is NaN."""

    def __init__(self, values: Floats, declared: float | None = None) -> None:
        self.values, self.declared = values, declared
        self.valid = values[np.isfinite(values)]
        self.distinct = np.unique(self.valid)

    @classmethod
    def of(cls, path: Path, table: str = "") -> "Patch":
        try:
            with open_raster(path, table) as raster:
                width, height = min(raster.width, _PATCH), min(raster.height, _PATCH)
                corner = (raster.width - width) // 2, (raster.height - height) // 2
                values = raster.read(1, window=Window(*corner, width, height), masked=True)
                declared = raster.nodata
        except (DataError, KeyError):
            return cls(np.zeros((0, 0)))
        found = values.real.astype(float).filled(np.nan)
        return cls(without_fills(found), declared)

    @property
    def is_binary(self) -> bool:
        return len(self.valid) > 0 and set(self.distinct[:4]) <= {0, 1, 255}

    @property
    def is_widened(self) -> bool:
        """Whether it has the no-data value that is given to 8-bit pixels in a wider type."""
        return self.declared == PAST_A_BYTE and self.lies_within(0, 255)

    def lies_within(self, low: float, high: float) -> bool:
        return not len(self.valid) or bool(low <= self.distinct[0] and self.distinct[-1] <= high)

    @property
    def is_like_ground(self) -> bool:
        """Ground changes little from one cell to the next, whereas pictures have edges."""
        if len(self.distinct) < 8 or not self.lies_within(-500, _HIGHEST):
            return False
        bends = np.concatenate([np.diff(self.values, 2, axis).ravel() for axis in (0, 1)])
        bends = bends[np.isfinite(bends)]
        return len(bends) > 0 and bool(np.sqrt(np.mean(bends**2)) < 0.15 * self.valid.std() + 0.5)

    def explained_by(self, *causes: Floats) -> float:
        """The share of its variance that a linear fit to `causes` accounts for."""
        table = np.column_stack([each.ravel() for each in (self.values, *causes)])
        table = table[np.isfinite(table).all(axis=1)]
        if len(table) < 50 or not (spread := table[:, 0].var()):
            return 0.0
        table -= table.mean(axis=0)
        fit = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
        return float(1 - (table[:, 0] - table[:, 1:] @ fit).var() / spread)


def without_fills(values: Floats) -> Floats:
    """NaN in place of what is likely to mean no data, for telling rasters apart."""
    return np.where(nodata.is_wild(values) | np.isin(values, nodata.USUAL_FILLS), np.nan, values)


def fits(word: Word, dtype: str, bands: int, patch: Patch) -> bool:
    """Whether the content bears out a name: mask_dem.tif may be heights cut out by a mask."""
    is_whole = bool(np.all(patch.distinct % 1 == 0))
    if word == Word.MASK:
        return bands == 1 and is_whole and len(patch.distinct) <= 32 and not patch.is_like_ground
    if word == Word.COUNT:
        return bands == 1 and is_whole and patch.lies_within(-255, 255)
    if word == Word.SHADE:
        return dtype == "uint8" or bands > 1 or patch.lies_within(-1, 255)
    return word == Word.PREVIEW or bands == 1


def derivation(patch: Patch, dtype: str, heights: Patch) -> Word | None:
    """How a raster on the same grid comes from these heights, if its values show that."""
    if patch.values.shape != heights.values.shape or min(patch.values.shape) < 3:
        return None
    is_plainer = "int" in dtype and len(heights.distinct) > len(patch.distinct)
    if patch.explained_by(heights.values) > 0.5 and not patch.is_binary:
        return None
    down, across = map(np.asarray, np.gradient(heights.values))
    steepness = np.hypot(down, across)
    if dtype == "uint8" and patch.explained_by(down, across, steepness) > 0.5:
        return Word.SHADE
    if patch.explained_by(steepness, np.sqrt(steepness)) > 0.85:
        return Word.DERIVED
    if is_plainer and len(patch.distinct) <= 2 and patch.lies_within(0, 255):
        return Word.MASK
    is_noise = (
        is_plainer and dtype != "uint8" and patch.lies_within(-64, 64) and not patch.is_like_ground
    )
    return Word.COUNT if is_noise and heights.is_like_ground else None


def reason(word: Word) -> str:
    return {
        Word.MASK: _("It is a mask or quality file of the raster that it lies on."),
        Word.COUNT: _("It counts the observations of the raster that it lies on."),
        Word.SHADE: _("It is a hillshade or rendering of the heights that it lies on."),
        Word.DERIVED: _("It holds slopes, aspects or errors of the heights that it lies on."),
        Word.PREVIEW: _("It is a preview of the raster that it lies on."),
    }[word]

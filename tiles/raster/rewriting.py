"""Describe a sheet as it is to be served, with drafts of the pixels that have to change."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from lxml import etree
from lxml.builder import E
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader, DatasetWriter, MemoryFile

from catalog.progress import Progress
from realscene_core import files
from tiles.raster import masks, nodata
from tiles.raster.encoding import Encoding
from tiles.raster.examining import Treatment
from tiles.raster.files import as_vrt, open_plain
from tiles.raster.scenes import Scene

_SOURCES = "SimpleSource", "ComplexSource"


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield path
    finally:
        files.remove(path)


def _writing(path: Path, scene: Scene, count: int, dtype: str, **more: Any) -> DatasetWriter:
    layout = {"width": scene.width, "height": scene.height, "count": count, "dtype": dtype}
    layout |= {"tiled": True, "bigtiff": "YES", "compress": "ZSTD", "zstd_level": 1}
    return rasterio.open(path, "w", "GTiff", photometric="MINISBLACK", **layout, **more)


@contextmanager
def viewed(root: Any) -> Iterator[DatasetReader]:
    with (
        MemoryFile(etree.tostring(root, encoding="utf-8"), ext=".vrt") as view,
        view.open(driver="VRT") as raster,
    ):
        yield raster


def description_of(raster: DatasetReader) -> Any:
    return etree.fromstring(as_vrt(raster), etree.XMLParser(huge_tree=True, recover=True))


def remove(root: Any, *paths: str) -> None:
    for path in paths:
        for element in root.findall(path):
            element.getparent().remove(element)


@contextmanager
def amended(
    raster: DatasetReader, scene: Scene, treatment: Treatment, target: Path, progress: Progress
) -> Iterator[DatasetReader]:
    """A view with our CRS, one no-data value or one mask, and no false alpha band."""
    root = description_of(raster)
    bands = root.findall("VRTRasterBand")
    remove(root, "SRS", "*/NoDataValue", "Metadata/MDI[@key='NODATA_VALUES']")
    root.insert(0, E.SRS(rasterio.CRS.from_user_input(scene.crs).to_wkt(version="WKT2_2019")))
    if not treatment.encoding.keeps_palette:
        remove(root, "*/ColorTable", "*/ColorInterp[.='Palette']")
    if treatment.is_alpha_data:
        remove(root, "*/ColorInterp[.='Alpha']")
    is_masked = scene.has_mask or scene.alpha_band
    if treatment.cleared and not is_masked:
        for band in bands:
            band.insert(0, E.NoDataValue(_written(treatment.cleared[0], scene.dtype)))
    with ExitStack() as drafts:
        values = mask = None
        if scene.has_mask and (treatment.cleared or scene.has_band_masks):
            mask = drafts.enter_context(drafted(target.with_suffix(".mask.tif")))
            remove(root, "MaskBand", "*/MaskBand")
            root.append(E.MaskBand(E.VRTRasterBand(_source(mask, 1), dataType="Byte")))
        if len(treatment.cleared) > (0 if scene.alpha_band else 1) and not mask:
            values = drafts.enter_context(drafted(target.with_suffix(".values.tif")))
            for number, band in enumerate(bands, 1):
                remove(band, *_SOURCES)
                band.append(_source(values, number))
        if values or mask or treatment.guessed:
            _clear(raster, scene, treatment, values, mask, progress)
        with viewed(root) as view:
            yield view


def _written(value: float, dtype: str) -> str:
    return repr(float(value)) if np.dtype(dtype).kind == "f" else str(int(value))


def _source(path: Path, band: int) -> Any:
    return E.SimpleSource(E.SourceFilename(str(path)), E.SourceBand(str(band)))


def _clear(
    raster: DatasetReader,
    scene: Scene,
    treatment: Treatment,
    values_path: Path | None,
    mask_path: Path | None,
    progress: Progress,
) -> None:
    """Count the guessed fills, and write whichever of the drafts is asked for."""
    with ExitStack() as stack:
        new_values = values_path and stack.enter_context(
            _writing(values_path, scene, raster.count, scene.dtype)
        )
        new_mask = mask_path and stack.enter_context(_writing(mask_path, scene, 1, "uint8"))
        for window in masks.steps(raster):
            progress.advance(window.row_off / scene.height)
            values = raster.read(window=window)
            colours = masks.colours_of(scene, values)
            shown = masks.unmasked(raster, scene, values, window=window)
            treatment.filled_pixels += int((masks.filled(colours, treatment.guessed) & shown).sum())
            if new_mask:
                shown &= ~masks.filled(colours, treatment.cleared)
                new_mask.write(shown.view(np.uint8) * np.uint8(255), 1, window=window)
            elif new_values:
                empty = masks.filled(colours, treatment.cleared)
                if scene.alpha_band:
                    values[scene.alpha_band - 1, empty] = 0
                else:
                    values[:, empty] = treatment.cleared[0]
                new_values.write(values, window=window)


@contextmanager
def decoded(
    raster: DatasetReader, scene: Scene, encoding: Encoding, target: Path, progress: Progress
) -> Iterator[DatasetReader]:
    """The colours that a served file's values stand for, in a draft beside `target`."""
    is_clear = scene.has_mask or scene.alpha_band or scene.nodata is not None
    is_clear = is_clear or (encoding.palette is not None and encoding.palette[:-1, 3].min() < 255)
    dtype = encoding.picture_dtype
    # An alpha band fades thin lines where a mask would drop them, but not every type can have one.
    has_alpha = bool(is_clear and (dtype == "uint8" or scene.alpha_band))
    with drafted(target.with_suffix(".draft.tif")) as draft:
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), ExitStack() as stack:
            output = None
            for window in masks.steps(raster, 1 << 22):
                progress.advance(window.row_off / scene.height)
                colours, opacity = encoding.decode(scene, *masks.read(raster, scene, window=window))
                if has_alpha:
                    alpha = (opacity * opaque_in(dtype)).round().astype(dtype)
                    colours = np.concatenate([colours, alpha[None]])
                if output is None:
                    place = {"crs": raster.crs, "transform": raster.transform}
                    output = stack.enter_context(
                        _writing(draft, scene, len(colours), dtype, **place)
                    )
                    if has_alpha:
                        output.colorinterp = [*output.colorinterp[:-1], ColorInterp.alpha]
                output.write(colours, window=window)
                if is_clear and not has_alpha:
                    output.write_mask(opacity > 0, window=window)
        with open_plain(draft) as picture:
            yield picture


def opaque_in(dtype: str) -> int:
    """The alpha of an opaque pixel in a picture that we write."""
    return 65535 if dtype == "uint16" else 255 if nodata.fits(255, dtype) else 127

"""Cut a dataset's scenes to an area for a download, keeping each one's CRS, grid and values.

A scene whose shift is confidential is converted to CGCS2000 instead.
"""

import re
from collections.abc import Iterator
from functools import partial
from itertools import compress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import rasterio
import shapely
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from rasterio.enums import ColorInterp
from rasterio.features import rasterize
from rasterio.io import DatasetReader, DatasetWriter
from rasterio.transform import Affine
from rasterio.windows import Window
from shapely.affinity import affine_transform, translate
from shapely.geometry.base import BaseGeometry

from catalog.georeferencing import heights
from catalog.kinds import Extraction, Selection
from catalog.progress import Progress
from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from realscene_core.geometry import reproject
from realscene_core.georeference.definitions import without_parameters
from tiles.raster import converting, sidecars
from tiles.raster.choice import Chooser
from tiles.raster.converting import Converted
from tiles.raster.files import open_plain
from tiles.raster.nodata import WHOLE_LIMIT
from tiles.raster.scenes import Scene, SceneIndex

_BLOCK = 256
_STEP_BYTES = 16 << 20
# Edges are straight in degrees. Pieces of about 100 m stay within a millimetre of that.
_EDGE_DEGREES = 0.001
# What every desktop GIS reads; the ZSTD of our own copies is not among them.
_COMMON_COMPRESSIONS = ("deflate", "lzw", "jpeg")
# Keeps an edge that lies on a pixel's border out of the next pixel.
_SLACK = 1e-3
_HARMLESS_TAG = re.compile(r"DATE|TIME|COPYRIGHT|^(TAGS|AREA_OR_POINT)$", re.IGNORECASE)


def selected_scenes(index_folder: Path, selection: Selection) -> list[Scene]:
    """Those near the area, of the times, paths and tags asked for. A bad selection is a 400."""
    selection.params.choice("format", ("GeoTIFF", "GTiff", "tiff", "tif"), None)
    index, area = SceneIndex(index_folder), selection.area
    near = set(index.within(_padded(antimeridian.extent_of(area))) if area else index.scenes)
    chosen = Chooser(index.scenes).choose(selection.params).chosen
    return [scene for scene in compress(index.scenes, chosen) if scene in near]


def clip_scenes(
    index_folder: Path, selection: Selection, folder: Path, progress: Progress, datum: str = ""
) -> Extraction:
    """A GeoTIFF for each scene that has data in the area. What lies outside is marked as empty.

    `datum` is that of heights, which each file is to name.
    """
    scenes, area = selected_scenes(index_folder, selection), selection.area
    extraction, taken, times = Extraction(), set[str](), {}
    for number, scene in enumerate(scenes):
        step = progress.part(number / len(scenes), (number + 1) / len(scenes))
        step.advance(0)
        outward = scene.georeference and scene.georeference.outward
        converted = Converted(scene, outward) if outward else None
        scene = converted.scene if converted else scene
        outline = _in_pixels(area, scene) if area else _frame(scene)
        outline = outline & converted.footprint if converted else outline
        if outline.is_empty:
            continue
        name = _output_name(scene, taken)
        with open_plain(scene.path) as raster:
            is_whole = outline.covers(_frame(scene)) and not (converted or datum)
            if is_whole and _is_deliverable(raster, scene):
                extraction.stored[name] = scene.path
            else:
                cut = _Cut(raster, scene, outline, converted, datum)
                extraction.files += _cut(cut, folder / name, step)
        if scene.time and (name in extraction.stored or (folder / name).exists()):
            times[name] = scene.time
    extraction.info = {"format": "GeoTIFF", **({"sceneTimes": times} if times else {})}
    extraction.info |= heights.named(datum)
    return extraction


def _padded(extent: Bounds) -> Bounds:
    """A scene's extent was found by sampling its edges, so it may fall a little short."""
    west, south, east, north = extent
    margin = max(east - west, north - south, 1e-4) / 100
    return Bounds(west - margin, south - margin, east + margin, north + margin)


def _frame(scene: Scene) -> BaseGeometry:
    return shapely.box(0, 0, scene.width, scene.height)


def _in_pixels(area: BaseGeometry, scene: Scene) -> BaseGeometry:
    """The part of an area in degrees that lies on a scene, in its columns and rows."""
    near = Bounds(*scene.extent)
    # Far from the scene, its projection may not hold.
    outline = antimeridian.part_in(area, _padded(near))
    if outline.is_empty:
        return outline
    outline = outline.segmentize(max(_EDGE_DEGREES, outline.length / 200_000))
    if near.width < 180:
        outline = shapely.transform(
            outline, partial(scene.pixel_of, systems.CGCS2000), interleaved=False
        )
        return shapely.make_valid(outline) & _frame(scene)
    outline = shapely.make_valid(reproject(outline, systems.CGCS2000, scene.system))
    if systems.is_geographic(scene.crs):
        # Some grids count longitudes from 0 to 360.
        outline = shapely.union_all([translate(outline, turn) for turn in antimeridian.TURNS])
    (a, b, c), (d, e, f) = scene.to_pixel
    return shapely.make_valid(affine_transform(outline, [a, b, d, e, c, f])) & _frame(scene)


def _output_name(scene: Scene, taken: set[str]) -> str:
    path = PurePosixPath(sidecars.split(scene.name)[0] + ".tif")
    while str(path).lower() in taken:
        path = path.with_stem(path.stem + "_")
    taken.add(str(path).lower())
    return str(path)


def _is_deliverable(raster: DatasetReader, scene: Scene) -> bool:
    """Whether the served file can go into a package as it is."""
    return bool(
        raster.profile.get("compress") in _COMMON_COMPRESSIONS
        and len(raster.files) == 1
        and raster.crs == scene.crs
    )


class _Cut(NamedTuple):
    raster: DatasetReader
    scene: Scene
    """As it goes out, which `converted` may make another than the raster's."""
    outline: BaseGeometry
    converted: Converted | None
    datum: str


def _cut(cut: _Cut, target: Path, progress: Progress) -> list[Path]:
    """The files written; none where the scene is empty all over the outline."""
    raster, scene, outline = cut[:3]
    left, top = (int(edge + _SLACK) for edge in outline.bounds[:2])
    right, bottom = (int(np.ceil(edge - _SLACK)) for edge in outline.bounds[2:])
    left, top = min(left, scene.width - 1), min(top, scene.height - 1)
    window = Window(left, top, max(right - left, 1), max(bottom - top, 1))
    target.parent.mkdir(parents=True, exist_ok=True)
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(target, "w", **_profile(raster, scene, window)) as output,
    ):
        _copy_metadata(raster, output, bool(cut.converted), "photometric" in scene.tiff_options)
        output.update_tags(**{"HEIGHT_DATUM": cut.datum} if cut.datum else {})
        has_data = _copy_pixels(cut, output, window, progress)
    # GDAL puts what a TIFF cannot hold, such as an unusual CRS, into a file beside it.
    written = [path for path in (target, Path(f"{target}.aux.xml")) if path.exists()]
    if has_data:
        _check_written(target)
        return written
    for path in written:
        path.unlink()
    return []


def _profile(raster: DatasetReader, scene: Scene, window: Window) -> dict[str, Any]:
    dtype, nodata = np.dtype(scene.dtype), raster.nodata
    is_palette = raster.colorinterp[0] == ColorInterp.palette
    is_masked = scene.has_mask or scene.alpha_band
    if nodata is None and dtype.kind != "u" and dtype.itemsize > 1 and not is_masked:
        # Many tools for heights ignore masks, and would take the outside for sea level.
        nodata = np.nan if dtype.kind == "f" else max(np.iinfo(dtype).min, -WHOLE_LIMIT)
    return {
        "driver": "GTiff",
        "width": window.width,
        "height": window.height,
        "count": raster.count,
        "dtype": scene.dtype,
        "crs": scene.crs,
        "transform": Affine(*scene.transform) @ Affine.translation(window.col_off, window.row_off),
        "nodata": nodata,
        "tiled": True,
        "blockxsize": _BLOCK,
        "blockysize": _BLOCK,
        "compress": "DEFLATE",
        "zlevel": 1,
        "predictor": 1
        if is_palette or "nbits" in scene.tiff_options
        else 3
        if dtype.kind == "f"
        else 2,
        "bigtiff": "IF_SAFER",
        "num_threads": "ALL_CPUS",
        **scene.tiff_options,
    }


def _copy_metadata(
    raster: DatasetReader, output: DatasetWriter, is_converted: bool, is_encoded: bool
) -> None:
    if raster.colorinterp[0] == ColorInterp.palette:
        output.write_colormap(1, raster.colormap(1))
    # Setting these would undo a photometric interpretation that GDAL has no words for.
    if not is_encoded:
        output.colorinterp = raster.colorinterp
    elif ColorInterp.alpha in raster.colorinterp and ColorInterp.alpha not in output.colorinterp:
        output.colorinterp = [*output.colorinterp[:-1], ColorInterp.alpha]
    output.scales, output.offsets = raster.scales, raster.offsets
    output.units, output.descriptions = raster.units, raster.descriptions
    # Any other tag may repeat a confidential system, or coordinates in it.
    tags = raster.tags()
    tags.pop("NODATA_VALUES", None)
    names = filter(_HARMLESS_TAG.search, tags) if is_converted else tags
    output.update_tags(**{name: without_parameters(tags[name]) for name in names})


def _copy_pixels(cut: _Cut, output: DatasetWriter, window: Window, progress: Progress) -> bool:
    """Whether any pixel inside the outline holds data. GDAL fills the blocks that are left out."""
    raster, scene, outline = cut[:3]
    # A pixel belongs to the area if its centre does, unless the area is too thin to hold centres.
    is_thin = outline.buffer(-0.75, quad_segs=1).is_empty
    needs_mask = scene.has_mask or (output.nodata is None and not scene.alpha_band)
    shapely.prepare(outline)
    has_data, steps = False, list(_steps(output))
    for number, step in enumerate(steps):
        progress.advance(number / len(steps))
        source = Window(
            window.col_off + step.col_off, window.row_off + step.row_off, step.width, step.height
        )
        inside = _inside(outline, source, is_thin)
        if not inside.any():
            continue
        values, mask = converting.read(
            raster, source, cut.converted, scene.has_mask or not has_data
        )
        if mask is not None:
            valid = inside & mask
            has_data = has_data or bool(valid.any())
        if not inside.all():
            np.copyto(values, np.array(output.nodata or 0).astype(values.dtype), where=~inside)
            if scene.alpha_band:
                values[scene.alpha_band - 1] *= inside
        output.write(values, window=step)
        if needs_mask:
            shown = valid if scene.has_mask else inside
            output.write_mask(shown.view(np.uint8) * np.uint8(255), window=step)
    return has_data


def _steps(output: DatasetWriter) -> Iterator[Window]:
    """Runs of whole blocks, so that each is compressed once and memory stays bounded."""
    block_bytes = _BLOCK * _BLOCK * output.count * np.dtype(output.dtypes[0]).itemsize
    width = _BLOCK * min(max(_STEP_BYTES // block_bytes, 1), 16)
    for row in range(0, output.height, _BLOCK):
        for col in range(0, output.width, width):
            yield Window(col, row, min(width, output.width - col), min(_BLOCK, output.height - row))


def _inside(outline: BaseGeometry, window: Window, all_touched: bool) -> NDArray[np.bool_]:
    (top, bottom), (left, right) = window.toranges()
    box, shape = shapely.box(left, top, right, bottom), (window.height, window.width)
    if (covered := outline.covers(box)) or not outline.intersects(box):
        return np.full(shape, covered)
    near = outline & box.buffer(2, join_style="mitre")
    burnt: NDArray[np.uint8] = rasterize(
        shapely.get_parts(near),
        shape,
        transform=Affine.translation(left, top),
        all_touched=all_touched,
        dtype="uint8",
    )
    return burnt.view(bool)


def _check_written(path: Path) -> None:
    """GDAL writes its last blocks on closing, when rasterio no longer reports a failure."""
    size = path.stat().st_size
    with open_plain(path) as raster:
        for (row, col), _window in raster.block_windows(1):
            offset, length = (
                int(raster.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", bidx=1) or 0)
                for item in ("OFFSET", "SIZE")
            )
            if not length or offset + length > size:
                raise DataError(_("%s could not be written. The disk may be full.") % path.name)

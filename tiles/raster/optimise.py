"""Give a scene a file that can be served at any zoom (§9.2): a COG with overviews."""

import functools
import glob
from dataclasses import replace
from pathlib import Path
from typing import Any

import rasterio
import rasterio.shutil
from django.utils.translation import gettext as _
from lxml import etree
from lxml.builder import E
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from catalog import storage
from catalog.models import Dataset
from catalog.progress import Progress
from realscene_core import files, isolation
from realscene_core.faults import fault_of
from tiles.raster import masks, overviews, partial, rewriting
from tiles.raster.encoding import Encoding, encoding_of
from tiles.raster.examining import Treatment
from tiles.raster.faults import not_converted
from tiles.raster.files import GDAL_ERRORS, check_complete, open_plain
from tiles.raster.inputs import Input
from tiles.raster.nodata import is_far
from tiles.raster.scenes import PICTURE_FIELDS, Scene, describe

_LARGEST_UNAIDED = 1024
_LARGEST_UNTILED = 256
_SAMPLES_IN_A_MOMENT = 32 << 20
_COG: dict[str, Any] = {
    "driver": "COG",
    "blocksize": 256,
    "compress": "ZSTD",
    "level": 1,
    "predictor": "YES",
    "overviews": "IGNORE_EXISTING",
    "overview_resampling": "AVERAGE",
    "bigtiff": "IF_SAFER",
    "num_threads": "ALL_CPUS",
}


def optimise(
    scene: Scene,
    dataset: Dataset,
    target: Path,
    progress: Progress,
    nodata: float | None = None,
    source: Input | None = None,
    treatment: Treatment | None = None,
) -> Scene:
    """The scene as it will be served: its own file if that will do, else a COG at `target`.

    `nodata` replaces the file's own, unless there is a whole `treatment`. The values of pixels that
    hold data never change. `source` is what to read, where that is not simply the scene's file.
    """
    source = source or Input(scene.path, scene.name)
    if treatment is None:
        treatment = _plain_treatment(scene, source, nodata)
    encoding = treatment.encoding
    share = 0.5 if encoding.needs_picture else 1
    with source.open_to_convert(target, progress.part(0, 0.3 * share)) as raster:
        is_kept = is_ready(raster, scene.path) and not treatment.is_amended
        if is_kept and not overviews.are_sound(scene):
            message = _(
                "The overviews in %s differ from what its pixels give, so a copy with new ones is "
                "served. Nothing needs to be done."
            )
            progress.log(message % scene.name)
            is_kept = False
        if not is_kept:
            _convert(raster, scene, treatment, source, target, progress.part(0.3 * share, share))
    if is_kept:
        scene.file = storage.keep(scene.path, dataset)
    else:
        scene = replace(
            _described(target, scene), time=scene.time, tags=scene.tags, opaque=scene.opaque
        )
    if scene.has_mask or scene.alpha_band:
        scene.nodata = None
    if encoding.needs_picture:
        _add_picture(scene, encoding, target.with_suffix(".picture.tif"), progress.part(share, 1))
    return scene


def _plain_treatment(scene: Scene, source: Input, nodata: float | None) -> Treatment:
    """For values that are not to be turned into colours."""
    with source.open() as raster:
        encoding = Encoding(scene.dtype, palette=encoding_of(raster, source.path).palette)
    if nodata is not None:
        return Treatment(encoding, [nodata], is_amended=True)
    is_by_value = not (scene.has_mask or scene.alpha_band)
    return Treatment(encoding, [float(scene.nodata)] if scene.nodata and is_by_value else [])


def _convert(
    raster: DatasetReader,
    scene: Scene,
    treatment: Treatment,
    source: Input,
    target: Path,
    progress: Progress,
) -> None:
    progress.advance(0, _("Building overviews for %s") % scene.name)
    try:
        with (
            rewriting.amended(raster, scene, treatment, target, progress.part(0, 0.2)) as amended,
            files.replacing(target) as temporary,
        ):
            writing, size = progress.part(0.2, 1), source.size * 4 // 3
            if bands := partial.collared_bands(amended, treatment.shown):
                _write_in_parts(amended, bands, temporary, writing, size)
            else:
                write_cog(amended, temporary, writing, size)
    except GDAL_ERRORS as error:
        if fault_of(error.__cause__ or error):
            raise
        # The file is to blame only if it cannot be read, which this would raise.
        for window in masks.steps(raster):
            progress.advance(0)
            masks.read(raster, scene, window=window)
        raise not_converted(source.path, str(error.__cause__ or error)) from error


def _write_in_parts(
    raster: DatasetReader, bands: list[int], target: Path, progress: Progress, size: int
) -> None:
    with (
        rewriting.drafted(target.with_suffix(".whole.tif")) as whole,
        rewriting.drafted(target.with_suffix(".part.tif")) as part,
        rewriting.viewed(partial.only(raster, bands)) as view,
    ):
        write_cog(raster, whole, progress.part(0, 0.4), size)
        write_cog(view, part, progress.part(0.4, 0.7), size)
        options = _COG | {"overviews": "FORCE_USE_EXISTING"}
        description = partial.joined(whole, part, bands)
        _copy(raster, description, target, options, progress.part(0.7, 1), size)


def _described(target: Path, original: Scene) -> Scene:
    with open_plain(target) as raster:
        return describe(raster, target, original.name, original.system)


def _add_picture(scene: Scene, encoding: Encoding, target: Path, progress: Progress) -> None:
    with (
        open_plain(scene.path) as raster,
        rewriting.decoded(raster, scene, encoding, target, progress.part(0, 0.5)) as draft,
        files.replacing(target) as temporary,
    ):
        is_classes = encoding.palette is not None and not encoding.is_blended
        write_cog(
            draft, temporary, progress.part(0.5, 1), files.size_of(Path(draft.name)), is_classes
        )
    picture = replace(_described(target, scene), opaque=rewriting.opaque_in(encoding.picture_dtype))
    scene.picture = {name: getattr(picture, name) for name in PICTURE_FIELDS}
    scene.tiff_options = encoding.tiff_options


def is_ready(raster: DatasetReader, path: Path) -> bool:
    """Whether a file can be served as it is. A truncated TIFF is refused."""
    if raster.driver == "GTiff":
        check_complete(raster, path)
    longest = max(raster.shape)
    if raster.driver != "GTiff" or len(raster.files) > 1:
        return False
    return longest <= _LARGEST_UNTILED or bool(
        raster.profile.get("tiled")
        and max(raster.block_shapes[0]) <= _LARGEST_UNAIDED
        and _halves(raster.overviews(1))
        and longest / max(raster.overviews(1), default=1) <= _LARGEST_UNAIDED
    )


def _halves(factors: list[int]) -> bool:
    return all(coarse <= 2.5 * fine for fine, coarse in zip([1, *factors], factors, strict=False))


def write_cog(
    raster: DatasetReader,
    target: Path,
    progress: Progress,
    expected_bytes: int,
    is_classes: bool = False,
) -> None:
    """`is_classes` keeps overviews to the colours that there are, as a palette does."""
    is_palette = is_classes or raster.colorinterp[0] == ColorInterp.palette
    options = _COG | ({"predictor": "NO", "overview_resampling": "NEAREST"} if is_palette else {})
    _copy(raster, _for_cog(raster), target, options, progress, expected_bytes)


def _copy(
    raster: DatasetReader,
    description: str,
    target: Path,
    options: dict[str, Any],
    progress: Progress,
    expected_bytes: int,
) -> None:
    copy = functools.partial(rasterio.shutil.copy, **options)
    # Another process cannot read what lies in this one's memory.
    is_in_memory = raster.driver == "MEM" or "/vsimem/" in description
    if is_in_memory or raster.width * raster.height * raster.count <= _SAMPLES_IN_A_MOMENT:
        copy(raster if raster.driver == "MEM" else description, target)
        return

    def written() -> list[Path]:
        """GDAL keeps overviews in files beside the target until the end."""
        return list(target.parent.glob(glob.escape(target.name) + "*"))

    def watch() -> None:
        progress.advance(min(sum(map(files.size_of, written())) / expected_bytes, 0.95))

    # rasterio's copy can neither report progress nor be stopped.
    try:
        isolation.call(copy, description, target, watch=watch)
    except BaseException:
        for path in written():
            files.remove(path)
        raise


def _for_cog(raster: DatasetReader) -> str:
    root = rewriting.description_of(raster)
    # Samples that fill their type take a predictor, and are quicker to read.
    rewriting.remove(root, "*/Metadata/MDI[@key='NBITS']")
    if raster.count > 1 and raster.nodata is not None and not is_far(raster.nodata):
        # Else overviews would leave out a band's 0 in a pixel whose other bands hold data.
        values = " ".join([repr(raster.nodata)] * raster.count)
        root.append(E.Metadata(E.MDI(values, key="NODATA_VALUES")))
    return str(etree.tostring(root, encoding="unicode"))

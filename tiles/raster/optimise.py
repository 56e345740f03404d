"""Give a scene a file that can be served at any zoom (§9.2): a COG with overviews."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import rasterio
import rasterio.shutil
from django.utils.translation import gettext as _
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader, MemoryFile

from catalog import storage
from catalog.models import Dataset
from catalog.progress import Progress
from realscene_core import files, isolation
from tiles.raster.files import as_vrt, check_complete, open_plain
from tiles.raster.inputs import Input
from tiles.raster.scenes import Scene, describe

_LARGEST_UNAIDED = 1024
_LARGEST_UNTILED = 256
_SAMPLES_IN_A_MOMENT = 32 << 20


def optimise(
    scene: Scene,
    dataset: Dataset,
    target: Path,
    progress: Progress,
    nodata: float | None = None,
    source: Input | None = None,
) -> Scene:
    """The scene as it will be served: its own file if that will do, else a COG at `target`.

    `nodata` replaces the file's own. The pixels' values never change. `source` is what to read,
    where that is not simply the scene's file.
    """
    path = scene.path
    source = source or Input(path, scene.name)
    with source.open_to_convert(target, progress.part(0, 0.3)) as raster:
        if is_ready(raster, path) and nodata is None:
            scene.file = storage.keep(path, dataset)
            return scene
        progress = progress.part(0.3, 1)
        progress.advance(0, _("Building overviews for %s") % scene.name)
        with files.replacing(target) as temporary, _amended(raster, scene.crs, nodata) as amended:
            write_cog(amended, temporary, progress, expected_bytes=source.size * 4 // 3)
    with open_plain(target) as raster:
        return describe(raster, target, scene.name, scene.system)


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


@contextmanager
def _amended(raster: DatasetReader, crs: str, nodata: float | None) -> Iterator[DatasetReader]:
    """A view of the raster with our CRS and nodata, which leaves its file untouched."""
    with MemoryFile(ext=".vrt") as view:
        view.write(as_vrt(raster).encode())
        with rasterio.open(view.name, "r+") as editable:
            editable.crs = crs
            editable.nodata = _own_nodata(raster) if nodata is None else nodata
        with rasterio.open(view.name) as amended:
            yield amended


def _own_nodata(raster: DatasetReader) -> float | None:
    """None where a picture has a mask or an alpha band, whose overviews the value would spoil.

    rasterio also gives None for a value that the pixel type cannot hold, which spoils every band.
    """
    is_masked = raster.mask_flag_enums[0] == [MaskFlags.per_dataset] and raster.count > 1
    return None if is_masked or ColorInterp.alpha in raster.colorinterp else raster.nodata


def write_cog(raster: DatasetReader, target: Path, progress: Progress, expected_bytes: int) -> None:
    is_palette = raster.colorinterp[0] == ColorInterp.palette
    options = {
        "driver": "COG",
        "blocksize": 256,
        "compress": "ZSTD",
        "level": 1,
        "predictor": "NO" if is_palette else "YES",
        "overviews": "IGNORE_EXISTING",
        "overview_resampling": "NEAREST" if is_palette else "AVERAGE",
        "bigtiff": "IF_SAFER",
        "num_threads": "ALL_CPUS",
    }
    description = as_vrt(raster)
    # Another process cannot read what lies in this one's memory.
    is_in_memory = raster.driver == "MEM" or "/vsimem/" in description
    if is_in_memory or raster.width * raster.height * raster.count <= _SAMPLES_IN_A_MOMENT:
        rasterio.shutil.copy(raster, target, **options)
        return

    def written() -> list[Path]:
        """GDAL keeps overviews in files beside the target until the end."""
        return list(target.parent.glob(glob.escape(target.name) + "*"))

    def watch() -> None:
        progress.advance(min(sum(map(files.size_of, written())) / expected_bytes, 0.95))

    # rasterio's copy can neither report progress nor be stopped.
    try:
        isolation.call(partial(rasterio.shutil.copy, **options), description, target, watch=watch)
    except BaseException:
        for path in written():
            files.remove(path)
        raise

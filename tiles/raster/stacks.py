"""Read the files of a band set as one raster."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import rasterio
from django.utils.translation import gettext as _
from lxml import etree
from lxml.builder import E
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.io import DatasetReader, MemoryFile
from rasterio.windows import Window

from catalog.progress import Progress
from catalog.sources import Source
from realscene_core.errors import DataError
from realscene_core.evidence import Note
from realscene_core.files import remove
from tiles.raster.bands import RGB, BandSet, band_sets
from tiles.raster.files import check_complete, explained, open_raster, pinned_name
from tiles.raster.inputs import Input, some_of

FILL = 0
_DECODED_ROWS = 1024


@dataclass(frozen=True)
class Stack(Input):
    """Its `path` is that of its first band."""

    files: tuple[Path, ...] = ()
    roles: tuple[str, ...] = ()
    day: str = ""
    sensor: str = ""

    @property
    def size(self) -> int:
        return sum(file.stat().st_size for file in self.files)

    @contextmanager
    def open(self, notes: list[Note] | None = None) -> Iterator[DatasetReader]:
        with (
            self._bands(notes) as rasters,
            self._joined(rasters, map(pinned_name, rasters)) as joined,
        ):
            yield joined

    @contextmanager
    def open_to_convert(self, target: Path, progress: Progress) -> Iterator[DatasetReader]:
        """Read side by side, JPEG 2000 bands overflow GDAL's cache and are decoded many times."""
        names = []
        with self._bands() as rasters, ExitStack() as drafts:
            for number, raster in enumerate(rasters):
                if raster.driver != "JP2OpenJPEG":
                    names.append(pinned_name(raster))
                    continue
                draft = target.with_suffix(f".band{number}.tif")
                drafts.callback(remove, draft)
                _decode(
                    raster, draft, progress.part(number / len(rasters), (number + 1) / len(rasters))
                )
                names.append(str(draft))
            with self._joined(rasters, names) as joined:
                yield joined

    @contextmanager
    def _bands(self, notes: list[Note] | None = None) -> Iterator[list[DatasetReader]]:
        with ExitStack() as stack:
            rasters = [
                stack.enter_context(open_raster(file, "", self.prefer, notes))
                for file in self.files
            ]
            for file, raster in zip(self.files, rasters, strict=True):
                if raster.driver == "GTiff":
                    check_complete(raster, file)
                if raster.count != 1 or _grid(raster) != _grid(rasters[0]):
                    message = _(
                        "%(name)s is not one band with the size, place and pixel type of "
                        "%(first)s, so they make no scene. Give the bands of one product."
                    )
                    raise DataError(message % {"name": file.name, "first": self.path.name})
            yield rasters

    @contextmanager
    def _joined(
        self, rasters: list[DatasetReader], names: Iterable[str]
    ) -> Iterator[DatasetReader]:
        with (
            explained(Path(self.name)),
            MemoryFile(_vrt(rasters, names, self.roles), ext=".vrt") as view,
            view.open(driver="VRT") as joined,
        ):
            yield joined


def _decode(raster: DatasetReader, draft: Path, progress: Progress) -> None:
    draft.parent.mkdir(parents=True, exist_ok=True)
    layout = {"width": raster.width, "height": raster.height, "dtype": raster.dtypes[0]}
    layout |= {"count": 1, "tiled": True}
    with (
        explained(Path(raster.name)),
        rasterio.open(draft, "w", "GTiff", transform=raster.transform, **layout) as output,
    ):
        for top in range(0, raster.height, _DECODED_ROWS):
            progress.advance(top / raster.height)
            window = Window(0, top, raster.width, min(_DECODED_ROWS, raster.height - top))
            output.write(raster.read(window=window), window=window)


def _grid(raster: DatasetReader) -> tuple[object, ...]:
    return raster.shape, raster.transform, raster.crs, raster.dtypes


def _vrt(rasters: list[DatasetReader], names: Iterable[str], roles: Sequence[str]) -> bytes:
    first = rasters[0]
    root = E.VRTDataset(rasterXSize=str(first.width), rasterYSize=str(first.height))
    if first.crs:
        root.append(E.SRS(first.crs.to_wkt(version="WKT2_2019")))
    root.append(E.GeoTransform(",".join(map(repr, first.transform.to_gdal()))))
    for number, (raster, name, role) in enumerate(zip(rasters, names, roles, strict=True), 1):
        band = E.VRTRasterBand(
            E.Description(role),
            E.NoDataValue(repr(FILL if first.nodata is None else first.nodata)),
            E.Scale(repr(raster.scales[0])),
            E.Offset(repr(raster.offsets[0])),
            E.ColorInterp(role.title() if role in RGB else "Undefined"),
            E.SimpleSource(E.SourceFilename(name), E.SourceBand("1")),
            dataType=typename_fwd[dtype_rev[raster.dtypes[0]]],
            band=str(number),
        )
        root.append(band)
    return bytes(etree.tostring(root, encoding="utf-8"))


def is_stack(band_set: BandSet) -> bool:
    """False where its names are chance: B02.tif, B03.tif and B04.tif may be map sheets."""
    if band_set.is_named:
        return True
    places = set()
    for file in band_set.bands:
        with open_raster(file) as raster:
            if raster.count != 1:
                return False
            places.add(tuple(raster.bounds))
    return len(places) < len(band_set.bands)


def stacks_among(
    source: Source, paths: list[Path], earlier_roles: Sequence[str], warnings: list[str]
) -> tuple[list[Stack], list[Path]]:
    """The band sets, with the bands that they all have; and the files that belong to none."""
    sets = list(filter(is_stack, band_sets(paths)))
    if not sets:
        return [], paths
    common = [role for role in sets[0].roles if all(role in each.roles for each in sets)]
    if earlier_roles and set(earlier_roles) <= set(common):
        common = list(earlier_roles)
    stacks, dropped = [], list[Path]()
    for each in sets:
        by_role = dict(zip(each.roles, each.bands, strict=True))
        files = tuple(by_role.pop(role) for role in common)
        dropped += by_role.values()
        folder = source.name_of(files[0]).rpartition("/")[0]
        name = f"{folder}/{each.name}".lstrip("/")
        if folder.rpartition("/")[2] == each.name:
            name = folder
        sensor = each.product_type.split()[0]
        stacks.append(Stack(files[0], name, "", files, tuple(common), each.day, sensor))
    others = [path for each in sets for path in each.others]
    if others:
        message = _("These files of satellite scenes are not used for the picture: %s.")
        warnings.append(message % some_of([path.name for path in others]))
    if dropped:
        message = _("These bands are left out, since not all scenes have them: %s.")
        warnings.append(message % some_of([path.name for path in dropped]))
    if len(types := sorted({each.product_type for each in sets})) > 1:
        message = _(
            "The scenes are of different products (%s), whose values are on different scales. "
            "They share one stretch, so some may look too dark or too bright."
        )
        warnings.append(message % ", ".join(types))
    taken = {path for each in sets for path in (*each.bands, *each.others)}
    return stacks, [path for path in paths if path not in taken]

"""Scenes: the georeferenced raster files of a dataset, and an index over them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import shapely
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader

from catalog import storage
from catalog.georeferencing.locating import Locator
from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import Bounds, Floats
from realscene_core.errors import DataError
from realscene_core.files import replacing
from realscene_core.georeference import Georeference, operations
from realscene_core.grids import View
from realscene_core.once import cached_property
from tiles.raster.dates import Period, period_of
from tiles.raster.faults import label
from tiles.raster.files import crs_of
from tiles.raster.nodata import WHOLE_LIMIT
from tiles.raster.placing import box_of

INDEX_NAME = "scenes.json"
PICTURE_FIELDS = (
    "file",
    "dtype",
    "band_count",
    "nodata",
    "alpha_band",
    "has_mask",
    "overviews",
    "opaque",
)


@dataclass(eq=False)
class Scene:
    """All that is needed to plan a read, so that only the chosen overview is ever opened."""

    name: str
    """Its path inside the dataset, as the user gave it."""
    file: str
    """The stored reference of the file that is served."""
    crs: str
    transform: list[float]
    """From pixel corners to the CRS: x = a·col + b·row + c, y = d·col + e·row + f."""
    width: int
    height: int
    extent: list[float]
    dtype: str
    band_count: int
    nodata: str | None = None
    """As text, since JSON has no NaN."""
    alpha_band: int | None = None
    has_mask: bool = False
    overviews: list[int] = field(default_factory=list)
    time: str = ""
    """When it was taken, as `dates.normalise` writes it; "" if that is not known."""
    tags: list[str] = field(default_factory=list)
    thumbnail: int | None = None
    """Its place among the dataset's thumbnails, if that has any."""
    georeference: Georeference | None = None
    """None for a picture in a system that needs no operation recorded."""
    opaque: float | None = None
    """The alpha of an opaque pixel, where that is known."""
    picture: dict[str, Any] | None = None
    """Where its values are not its colours: the PICTURE_FIELDS of a file that holds those."""
    tiff_options: dict[str, Any] = field(default_factory=dict)
    """What a TIFF of its values must state to look right, and our own copy cannot."""
    has_band_masks: bool = False
    """Only GDAL's masks of its bands tell where it has data. What is served has one mask."""

    @cached_property
    def drawn(self) -> "Scene":
        """What maps are made from. Queries and downloads read the scene itself."""
        return replace(self, **self.picture, picture=None) if self.picture else self

    @property
    def system(self) -> systems.System:
        return self.georeference or self.crs

    @property
    def path(self) -> Path:
        return storage.resolve(self.file)

    @property
    def period(self) -> Period:
        return period_of(self.time) if self.time else Period(-math.inf, -math.inf)

    @property
    def colour_bands(self) -> list[int]:
        return [band for band in range(1, self.band_count + 1) if band != self.alpha_band] or [1]

    @cached_property
    def to_pixel(self) -> Floats:
        """The inverse of `transform`, as a 2 by 3 matrix."""
        return np.linalg.inv(np.reshape([*self.transform, 0, 0, 1], (3, 3)))[:2]

    @cached_property
    def _wrapping(self) -> tuple[float, float] | None:
        """Its middle x and a turn of the earth, if a longitude may be a turn away from its own."""
        a, b, c = self.transform[:3]
        middle, turn = c + (a * self.width + b * self.height) / 2, antimeridian.period(self.crs)
        is_far_from_180 = self.extent[0] > -170 and self.extent[2] < 170 and abs(middle) < turn / 2
        # One that is centred on 0° has its edges where longitudes end.
        return (middle, turn) if turn and abs(middle) > turn / 360 and not is_far_from_180 else None

    def position(self, crs: str, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Where fractional columns and rows lie in any CRS."""
        a, b, c, d, e, f = self.transform
        x, y = a * columns + b * rows + c, d * columns + e * rows + f
        return systems.transform(self.system, crs, x, y)

    def pixel_of(self, crs: str, x: object, y: object) -> tuple[Floats, Floats]:
        """Fractional columns and rows of points given in any CRS."""
        east, north = systems.transform(crs, self.system, x, y)  # type: ignore[arg-type]
        if self._wrapping:
            east = antimeridian.nearest(east, *self._wrapping)
        (a, b, c), (d, e, f) = self.to_pixel
        with np.errstate(invalid="ignore"):
            return a * east + b * north + c, d * east + e * north + f

    @property
    def ground_resolution(self) -> float:
        """The finer side of a pixel, in metres."""
        a, b, _c, d, e, _f = self.transform
        size = min(math.hypot(a, d), math.hypot(b, e)) * systems.metres_per_unit(self.crs)
        if self.crs == systems.WEB_MERCATOR:
            size *= math.cos(math.radians(Bounds(*self.extent).centre[1]))
        return size


def describe(
    raster: DatasetReader,
    path: Path,
    name: str,
    stated_crs: systems.System = "",
    locator: Locator | None = None,
) -> Scene:
    """Check an open raster's georeferencing, and note its layout.

    A dataset's file is placed by its `locator`, and a copy of ours by the original's `system`.
    """
    if raster.transform.is_identity or not raster.transform.determinant:
        message = _(
            "%s is not georeferenced and has no coordinate system. Put its world file (.tfw) and "
            ".prj beside it, or rectify it first."
        )
        raise DataError(message % label(path))
    if "complex" in raster.dtypes[0]:
        message = _(
            "%s holds complex numbers, as radar data does, and these cannot be drawn. Export "
            "their amplitude, and publish that."
        )
        raise DataError(message % label(path))
    if len(set(raster.dtypes)) > 1:
        message = _(
            "The bands of %(name)s are of different pixel types (%(types)s). Export them in one."
        )
        types = ", ".join(dict.fromkeys(raster.dtypes))
        raise DataError(message % {"name": label(path), "types": types})
    bounds = box_of(raster.transform, (raster.width, raster.height))
    if isinstance(stated_crs, Georeference):
        georeference, extent = stated_crs, systems.checked_extent(stated_crs, bounds, label(path))
    else:
        locator = locator or Locator.stating(stated_crs)
        crs = locator.crs_of(lambda: crs_of(raster, path))
        georeference, extent = locator.place(crs, bounds, label(path))
    return replace(
        unplaced(raster),
        name=name,
        file=storage.reference(path),
        crs=georeference.crs,
        extent=list(extent),
        georeference=georeference,
    )


def unplaced(raster: DatasetReader) -> Scene:
    """Its size and bands alone."""
    roles, flags = raster.colorinterp, raster.mask_flag_enums[0]
    has_alpha = ColorInterp.alpha in roles and raster.count > 1
    has_band_masks = _has_band_masks(raster)
    return Scene(
        name="",
        file="",
        crs="",
        transform=list(raster.transform)[:6],
        width=raster.width,
        height=raster.height,
        extent=[],
        dtype=raster.dtypes[0],
        band_count=raster.count,
        nodata=None if raster.nodata is None or has_band_masks else repr(float(raster.nodata)),
        alpha_band=roles.index(ColorInterp.alpha) + 1 if has_alpha else None,
        has_mask=flags == [MaskFlags.per_dataset] or has_band_masks,
        has_band_masks=has_band_masks,
        overviews=raster.overviews(1),
    )


def _has_band_masks(raster: DatasetReader) -> bool:
    flags, values = raster.mask_flag_enums, set(map(repr, raster.nodatavals))
    if flags[0] == [MaskFlags.per_dataset, MaskFlags.nodata]:
        # One colour is the key, as in a PNG.
        key = set(raster.tags().get("NODATA_VALUES", "").split())
        return len(key) > 1 or raster.nodata is None
    is_too_long = flags[0] == [MaskFlags.nodata] and "int64" in raster.dtypes[0]
    is_too_long = is_too_long and (raster.nodata is None or abs(raster.nodata) > WHOLE_LIMIT)
    return is_too_long or not all(flags) or len(values - {"None"}) > 1


def extent_of(scenes: Iterable[Scene]) -> Bounds:
    return antimeridian.union(scene.extent for scene in scenes)


def save(scenes: list[Scene], folder: Path) -> None:
    names = [each.name for each in fields(Scene)]
    items = [{name: getattr(scene, name) for name in names} for scene in scenes]
    operations.pack(items)
    with replacing(folder / INDEX_NAME) as temporary:
        temporary.write_bytes(orjson.dumps(items))


def load(folder: Path) -> list[Scene]:
    """In the order in which they were added."""
    items = operations.unpack(orjson.loads((folder / INDEX_NAME).read_bytes()))
    return [Scene(**item) for item in items]


class SceneIndex:
    """The scenes saved in a folder, bottom first: by time, and then as they were added.

    Where they lie on both sides of 180°, their extents all count on past it, as the dataset's does.
    """

    def __init__(self, folder: Path) -> None:
        self.scenes = sorted(load(folder), key=lambda scene: scene.period.start)
        self.extents = antimeridian.gathered([scene.extent for scene in self.scenes])
        self.extent = antimeridian.enclosing(self.extents)
        if self.extent.crosses:
            for scene, extent in zip(self.scenes, self.extents.tolist(), strict=True):
                scene.extent = extent
        self.resolution = min(scene.ground_resolution for scene in self.scenes)
        self._tree = shapely.STRtree(shapely.box(*self.extents.T))

    def extent_at(self, positions: NDArray[Any] | slice) -> Bounds:
        return antimeridian.enclosing(self.extents[positions]).as_extent()

    def within(self, extent: Bounds) -> list[Scene]:
        """The scenes that may touch an extent in degrees, topmost first."""
        return [self.scenes[i] for i in self._positions_within(extent)]

    def in_view(self, view: View) -> list[Scene]:
        return [self.scenes[i] for i in self.positions_in_view(view)]

    def positions_in_view(self, view: View) -> NDArray[np.intp]:
        """`in_view`, as positions in `scenes`."""
        # Only the part with data is turned into degrees: a map may reach past its projection.
        shown = view.bounds.intersection(footprint(self.extent, view.crs) or view.bounds)
        if shown and len(self.scenes) == 1:
            return np.zeros(1, np.intp)
        extent = shown and systems.transform_bounds(view.crs, systems.CGCS2000, shown, steps=5)
        if extent is None:
            return np.zeros(0, np.intp)
        return self._positions_within(_widened(extent, 1 / 100))

    def _positions_within(self, extent: Bounds) -> NDArray[np.intp]:
        touched = np.zeros(len(self.scenes), bool)
        for turn in antimeridian.TURNS:
            if extent.west + turn <= self.extent.east and extent.east + turn >= self.extent.west:
                touched[self._tree.query(shapely.box(*extent.moved(turn)))] = True
        return np.flatnonzero(touched)[::-1]


@lru_cache(maxsize=4096)
def footprint(extent: Bounds, crs: str) -> Bounds | None:
    """A box around an extent in degrees; None where that is too wide for a local projection."""
    is_local = crs != systems.WEB_MERCATOR and not systems.is_geographic(crs)
    if is_local and extent.east - extent.west > 30:
        return None
    return systems.transform_bounds(systems.CGCS2000, crs, _widened(extent, 1 / 500))


def _widened(extent: Bounds, share: float) -> Bounds:
    west, south, east, north = extent
    slack = max(east - west, north - south) * share
    return Bounds(west - slack, max(south - slack, -90), east + slack, min(north + slack, 90))

"""Scenes: the georeferenced raster files of a dataset, and an index over them."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property, reduce
from pathlib import Path

import numpy as np
import orjson
import shapely
from django.utils.translation import gettext as _
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader

from catalog import storage
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from realscene_core.files import replacing
from realscene_core.grids import View
from tiles.raster.files import crs_of

INDEX_NAME = "scenes.json"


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

    @property
    def path(self) -> Path:
        return storage.resolve(self.file)

    @cached_property
    def to_pixel(self) -> systems.Floats:
        """The inverse of `transform`, as a 2 by 3 matrix."""
        return np.linalg.inv(np.reshape([*self.transform, 0, 0, 1], (3, 3)))[:2]

    def pixel_of(self, crs: str, x: object, y: object) -> tuple[systems.Floats, systems.Floats]:
        """Fractional columns and rows of points given in any CRS."""
        east, north = systems.transform(crs, self.crs, x, y)  # type: ignore[arg-type]
        if self.transform[2] + self.transform[0] * self.width > 181 and systems.is_geographic(
            self.crs
        ):
            east = np.where(east < self.transform[2], east + 360, east)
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


def describe(raster: DatasetReader, path: Path, name: str, stated_crs: str = "") -> Scene:
    """Check an open raster's georeferencing, and note its layout."""
    if raster.transform.is_identity or not raster.transform.determinant:
        message = _(
            "%s is not georeferenced and has no coordinate system. Put its world file (.tfw) and "
            ".prj beside it, or rectify it first."
        )
        raise DataError(message % path.name)
    if "complex" in raster.dtypes[0] or len(set(raster.dtypes)) > 1:
        raise DataError(_("The pixel type of %s cannot be published.") % path.name)
    crs = crs_of(raster, path, stated_crs)
    a, b, c, d, e, f = transform = list(raster.transform)[:6]
    corners = [(col, row) for col in (0, raster.width) for row in (0, raster.height)]
    xs, ys = [a * i + b * j + c for i, j in corners], [d * i + e * j + f for i, j in corners]
    extent = systems.checked_extent(crs, Bounds(min(xs), min(ys), max(xs), max(ys)), path.name)
    roles, flags = raster.colorinterp, raster.mask_flag_enums[0]
    return Scene(
        name=name,
        file=storage.reference(path),
        crs=crs,
        transform=transform,
        width=raster.width,
        height=raster.height,
        extent=list(extent),
        dtype=raster.dtypes[0],
        band_count=raster.count,
        nodata=None if raster.nodata is None else repr(float(raster.nodata)),
        alpha_band=roles.index(ColorInterp.alpha) + 1 if ColorInterp.alpha in roles else None,
        has_mask=flags == [MaskFlags.per_dataset],
        overviews=raster.overviews(1),
    )


def extent_of(scenes: Iterable[Scene]) -> Bounds:
    return reduce(Bounds.union, (Bounds(*scene.extent) for scene in scenes))


def save(scenes: list[Scene], folder: Path) -> None:
    with replacing(folder / INDEX_NAME) as temporary:
        temporary.write_bytes(orjson.dumps([asdict(scene) for scene in scenes]))


class SceneIndex:
    """The scenes saved in a folder. A later scene lies on top of an earlier one."""

    def __init__(self, folder: Path) -> None:
        self.scenes = [Scene(**item) for item in orjson.loads((folder / INDEX_NAME).read_bytes())]
        self.extent = extent_of(self.scenes)
        self.resolution = min(scene.ground_resolution for scene in self.scenes)
        self._tree = shapely.STRtree(shapely.box(*np.array([s.extent for s in self.scenes]).T))

    def within(self, extent: Bounds) -> list[Scene]:
        """The scenes that may touch an extent in degrees, topmost first."""
        if len(self.scenes) == 1:
            return self.scenes if extent.intersection(self.extent) else []
        return [self.scenes[i] for i in np.sort(self._tree.query(shapely.box(*extent)))[::-1]]

    def in_view(self, view: View) -> list[Scene]:
        extent = systems.transform_bounds(view.crs, systems.CGCS2000, view.bounds, steps=5)
        if extent is None:
            return []
        west, south, east, north = extent
        slack = max(east - west, north - south) / 100
        return self.within(Bounds(west - slack, south - slack, east + slack, north + slack))

"""PROJ pipelines from a system's coordinates to CGCS2000 degrees, east first."""

import math
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError
from pyproj.transformer import TransformerGroup

from realscene_core.errors import DataError
from realscene_core.georeference.definitions import bound_part, definition, horizontal

Floats = NDArray[np.float64]
Box = tuple[float, float, float, float]

ARC_SECOND = math.radians(1 / 3600)
_START, _NOTHING = "+proj=pipeline", "+proj=noop"
_CGCS2000_ELLIPSOID = "+a=6378137 +rf=298.257222101"
_HELMERT_KEYS = ("x", "y", "z", "rx", "ry", "rz", "s")


class Plane(NamedTuple):
    """East = dx + a·x − b·y and north = dy + b·x + a·y, for x east and y north."""

    dx: float
    dy: float
    a: float
    b: float


class Registered(NamedTuple):
    title: str
    accuracy: float | None
    area: Box
    pipeline: str


def _steps(transformer: Transformer) -> str:
    text = transformer.to_proj4() or ""
    if text == _NOTHING:
        return ""
    return text.removeprefix(_START) if text.startswith(_START) else f" +step {text}"


def _ellipsoid(crs: str) -> str:
    ellipsoid = horizontal(definition(crs)).ellipsoid
    assert ellipsoid
    return f"+a={ellipsoid.semi_major_metre!r} +b={ellipsoid.semi_minor_metre!r}"


@lru_cache(maxsize=256)
def _unprojection(crs: str) -> str:
    """To degrees on its own ellipsoid. To a datum without a name PROJ knows no shift."""
    degrees = CRS(f"+proj=longlat {_ellipsoid(crs)} +type=crs")
    return _steps(Transformer.from_crs(horizontal(definition(crs)), degrees, always_xy=True))


def composed(crs: str, helmert: tuple[float, ...] | None = None, plane: Plane | None = None) -> str:
    """The plane shift into `crs`, its projection undone, then the datum shift at height 0.

    `helmert` is metres, arc seconds and ppm by the position-vector convention.
    """
    steps = _unprojection(crs)
    if plane:
        dx, dy, a, b = map(float, plane)
        turn = f"+s11={a!r} +s12={-b!r} +s21={b!r} +s22={a!r}"
        steps = f" +step +proj=affine +xoff={dx!r} +yoff={dy!r} {turn}{steps}"
    if helmert:
        values = " ".join(f"+{k}={float(v)!r}" for k, v in zip(_HELMERT_KEYS, helmert, strict=True))
        steps += (
            " +step +proj=unitconvert +xy_in=deg +xy_out=rad"
            f" +step +proj=cart {_ellipsoid(crs)}"
            f" +step +proj=helmert {values} +convention=position_vector"
            f" +step +inv +proj=cart {_CGCS2000_ELLIPSOID}"
            " +step +proj=unitconvert +xy_in=rad +xy_out=deg"
        )
    return _START + steps if steps else ""


@lru_cache(maxsize=16)
def from_cartesian(crs: str) -> Transformer:
    return Transformer.from_pipeline(f"{_START} +step +inv +proj=cart {_ellipsoid(crs)}")


def as_bound(crs: str) -> str:
    """For a definition that names a grid of shifts."""
    return _START + _steps(Transformer.from_crs(bound_part(crs), "EPSG:4326", always_xy=True))


@lru_cache(maxsize=64)
def registered(crs: str) -> list[Registered]:
    """EPSG's operations to WGS 84 that can run here, as PROJ ranks them."""
    flat = horizontal(definition(crs))
    # PROJ warns of better ones whose grids are not installed.
    with warnings.catch_warnings(action="ignore"):
        group = TransformerGroup(flat, "EPSG:4326", always_xy=True, allow_ballpark=False)
    found = []
    for each in group.transformers:
        shifts = [step.name for step in each.operations or () if step.type_name == "Transformation"]
        if each.area_of_use:
            steps, accuracy = _steps(each), each.accuracy if each.accuracy >= 0 else None
            title = " + ".join(shifts) or each.description
            found.append(
                Registered(title, accuracy, each.area_of_use.bounds, steps and _START + steps)
            )
    return found


def holds(area: Box, extent: Box) -> bool:
    west, south, east, north = area
    is_between = south <= extent[1] and extent[3] <= north
    width = (east - west) % 360 or 360
    return is_between and (extent[0] - west) % 360 + extent[2] - extent[0] <= width + 1e-9


@dataclass(frozen=True)
class Leg:
    """A pipeline that is ready to run either way. A point that has no image becomes infinite."""

    transformer: Transformer = field(repr=False)
    is_inexact: bool
    """A datum shift at height 0 ends at another height, so its inverse misses by millimetres."""

    def forward(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return run(self.transformer, x, y)

    def back(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        first = run(self.transformer, x, y, "INVERSE")
        if not self.is_inexact:
            return first
        again = run(self.transformer, *self.forward(*first), "INVERSE")
        with np.errstate(invalid="ignore"):
            misses = np.subtract(first, again)
        misses = np.where(np.abs(misses) < 1, misses, 0)
        return first[0] + misses[0], first[1] + misses[1]


@lru_cache(maxsize=256)
def leg(pipeline: str) -> Leg:
    try:
        return Leg(Transformer.from_pipeline(pipeline), "helmert" in pipeline)
    except ProjError:
        # PROJ's message would repeat the parameters.
        raise DataError(
            _("These parameters or control points describe no possible shift.")
        ) from None


def run(
    transformer: Transformer, x: Floats, y: Floats, direction: str = "FORWARD"
) -> tuple[Floats, Floats]:
    # pyproj treats an array of one element as a scalar, which numpy deprecates.
    points: Any = (x.item(), y.item()) if x.size == 1 else (x, y)
    east, north = transformer.transform(*points, direction=direction)  # type: ignore[call-overload]
    return np.reshape(east, x.shape), np.reshape(north, y.shape)

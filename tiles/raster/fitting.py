"""Turn control points, and ArcGIS's adjustments, into the affine transform that a scene has."""

from typing import NamedTuple

import numpy as np
from rasterio.transform import Affine

from tiles.raster.testimony import Links, Point, Xform, usable

# ArcGIS puts the centre of an unplaced raster's first pixel at 0, 0, and counts y upwards.
_PIXELS = Affine(1, 0, -0.5, 0, -1, 0.5)
# Control points may lie this share of the raster's size outside it.
_MARGIN = 0.25


class Fit(NamedTuple):
    transform: Affine
    residual: float = 0
    """How far it misses a control point at most, in the units of the ground."""


def through(links: Links, order: int = 1) -> Fit | None:
    """By least squares. As in ArcGIS, one point only shifts, and two also turn and scale."""
    sources, targets = np.array(links.sources), np.array(links.targets)
    if not len(sources) or sources.shape != targets.shape:
        return None
    if not np.isfinite([sources, targets]).all():
        return None
    start, end = sources.mean(axis=0), targets.mean(axis=0)
    sources, targets = sources - start, targets - end
    if order == 0 or len(sources) == 1:
        matrix = np.identity(2)
    elif len(sources) == 2 and sources.any():
        turn = complex(*targets[0]) / complex(*sources[0])
        matrix = np.array([[turn.real, turn.imag], [-turn.imag, turn.real]])
    else:
        matrix, _sums, rank, _values = np.linalg.lstsq(sources, targets, rcond=1e-6)
        if rank < 2:
            return None
    (a, d), (b, e) = matrix.tolist()
    c, f = (end - start @ matrix).tolist()
    residual = float(np.hypot(*(sources @ matrix - targets).T).max())
    return Fit(Affine(a, b, c, d, e, f), residual) if a * e != b * d else None


def adjusted(
    xform: Xform, base: Affine | None, size: tuple[int, int], dpi: Point | None
) -> Fit | None:
    """`base` is the raster's place before the adjustment. None for one that we cannot follow."""
    # A scan with a resolution is shown in inches from its lower left corner.
    inches = dpi and Affine(1 / dpi[0], 0, 0, 0, -1 / dpi[1], size[1] / dpi[1])
    if fit := through(xform.links, xform.order):
        is_mirrored = fit.transform.determinant < 0
        bare = Affine.identity() if is_mirrored else Affine(1, 0, 0, 0, -1, size[1])
        spaces = (each for each in (base, inches, _PIXELS, bare) if each)
        space = next((each for each in spaces if _holds(each, size, xform.links.sources)), base)
    elif xform.coefficients:
        fit, space = Fit(xform.coefficients), base or inches or _PIXELS
    else:
        return None
    transform = space and usable(fit.transform @ space)
    return Fit(transform, fit.residual) if transform else None


def _holds(space: Affine, size: tuple[int, int], points: list[Point]) -> bool:
    shares = np.array([~space @ point for point in points]) / size
    # Inches are so few that they lie close to any corner, so the side on which they lie must tell.
    return bool(np.abs(shares - 0.5).max() <= 0.5 + _MARGIN and shares.mean(axis=0).min() >= 0)

"""Fit a shift to control points by least squares, leaving out those that do not belong."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core import crs as systems
from realscene_core.crs import CGCS2000, Floats
from realscene_core.errors import DataError
from realscene_core.georeference import Method, operations
from realscene_core.georeference.definitions import definition, horizontal
from realscene_core.georeference.operations import Shift
from realscene_core.georeference.pipelines import ARC_SECOND, Plane

FEWEST = {Method.THREE: 1, Method.PLANE: 2, Method.SEVEN: 3}
# A point that misses by less is never an outlier, however well the others agree.
_NOISE_METRES = 0.05
_FALSE_ALARMS = 0.01
_MOST_OUTLIERS = 50
# Just enough to settle the parameters that move nothing along the ground.
_WEIGHT_OF_HEIGHT = 0.02

Mask = NDArray[np.bool_]


class Fit(NamedTuple):
    shift: Shift
    """Its accuracy is None where there are no more points than it takes."""
    residuals: Floats
    """For each point, the metres east and north by which it lands beside its target."""
    used: Mask


class _Model(NamedTuple):
    design: Floats
    """By point, coordinate and unknown."""
    wanted: Floats
    shift: Callable[[Floats], Shift]
    freedoms: int
    """How many of the unknowns move points on the ground."""


def fit(method: Method, crs: str, sources: Floats, targets: Floats) -> Fit:
    """`targets` are CGCS2000 degrees. `sources` are in `crs`, or in a plane that leads to it."""
    if len(np.unique(sources, axis=0)) < FEWEST[method]:
        message = _("This fit takes %d or more different control points.")
        raise DataError(message % FEWEST[method])
    if method == Method.PLANE:
        model = _plane(sources, np.column_stack(systems.transform(CGCS2000, crs, *targets.T)))
    else:
        model = _helmert(crs, sources, targets, method == Method.SEVEN)
    if not (np.isfinite(model.design).all() and np.isfinite(model.wanted).all()):
        raise DataError(_("The control points do not fit %s.") % systems.label(crs))
    used = _without_outliers(model)
    shift = model.shift(_solve(model, used))
    landed = systems.transform(operations.shifted(crs, shift), CGCS2000, *sources.T)
    misses = _on_ellipsoid(np.column_stack(landed)) - _on_ellipsoid(targets)
    residuals = np.einsum("nij,nj->ni", _local_axes(targets)[:, :2], misses)
    count = int(used.sum())
    spare = count - model.freedoms / 2
    accuracy = float(np.sqrt((residuals[used] ** 2).sum() / spare)) if spare > 0 else None
    return Fit(Shift(shift.helmert, shift.plane, accuracy, count), residuals, used)


def _plane(sources: Floats, targets: Floats) -> _Model:
    centre = sources.mean(axis=0)
    reach = np.abs(sources - centre).max()
    x, y = ((sources - centre) / reach).T
    one, none = np.ones_like(x), np.zeros_like(x)

    def shift(solved: Floats) -> Shift:
        a, b = solved[2:] / reach
        east, north = solved[:2] - np.array([[a, -b], [b, a]]) @ centre
        return Shift(plane=Plane(east, north, a, b))

    return _Model(
        np.array([[one, none, x, -y], [none, one, y, x]]).transpose(2, 0, 1), targets, shift, 4
    )


def _helmert(crs: str, sources: Floats, targets: Floats, is_seven: bool) -> _Model:
    """Between the surfaces of the two ellipsoids, since heights take no part in the shift."""
    longitude, latitude = np.radians(
        systems.transform(operations.unshifted(crs), CGCS2000, *sources.T)
    )
    ellipsoid = horizontal(definition(crs)).ellipsoid
    assert ellipsoid
    a, b = ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre
    with np.errstate(invalid="ignore"):
        across, up = a * a * np.cos(latitude), b * b * np.sin(latitude)
        points = np.column_stack([across * np.cos(longitude), across * np.sin(longitude), up])
        points /= np.hypot(a * np.cos(latitude), b * np.sin(latitude))[:, None]
        centre = points.mean(axis=0)
        reach = max(np.abs(points - centre).max(), 1)
    x, y, z = ((points - centre) / reach).T
    one, none = np.ones_like(x), np.zeros_like(x)
    rows = [
        [one, none, none, none, z, -y, x],
        [none, one, none, -z, none, x, y],
        [none, none, one, y, -x, none, z],
    ]

    def shift(solved: Floats) -> Shift:
        turn, scale = (solved[3:6] / reach, solved[6] / reach) if is_seven else (np.zeros(3), 0)
        moved = solved[:3] - np.cross(turn, centre) - scale * centre
        return Shift(tuple(map(float, (*moved, *(turn / (1 + scale) / ARC_SECOND), scale * 1e6))))

    design = np.array(rows).transpose(2, 0, 1)[:, :, : 7 if is_seven else 3]
    weighed = _local_axes(targets) * np.array([[1], [1], [_WEIGHT_OF_HEIGHT]])
    wanted = np.einsum("nij,nj->ni", weighed, _on_ellipsoid(targets) - points)
    return _Model(weighed @ design, wanted, shift, 4 if is_seven else 2)


def _solve(model: _Model, used: Mask) -> Floats:
    design = model.design[used].reshape(-1, model.design.shape[2])
    # Points along one line leave a rotation open, which then stays 0.
    return np.asarray(np.linalg.lstsq(design, model.wanted[used].ravel(), rcond=1e-5)[0], float)


def _without_outliers(model: _Model) -> Mask:
    """Take the worst point out, again and again, and keep the last step that an F test bears out.

    Stopping at the first step that it does not would let two outliers hide each other.
    """
    count = len(model.wanted)
    used = np.ones(count, bool)
    kept = used.copy()
    for _step in range(min(max(count // 3, 1), _MOST_OUTLIERS)):
        spare = 2 * (int(used.sum()) - 1) - model.freedoms
        if spare <= 0:
            break
        design = model.design[used]
        misses = model.wanted[used] - design @ _solve(model, used)
        flat = design.reshape(-1, design.shape[2])
        leverage = design @ np.linalg.pinv(flat.T @ flat, rcond=1e-10) @ design.transpose(0, 2, 1)
        inverse = np.linalg.pinv(np.eye(misses.shape[1]) - leverage, rcond=1e-6)
        apart = np.einsum("nij,nj->ni", inverse, misses)
        gains = (apart * misses).sum(axis=1)
        worst = int(gains.argmax())
        rest = max((misses**2).sum() - gains[worst], 1e-12)
        chance = (1 + gains[worst] / rest) ** (-spare / 2)
        used[np.flatnonzero(used)[worst]] = False
        if chance < _FALSE_ALARMS / count and np.linalg.norm(apart[worst]) > _NOISE_METRES:
            kept = used.copy()
    return kept


def _on_ellipsoid(places: Floats) -> Floats:
    return systems.to_ecef(places[:, 0], places[:, 1], 0)


def _local_axes(places: Floats) -> Floats:
    """For each place, its east, north and up as rows."""
    longitude, latitude = np.radians(places.T)
    outward = np.column_stack([np.cos(longitude), np.sin(longitude), 0 * longitude])
    up = outward * np.cos(latitude)[:, None] + np.outer(np.sin(latitude), (0, 0, 1))
    east = np.cross((0, 0, 1), outward)
    return np.stack([east, np.cross(up, east), up], axis=1)

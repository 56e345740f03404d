"""Cut from a coarse surface the part that a finer one replaces."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from realscene_core.crs import Floats
from tiles.scene.meshes.model import Part

# Neighbours share their borders only to within rounding.
_SEAM_METRES = 0.002
_LEAST_AREA = 1e-6


def uncovered(coarse: Sequence[Part], fine: Sequence[Part], height_slack: float) -> list[Part]:
    """What lies beside `fine` when seen from above, or well above or below it."""
    if not (coarse and fine):
        return list(coarse)
    corners = np.concatenate([part.positions[part.triangles] for part in fine])
    footprint, inner = _footprint(corners)
    low, high = corners[..., 2].min() - height_slack, corners[..., 2].max() + height_slack
    surfaces = [part.positions[part.triangles] for part in coarse]
    plans = [shapely.convex_hull(shapely.multipoints(each[..., :2])) for each in surfaces]
    over = [shapely.intersects(inner, each) | shapely.covers(footprint, each) for each in plans]
    near = [
        is_over & (each[..., 2].max(axis=1) >= low) & (each[..., 2].min(axis=1) <= high)
        for is_over, each in zip(over, surfaces, strict=True)
    ]
    # A finer surface replaces something, however far from it the coarse one lies.
    touched = near if any(each.any() for each in near) else over
    cut = (_without(*each, footprint) for each in zip(coarse, plans, touched, strict=True))
    return [part for part in cut if len(part.triangles)]


def _footprint(corners: Floats) -> tuple[shapely.Geometry, shapely.Geometry]:
    """With its seam, and without."""
    plans = shapely.polygons(corners[..., :2])
    whole = shapely.union_all(plans[shapely.area(plans) > _LEAST_AREA], grid_size=_SEAM_METRES / 20)
    outer = shapely.buffer(whole, _SEAM_METRES, join_style="mitre")
    inner = shapely.buffer(outer, -2 * _SEAM_METRES, join_style="mitre")
    shapely.prepare([outer, inner])
    return outer, inner


def _without(
    part: Part, plans: NDArray[Any], touched: NDArray[np.bool_], footprint: shapely.Geometry
) -> Part:
    """Triangles across the footprint's edge are cut along it. Upright ones stay whole."""
    gone = touched & shapely.covers(footprint, plans)
    crossing = touched & ~gone & (shapely.area(plans) > _LEAST_AREA)
    rests = shapely.constrained_delaunay_triangles(shapely.difference(plans[crossing], footprint))
    pieces, owners = shapely.get_parts(rests, return_index=True)
    points = shapely.get_coordinates(pieces).reshape(-1, 4, 2)[:, :3]
    sources = part.triangles[crossing][owners]
    first, second, third = part.positions[sources][..., :2].transpose(1, 0, 2)
    edges = np.stack([second - first, third - first], axis=1)
    shares = (points - first[:, None]) @ np.linalg.inv(edges)
    weights = np.concatenate([1 - shares.sum(axis=2, keepdims=True), shares], axis=2)
    is_turned = np.linalg.det(weights) < 0
    weights[is_turned] = weights[is_turned, ::-1]

    def extended(values: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([values, (weights @ values[sources]).reshape(-1, values.shape[1])])

    new = len(part.positions) + np.arange(3 * len(pieces)).reshape(-1, 3)
    return replace(
        part,
        positions=extended(part.positions),
        triangles=np.concatenate([part.triangles[~gone & ~crossing], new]),
        uvs=None if part.uvs is None else extended(part.uvs),
        colours=None if part.colours is None else extended(part.colours).round().astype(np.uint8),
    ).cleaned()

"""Reduce a surface to fewer triangles."""

import fast_simplification
import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import Floats
from tiles.scene.meshes.model import distinct


def simplified(corners: Floats, target: int) -> Floats:
    """About `target` triangles (n, 3, 3) in the shape of these."""
    if len(corners) <= target:
        return corners
    points = corners.reshape(-1, 3)
    low, size = points.min(axis=0), float(np.ptp(points, axis=0).max()) or 1.0
    # The library's thresholds are absolute, so every surface is brought to one size.
    scale = 100 / size
    points, triangles = (points - low) * scale, np.arange(len(points)).reshape(-1, 3)
    # Tiles store their shared vertices from different centres, which differ in the last digits.
    points, triangles = _merged(points, triangles, 0.002)
    # Collapsing edges would eat into the border and open cracks, so it is thinned apart.
    cell = 0.05
    while (border := _on_border(triangles, len(points))).sum() > target / 3 and cell < 100:
        points, triangles = _merged(points, triangles, cell, border)
        cell *= 1.4
    if len(triangles) > target:
        points, triangles = fast_simplification.simplify(
            points, triangles, target_count=target, preserve_border=True
        )
    while len(triangles) > target * 1.5:
        points, triangles = _merged(points, triangles, cell)
        cell *= 1.4
    if not len(triangles):
        return corners[:: len(corners) // target + 1]
    return np.asarray(points[triangles] / scale + low)


def _on_border(triangles: NDArray[np.intp], count: int) -> NDArray[np.bool_]:
    """For each vertex, whether it ends an edge that only one triangle has."""
    following = np.roll(triangles, 1, axis=1)
    keys = np.minimum(triangles, following) * count + np.maximum(triangles, following)
    edges, uses = np.unique(keys, return_counts=True)
    border = np.zeros(count, bool)
    border[np.concatenate(np.divmod(edges[uses == 1], count))] = True
    return border


def _merged(
    points: Floats, triangles: NDArray[np.intp], cell: float, only: NDArray[np.bool_] | bool = True
) -> tuple[Floats, NDArray[np.intp]]:
    """With one vertex for each cell of a grid, and without the triangles that this flattens."""
    apart = np.where(only, -1, np.arange(len(points)))
    chosen, places = distinct(np.column_stack([np.floor(points / cell + 0.37), apart]))
    triangles = places[triangles]
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    return points[chosen], triangles[np.sort(distinct(np.sort(triangles, axis=1))[0])]

"""Reduce a surface to fewer triangles."""

import fast_simplification
import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import Floats
from tiles.scene.meshes.model import distinct

_TOLERATED = 1.5
"""How far above the target a gentler method may end."""


def simplified(corners: Floats, target: int) -> Floats:
    """About `target` triangles (n, 3, 3) in the shape of these."""
    if len(corners) <= target:
        return corners
    points = corners.reshape(-1, 3)
    low, size = points.min(axis=0), float(np.ptp(points, axis=0).max()) or 1.0
    # The library's thresholds are absolute, so every surface is brought to one size.
    scale = 100 / size
    # Tiles store their shared vertices from different centres, which differ in the last digits.
    points, triangles = _merged(
        (points - low) * scale, np.arange(len(points)).reshape(-1, 3), 0.002
    )
    # Keeping the border leaves no cracks between neighbours, but loose pieces are all border.
    for keep_border in (True, False):
        if len(triangles) > target * (1 if keep_border else _TOLERATED):
            points, triangles = fast_simplification.simplify(
                points, triangles, target_count=target, preserve_border=keep_border
            )
    cell = 0.1
    while len(triangles) > target * _TOLERATED:
        points, triangles = _merged(points, triangles, cell)
        cell *= 1.5
    if not len(triangles):
        return corners[:: len(corners) // target + 1]
    return np.asarray(points[triangles] / scale + low)


def _merged(
    points: Floats, triangles: NDArray[np.intp], cell: float
) -> tuple[Floats, NDArray[np.intp]]:
    """With one vertex for each cell of a grid, and without the triangles that this flattens."""
    chosen, places = distinct(np.floor(points / cell + 0.37))
    triangles = places[triangles]
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    return points[chosen], triangles[np.sort(distinct(np.sort(triangles, axis=1))[0])]

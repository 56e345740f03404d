"""Turn flat polygons in space into triangles."""

from collections.abc import Sequence

import mapbox_earcut
import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import Floats


def area_vectors(corners: Floats) -> Floats:
    """For triangles (n, 3, 3): vectors out of their front, as long as twice their area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def unit(vectors: Floats) -> Floats:
    """Vectors of length one; those with no length point up."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(lengths > 1e-12, vectors / np.maximum(lengths, 1e-12), (0.0, 0.0, 1.0))


def triangulate(points: Floats, ring_ends: Sequence[int]) -> NDArray[np.intp]:
    """Triangles of an outer ring and its holes, which face the same way as that ring."""
    flat = points - points[0]
    # Newell's normal, from the ring's signed areas in the three planes of the axes.
    products = flat[: ring_ends[0] - 1].T @ flat[1 : ring_ends[0]]
    normal = (products - products.T)[[1, 2, 0], [2, 0, 1]]
    axis = int(np.abs(normal).argmax())
    plane = np.ascontiguousarray(flat[:, [(axis + 1) % 3, (axis + 2) % 3]])
    found = mapbox_earcut.triangulate_float64(plane, np.array(ring_ends, np.uint32))
    # Earcut's triangles run counter-clockwise in the plane, however the ring ran.
    triangles = found.astype(np.intp).reshape(-1, 3)
    return triangles if normal[axis] > 0 else triangles[:, ::-1]

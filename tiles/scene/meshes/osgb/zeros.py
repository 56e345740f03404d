"""Tell the zeros that an interrupted copy or a bad sector leaves from those that a mesh means."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

ZEROED_BYTES = 256
# The tip of a cone or the pole of a sphere may be at zero some dozens of times over.
_FEWEST_VERTICES, _MOST_AT_A_TIP = 8, 340
_FEWEST_UVS = 64


def has_zeroed_indices(indices: NDArray[Any]) -> bool:
    return bytes(ZEROED_BYTES) in indices.tobytes()


def has_zeroed_vertices(positions: NDArray[Any], faces: Sequence[NDArray[np.intp]]) -> bool:
    """Spare vertices at zero do no harm, so only those of faces count."""
    if not (faces and _has_run(positions, _FEWEST_VERTICES)):
        return False
    triangles = np.concatenate(faces)
    at_zero = ~np.asarray(positions.any(axis=1))[triangles]
    is_proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    if (at_zero.all(axis=1) & is_proper).any():
        return True
    return _has_run(positions[np.unique(triangles)], _MOST_AT_A_TIP)


def has_blank_uvs(uvs: NDArray[Any]) -> bool:
    """This proves no damage: faces that were never mapped have zeros too."""
    return _has_run(uvs, _FEWEST_UVS) and bool(uvs.any())


def _has_run(rows: NDArray[Any], count: int) -> bool:
    return bytes(count * rows.shape[1] * rows.itemsize) in rows.tobytes()

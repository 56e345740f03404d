"""Cesium's older heightmap-1.0 tiles: 65 × 65 heights from the north, then two masks."""

import numpy as np

from terrain.mesh.quantized import Mesh, damaged_tile
from terrain.mesh.triangulation import triangulate

_CELLS = 64
_SIDE = _CELLS + 1
FORMAT = "heightmap-1.0"

_HEIGHT_BYTES = 2 * _SIDE * _SIDE
_SIZES = (_HEIGHT_BYTES + 2, _HEIGHT_BYTES + 1 + 256 * 256)
_STEPS_PER_METRE, _LOWEST = 5, -1000
# The bits of the child mask, by a child's place in columns and in rows from the north.
_CHILD_BITS = {(0, 1): 1, (1, 1): 2, (0, 0): 4, (1, 0): 8}


def has_its_size(content: bytes) -> bool:
    return len(content) in _SIZES


def decode(content: bytes) -> Mesh:
    if len(content) < _HEIGHT_BYTES:
        raise damaged_tile()
    steps = np.frombuffer(content, "<u2", _SIDE * _SIDE).reshape(_SIDE, _SIDE)
    heights = steps[::-1] / _STEPS_PER_METRE + _LOWEST
    rows, columns = np.divmod(np.arange(_SIDE * _SIDE), _SIDE)
    return Mesh(columns / _CELLS, rows / _CELLS, heights.ravel(), triangulate(heights, 0, _CELLS))


def flat_tile(children: list[tuple[int, int]]) -> bytes:
    heights = np.full(_SIDE * _SIDE, -_LOWEST * _STEPS_PER_METRE, "<u2")
    return with_children(heights.tobytes() + b"\0\0", children)


def with_children(content: bytes, children: list[tuple[int, int]]) -> bytes:
    """Clients ask for the children that a tile names, whatever layer.json says."""
    mask = sum(_CHILD_BITS[child] for child in children)
    return content[:_HEIGHT_BYTES] + bytes([mask]) + content[_HEIGHT_BYTES + 1 :]

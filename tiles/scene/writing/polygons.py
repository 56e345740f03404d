"""Turn flat polygons in space into triangles."""

import mapbox_earcut
import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import Floats

Indices = NDArray[np.intp]


def area_vectors(corners: Floats) -> Floats:
    """For triangles (n, 3, 3): vectors out of their front, as long as twice their area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def unit(vectors: Floats) -> Floats:
    """Vectors of length one; those with no length point up."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(lengths > 1e-12, vectors / np.maximum(lengths, 1e-12), (0.0, 0.0, 1.0))


def starts_of(sizes: Indices) -> Indices:
    return np.cumsum(sizes) - sizes


def following(ring_sizes: Indices) -> Indices:
    """For each point of rings that lie one after another, the next point in its ring."""
    nexts = np.arange(1, ring_sizes.sum() + 1)
    nexts[np.cumsum(ring_sizes) - 1] = starts_of(ring_sizes)
    return nexts


def triangulate(
    points: Floats, ring_sizes: Indices, ring_counts: Indices
) -> tuple[Indices, Floats]:
    """The triangles of faces, and each point's normal.

    `points` holds one open ring after another, each of three points or more. A face is so many
    rings: its outline, which decides the way that it faces, and then its holes.
    """
    ring_starts, outlines = starts_of(ring_sizes), starts_of(ring_counts)
    starts, sizes = ring_starts[outlines], np.add.reduceat(ring_sizes, outlines)
    points = points - points[starts].repeat(sizes, axis=0)
    swept = np.cross(points, points[following(ring_sizes)])
    normals = unit(np.add.reduceat(swept, ring_starts)[outlines]).repeat(sizes, axis=0)

    quads = starts[sizes == 4, None] + np.arange(4)
    # Where the halves face opposite ways, the diagonal lies outside and the other one is right.
    folded = (swept[quads[:, 1]] * swept[quads[:, 2]]).sum(axis=1, keepdims=True) < 0
    quads = np.where(folded, np.roll(quads, 1, axis=1), quads)
    found = [starts[sizes == 3, None] + np.arange(3), quads[:, :3], quads[:, [0, 2, 3]]]

    if (larger := sizes > 4).any():
        seen_along = np.abs(normals).argmax(axis=1, keepdims=True)
        flat = np.take_along_axis(points, (seen_along + np.array([1, 2])) % 3, axis=1)
        ends = (ring_starts + ring_sizes - starts.repeat(ring_counts)).astype(np.uint32)
        faces = np.column_stack([starts, sizes, outlines, ring_counts])[larger].tolist()
        cut = [
            mapbox_earcut.triangulate_float64(flat[start : start + size], ends[ring : ring + count])
            + start
            for start, size, ring, count in faces
        ]
        triangles = np.concatenate(cut).astype(np.intp).reshape(-1, 3)
        facing = (area_vectors(points[triangles]) * normals[triangles[:, 0]]).sum(axis=1)
        found.append(np.where(facing[:, None] < 0, triangles[:, ::-1], triangles))
    return np.concatenate(found), normals

"""Turn loose triangles into a primitive whose vertices are shared."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from realscene_core.crs import Floats
from tiles.scene.meshes.model import distinct
from tiles.scene.writing.glb import Material, Primitive
from tiles.scene.writing.polygons import area_vectors, unit

_SMOOTH_WITHIN = np.cos(np.radians(25))


def welded(
    corners: Floats,
    material: Material,
    uvs: NDArray[Any] | None = None,
    colours: NDArray[np.uint8] | None = None,
) -> Primitive:
    """Each array holds (triangles, 3, values). A material that takes light gets normals."""
    given = {"positions": corners, "uvs": uvs, "colours": colours}
    given["normals"] = None if material.unlit else _normals(corners)
    columns = {
        name: values.reshape(len(corners) * 3, -1)
        for name, values in given.items()
        if values is not None
    }
    chosen, places = distinct(np.hstack(list(columns.values())))
    shared: dict[str, Any] = {name: values[chosen] for name, values in columns.items()}
    return Primitive(triangles=places.reshape(-1, 3), material=material, **shared)


def _normals(corners: Floats) -> Floats:
    """Smooth across gentle bends, and flat at edges."""
    facing = area_vectors(corners).repeat(3, axis=0)
    chosen, places = distinct(corners.reshape(-1, 3))
    around = np.zeros((len(chosen), 3))
    np.add.at(around, places, facing)
    flat, smooth = unit(facing), unit(around)[places]
    gentle = (flat * smooth).sum(axis=1, keepdims=True) > _SMOOTH_WITHIN
    return np.where(gentle, smooth, flat).round(5)

"""Write some buildings as one tile's GLB, each a feature with its attributes."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from realscene_core.crs import METRES_PER_DEGREE, Floats
from tiles.scene.buildings.faces import Faces
from tiles.scene.buildings.spool import Building
from tiles.scene.writing.frames import Frame
from tiles.scene.writing.glb import Material, Primitive, write_glb
from tiles.scene.writing.metadata import Property, PropertyType
from tiles.scene.writing.polygons import starts_of, triangulate

_LARGEST_EXACT = 2**53


def write_content(
    path: Path, buildings: Sequence[Building], faces: Faces, class_names: Mapping[str, str]
) -> tuple[Floats, Floats] | None:
    """Returns the corners in degrees and metres; None if no face has any area."""
    low = np.array([axis.min() for axis in faces.points.T])
    high = np.array([axis.max() for axis in faces.points.T])
    frame = Frame(*(low + high) / 2)
    positions = frame.from_degrees(*faces.points.T)
    triangles, normals = triangulate(positions, faces.ring_sizes, faces.ring_counts)
    if not len(triangles):
        return None
    sizes = np.add.reduceat(faces.ring_sizes, starts_of(faces.ring_counts))
    owners, colours = faces.owners.repeat(sizes), faces.colours.repeat(sizes, axis=0)
    # Solids as people deliver them have turned and missing faces; extrusions do not.
    double_sided = any(building.solids for building in buildings)
    primitives = []
    is_clear = colours[:, 3] < 255
    for mode, chosen in (("OPAQUE", ~is_clear), ("BLEND", is_clear)):
        if len(own := triangles[chosen[triangles[:, 0]]]):
            primitives.append(
                Primitive(
                    positions[chosen],
                    (np.cumsum(chosen) - 1)[own],
                    Material(double_sided=double_sided, alpha_mode=mode),
                    normals[chosen],
                    colours=colours[chosen],
                    feature_ids=owners[chosen],
                )
            )
    bottoms, tops = np.full((2, len(buildings)), np.nan)
    np.fmin.at(bottoms, owners, faces.points[:, 2])
    np.fmax.at(tops, owners, faces.points[:, 2])
    properties = list(_properties(buildings, class_names, (tops - bottoms).round(2).tolist()))
    near, far = write_glb(path, primitives, frame, properties)
    # A tile that spans a province stores its positions only to the centimetre.
    rounding = np.abs(far - near).max() * 1e-7 / np.array([METRES_PER_DEGREE / 4] * 2 + [1])
    return low - rounding, high + rounding


def _properties(
    buildings: Sequence[Building], class_names: Mapping[str, str], heights: list[float]
) -> Iterator[Property]:
    codes = [building.class_code for building in buildings]
    yield Property("entityID", "text", [building.code for building in buildings])
    yield Property("entityName", "text", [building.name for building in buildings])
    yield Property("classID", "text", codes)
    yield Property("className", "text", [class_names.get(code, "") for code in codes])
    yield Property("modelHeight", "number", heights)
    for name in dict.fromkeys(name for building in buildings for name in building.attributes):
        values = [building.attributes.get(name) for building in buildings]
        yield Property(name, _type_of(values), values)


def _type_of(values: list[Any]) -> PropertyType:
    types = set(map(type, values)) - {type(None)}
    if types == {bool}:
        return "boolean"
    # Clients' numbers would round a long code.
    is_long = int in types and any(abs(v) > _LARGEST_EXACT for v in values if type(v) is int)
    return "number" if types <= {int, float} and not is_long else "text"

"""Entities as CityJSON 2.0."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import orjson
import shapely

from entities import solids
from entities.store import PrimitiveRecord
from realscene_core import crs as systems

GENERIC = "GenericCityObject"
# The types that CityJSON allows only below a parent.
_PART_ENDINGS = ("Part", "Installation", "Element", "Furniture", "Room", "Storey", "Unit", "Space")
_OUTDATED_TYPES = {"BridgeConstructionElement": "BridgeConstructiveElement"}
_FLAT_TYPES = ("MultiPoint", "MultiLineString", "MultiSurface")


class CityDocument:
    """Gathers the vertices and materials of the objects that it makes."""

    def __init__(self, crs: str) -> None:
        self.crs = crs
        step = 1e-9 if systems.is_geographic(crs) else 1e-3
        self.scale = np.array([step, step, 1e-3])
        self.origin: systems.Floats | None = None
        self.vertices: list[list[int]] = []
        """Those not yet taken away by a writer."""
        self.count = 0
        self._materials: dict[bytes, int] = {}

    def city_object(
        self, parts: Iterable[PrimitiveRecord], stated_type: Any = None, has_parent: bool = False
    ) -> dict[str, Any]:
        geometries, kind = [], stated_type
        for part in parts:
            if part.solid:
                kind = part.solid["type"]
                geometries.append(self._solid(part.solid))
            elif part.geometry:
                geometries += map(self._flat, solids.by_dimension(shapely.from_wkb(part.geometry)))
        kind = _OUTDATED_TYPES.get(str(kind), str(kind or GENERIC))
        is_orphan = kind.endswith(_PART_ENDINGS) and kind != "CityFurniture" and not has_parent
        if is_orphan or kind.startswith("+") or kind == "CityObjectGroup":
            kind = GENERIC
        return {"type": kind, "geometry": geometries}

    def _add(self, points: systems.Floats) -> int:
        """The index of the first of these vertices."""
        x, y = systems.transform(systems.CGCS2000, self.crs, points[:, 0], points[:, 1])
        placed = np.nan_to_num(np.column_stack([x, y, points[:, 2]]), posinf=0, neginf=0)
        if self.origin is None:
            self.origin = np.floor(placed[0] * 100) / 100
        self.vertices += np.rint((placed - self.origin) / self.scale).astype(np.int64).tolist()
        self.count += len(points)
        return self.count - len(points)

    def _solid(self, solid: solids.Solid) -> dict[str, Any]:
        first = self._add(np.array(solid["vertices"]))

        def material(index: int) -> int:
            text = orjson.dumps(solid["materials"][index])
            return self._materials.setdefault(text, len(self._materials))

        geometry = solids.with_materials(solid["geometry"], material)
        return {**geometry, "boundaries": solids.renumbered(geometry["boundaries"], first.__add__)}

    def _flat(self, shape: shapely.Geometry) -> dict[str, Any]:
        def indexes(part: shapely.Geometry, end: int | None = None) -> list[int]:
            points = shapely.get_coordinates(part, include_z=True)[:end]
            first = self._add(points)
            return list(range(first, first + len(points)))

        dimension, parts = shapely.get_dimensions(shape), shapely.get_parts(shape)
        boundaries: list[Any]
        if dimension == 0:
            boundaries = indexes(shape)
        elif dimension == 1:
            boundaries = [indexes(line) for line in parts]
        else:
            faces = map(shapely.get_rings, shapely.orient_polygons(parts))
            boundaries = [[indexes(ring, -1) for ring in rings] for rings in faces]
        return {"type": _FLAT_TYPES[dimension], "lod": "0", "boundaries": boundaries}

    def header(self) -> dict[str, Any]:
        """All members but the objects and the vertices."""
        origin = [0, 0, 0] if self.origin is None else self.origin.tolist()
        members: dict[str, Any] = {
            "type": "CityJSON",
            "version": "2.0",
            "transform": {"scale": self.scale.tolist(), "translate": origin},
        }
        if (crs := systems.for_files(self.crs)).startswith("EPSG:"):
            system = f"https://www.opengis.net/def/crs/EPSG/0/{crs.removeprefix('EPSG:')}"
            members["metadata"] = {"referenceSystem": system}
        if self._materials:
            members["appearance"] = {"materials": list(map(orjson.loads, self._materials))}
        return members


def single(code: str, parts: Iterable[PrimitiveRecord], crs: str) -> dict[str, Any]:
    """A document of one entity. Table 59 calls its objects entityInfo, so it has both names."""
    document = CityDocument(crs)
    objects = {code: document.city_object(parts)}
    return document.header() | {
        "CityObjects": objects,
        "entityInfo": objects,
        "vertices": document.vertices,
    }

"""The flat faces of buildings: extruded from footprints, or taken from CityJSON solids."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from entities.solids import Solid
from realscene_core import seam
from realscene_core.crs import Floats
from realscene_core.georeference.heights import Heights
from tiles.scene.buildings.ground import Ground
from tiles.scene.buildings.heights import FROM_Z, NOT_USED, number
from tiles.scene.buildings.levels import Level
from tiles.scene.buildings.spool import Building
from tiles.scene.writing.polygons import Indices, following, starts_of

Colour = tuple[int, ...]

# Styles multiply these, so walls are nearly white.
_WALL: Colour = (240, 238, 232, 255)
_ROOF: Colour = (214, 210, 204, 255)
_GREEN: Colour = (132, 176, 110, 255)
_GREY: Colour = (150, 150, 152, 255)
_BLUE: Colour = (112, 166, 214, 255)
_BY_SURFACE = {
    "RoofSurface": (190, 104, 84, 255),
    "Window": (150, 190, 214, 255),
    "Door": (140, 104, 76, 255),
    "WaterSurface": _BLUE,
}
_BY_OBJECT = {
    "WaterBody": _BLUE,
    "Waterway": _BLUE,
    "PlantCover": _GREEN,
    "SolitaryVegetationObject": _GREEN,
    "Road": _GREY,
    "Railway": _GREY,
    "TransportSquare": _GREY,
    "LandUse": (214, 206, 170, 255),
    "TINRelief": (190, 184, 150, 255),
}
_NO_BASE = -np.inf
_LEVELS_ABOVE_SURFACES = {"Solid": 1, "MultiSolid": 2, "CompositeSolid": 2}


class Faces(NamedTuple):
    """Laid out as `triangulate` wants them."""

    points: Floats
    """Longitude, latitude and height."""
    ring_sizes: Indices
    ring_counts: Indices
    owners: Indices
    """For each face, the number of its building."""
    colours: NDArray[np.uint8]


@dataclass
class Extruder:
    default_height: float
    ground: Ground | None
    off_the_ground: int = 0
    """How many footprints lay outside the DEM."""
    base_field: str = ""
    roofs: dict[str, Level] = field(default_factory=dict)
    """The classes whose Z is not the ground."""
    datum: Heights = field(default_factory=Heights)
    lifts_zero: bool = False
    """Whether a footprint with no base stands on the datum's zero, rather than the ellipsoid."""
    baseless: int = 0

    def faces(self, buildings: Sequence[Building]) -> Iterator[Faces]:
        stated = [
            (n, wkb, height, self._base(building, wkb, height) if base is None else base)
            for n, building in enumerate(buildings)
            for wkb, height, base in building.footprints
        ]
        if not stated:
            return
        numbers, wkb, heights, bases = zip(*stated, strict=True)
        polygons, rows = _polygons(seam.mended(shapely.from_wkb(np.array(wkb, dtype=object))))
        owners = np.array(numbers)[rows]
        points, ring_sizes, ring_counts = _rings(polygons)
        sizes = np.add.reduceat(ring_sizes, starts_of(ring_counts))
        bottoms, levels = self._bases(points, rows.repeat(sizes), np.array(bases, dtype=float))
        tops = levels + np.nan_to_num(np.array(heights, dtype=float), nan=self.default_height)

        def at(heights: Floats, flat: Floats) -> Floats:
            return np.column_stack([flat[:, :2], heights[rows].repeat(sizes)])

        def painted(colour: Colour, count: int) -> NDArray[np.uint8]:
            return np.tile(np.array(colour, np.uint8), (count, 1))

        roof, foot, nexts = at(tops, points), at(bottoms, points), following(ring_sizes)
        yield Faces(roof, ring_sizes, ring_counts, owners, painted(_ROOF, len(owners)))
        walls = np.stack([foot, foot[nexts], roof[nexts], roof], axis=1).reshape(-1, 3)
        ones = np.ones(len(points), np.intp)
        yield Faces(walls, ones * 4, ones, owners.repeat(sizes), painted(_WALL, len(points)))
        backwards = (2 * starts_of(ring_sizes) + ring_sizes - 1).repeat(ring_sizes)
        floor = foot[backwards - np.arange(len(points))]
        yield Faces(floor, ring_sizes, ring_counts, owners, painted(_WALL, len(owners)))

    def _base(self, building: Building, wkb: bytes, height: float | None) -> float | None:
        """Where Z is a roof's. None leaves it to the ground."""
        if not (level := self.roofs.get(building.class_code)):
            return None
        if not level.column:
            return _NO_BASE
        stated = number(building.attributes.get(level.column))
        if stated is not None and len(building.footprints) == 1:
            return stated
        # Attributes are those of the first wing only.
        z = shapely.get_coordinates(shapely.from_wkb(wkb), include_z=True)[:, 2].mean()
        return float(z) - (height or self.default_height) if abs(z) > 0 else stated

    def _under(self, points: Floats) -> Floats:
        z = np.full(len(points), np.nan) if self.base_field == NOT_USED else points[:, 2]
        if self.datum.geoid and (not self.ground or self.base_field == FROM_Z):
            z = z.copy()
            z[np.isfinite(z)] += self.datum.lift(*points[np.isfinite(z), :2].T)
        if not self.ground:
            return z
        ground = self.ground.heights(points[:, :2])
        return np.where(np.isnan(z), ground, z) if self.base_field == FROM_Z else ground

    def _bases(self, points: Floats, rows: Indices, stated: Floats) -> tuple[Floats, Floats]:
        """For each footprint, where its walls start and where its height counts from.

        On a slope the walls reach the lowest corner, so that no side hangs in the air.
        """
        under = self._under(points)
        if self.datum.geoid and not self.ground and self.base_field != FROM_Z:
            # A Z of 0 all round only says that the file has none.
            has_z = np.bincount(rows, np.abs(points[:, 2]) > 0, len(stated)) > 0
            under = np.where(has_z[rows], under, np.nan)
        known = np.isfinite(under)
        lowest = np.full(len(stated), np.nan)
        np.fmin.at(lowest, rows, under)
        counts = np.bincount(rows[known], minlength=len(stated))
        mean = np.bincount(rows[known], under[known], len(stated)) / np.maximum(counts, 1)
        if self.ground:
            self.off_the_ground += int((np.isnan(lowest) & np.isnan(stated)).sum())
        is_baseless = (stated == _NO_BASE) | (np.isnan(stated) & np.isnan(lowest))
        self.baseless += int(is_baseless.sum())
        stated = np.where(is_baseless, 0, stated)
        unstated = np.isnan(stated)
        if self.datum.geoid:
            corners = np.zeros((len(stated), 2))
            corners[rows] = points[:, :2]
            lifted = ~unstated & (np.bincount(rows, minlength=len(stated)) > 0)
            lifted &= self.lifts_zero | ~is_baseless
            stated[lifted] += self.datum.lift(*corners[lifted].T)
        return np.where(unstated, lowest, stated), np.where(unstated, mean, stated)


def _polygons(shapes: NDArray[np.object_]) -> tuple[NDArray[np.object_], Indices]:
    """Single polygons with outlines counter-clockwise, and the row that each came from."""
    members, outer = shapely.get_parts(shapes, return_index=True)
    parts, inner = shapely.get_parts(members, return_index=True)
    is_area = shapely.area(parts) > 0
    return shapely.orient_polygons(parts[is_area]), outer[inner][is_area]


def _rings(polygons: NDArray[np.object_]) -> tuple[Floats, Indices, Indices]:
    rings, owners = shapely.get_rings(polygons, return_index=True)
    proper = shapely.get_num_coordinates(rings) > 3
    sizes = shapely.get_num_coordinates(rings[proper]).astype(np.intp)
    points = shapely.get_coordinates(rings[proper], include_z=True)
    return np.delete(points, sizes.cumsum() - 1, axis=0), sizes - 1, np.bincount(owners[proper])


def solid_faces(buildings: Sequence[Building]) -> Iterator[Faces]:
    for owner, building in enumerate(buildings):
        for solid in building.solids:
            if surfaces := list(_surfaces(solid)):
                rings = [ring for face, _colour in surfaces for ring in face]
                yield Faces(
                    np.array(solid["vertices"], float)[list(chain.from_iterable(rings))],
                    np.array(list(map(len, rings))),
                    np.array([len(face) for face, _colour in surfaces]),
                    np.full(len(surfaces), owner),
                    np.array([colour for _face, colour in surfaces], np.uint8),
                )


def _surfaces(solid: Solid) -> Iterator[tuple[list[list[int]], Colour]]:
    """Rings with their material's colour, or else one for their kind of surface or object."""
    geometry = solid["geometry"]
    plain = _BY_OBJECT.get(solid["type"], _WALL)
    materials = [_colour_of(material) for material in solid.get("materials", ())]
    theme: dict[str, Any] = next(iter(geometry.get("material", {}).values()), {})
    semantics = geometry.get("semantics")
    semantics = semantics if isinstance(semantics, dict) else {}

    def descend(nested: Any, material: Any, meaning: Any, levels: int) -> Iterator[Any]:
        if levels >= 0:
            for place, member in enumerate(nested or ()):
                yield from descend(member, _at(material, place), _at(meaning, place), levels - 1)
        elif nested and len(nested[0]) > 2:
            surface = _at(semantics.get("surfaces"), meaning)
            kind = str(surface.get("type")) if isinstance(surface, dict) else ""
            colour = _at(materials, material) or _BY_SURFACE.get(kind, plain)
            yield [ring for ring in nested if len(ring) > 2], colour

    levels = _LEVELS_ABOVE_SURFACES.get(geometry["type"], 0)
    chosen = theme.get("values", theme.get("value"))
    return descend(geometry["boundaries"], chosen, semantics.get("values"), levels)


def _at(values: Any, place: Any) -> Any:
    """A list's member, if it has it. One number stands for all the members."""
    if not isinstance(values, list):
        return values if isinstance(values, int) else None
    return values[place] if isinstance(place, int) and 0 <= place < len(values) else None


def _colour_of(material: Any) -> Colour | None:
    try:
        red, green, blue = material["diffuseColor"]
        channels = red, green, blue, 1 - (material.get("transparency") or 0)
        return tuple(round(min(max(channel, 0), 1) * 255) for channel in channels)
    except (KeyError, TypeError, ValueError):
        return None

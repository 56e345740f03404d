"""Buildings wait in a file while they are sorted into tiles; only their places are in memory."""

import os
import pickle
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import IO, Any, NamedTuple

import numpy as np
import shapely

from entities.features import Primitives
from realscene_core import antimeridian
from realscene_core.crs import METRES_PER_DEGREE, WORLD, Bounds
from tiles.scene.buildings.heights import HeightRule
from tiles.scene.writing.polygons import starts_of

Footprint = tuple[bytes, float | None, float | None]
"""Its WKB, and the height and base that its attributes give. Wings of one building may differ."""


class Building(NamedTuple):
    """An entity with either solids or footprints."""

    code: str
    name: str
    class_code: str
    attributes: dict[str, Any]
    solids: list[dict[str, Any]]
    footprints: list[Footprint]


ENTRY = np.dtype(
    [
        ("start", "i8"),
        ("length", "i4"),
        ("centre", "f4", 2),
        ("size", "f4"),
        ("corners", "i4"),
        ("class", "i4"),
        ("has_height", "?"),
        ("lacks_base", "?"),
    ]
)
"""Where a building lies in the file and on the earth, and its size in metres."""


class Spool:
    def __init__(self, file: IO[bytes], batches: Iterable[Primitives], rule: HeightRule) -> None:
        self._file = file
        self.classes: dict[str, int] = {}
        found = [self._add(batch, rule) for batch in batches]
        self.entries = np.concatenate([np.empty(0, ENTRY), *found])
        file.flush()
        centres = self.entries["centre"]
        box = Bounds.around(*centres.T) if len(centres) else WORLD
        self.meridian = box.centre[0] if box.width <= 180 else None
        """Longitudes are counted on from it, so that tiles may lie across 180°."""
        if self.meridian is not None:
            centres[:, 0] = antimeridian.nearest(centres[:, 0], self.meridian)

    def read(self, entries: np.ndarray) -> list[Building]:
        places = zip(entries["length"].tolist(), entries["start"].tolist(), strict=True)
        return [Building(*pickle.loads(os.pread(self._file.fileno(), *each))) for each in places]

    def _add(self, batch: Primitives, rule: HeightRule) -> np.ndarray:
        found = list(_buildings(batch, rule))
        entries = np.empty(len(found), ENTRY)
        if not found:
            return entries
        buildings = [building for building, _rows in found]
        records = [pickle.dumps(tuple(building)) for building in buildings]
        entries["length"] = lengths = np.array(list(map(len, records)))
        entries["start"] = self._file.tell() + starts_of(lengths)
        self._file.write(b"".join(records))

        shapes = batch.geometries[[row for _building, rows in found for row in rows]]
        firsts = starts_of(np.array([len(rows) for _building, rows in found]))
        bounds = shapely.bounds(shapes)
        low, high = np.fmin.reduceat(bounds[:, :2], firsts), np.fmax.reduceat(bounds[:, 2:], firsts)
        for index in np.flatnonzero(high[:, 0] - low[:, 0] > 180):
            box = antimeridian.extent_of(batch.geometries[found[index][1]])
            low[index], high[index] = box[:2], box[2:]
        entries["centre"] = (low + high) / 2
        width, depth = (high - low).T * METRES_PER_DEGREE
        across = np.hypot(width * np.cos(np.radians(low[:, 1])), depth)
        heights = np.array(list(map(_height, buildings)))
        entries["size"] = np.hypot(across, heights)
        entries["corners"] = np.add.reduceat(shapely.get_num_coordinates(shapes), firsts)
        entries["corners"] += [sum(len(s["vertices"]) for s in b.solids) // 2 for b in buildings]
        numbers = self.classes
        entries["class"] = [numbers.setdefault(b.class_code, len(numbers)) for b in buildings]
        entries["has_height"] = (heights > 0) | [bool(each.solids) for each in buildings]
        entries["lacks_base"] = [any(f[2] is None for f in b.footprints) for b in buildings]
        return entries


def _buildings(batch: Primitives, rule: HeightRule) -> Iterator[tuple[Building, list[int]]]:
    """Each entity that has a volume or an area, with the rows that give its shape."""
    is_area = (shapely.area(batch.geometries) > 0).tolist()
    for _id, group in groupby(range(len(batch)), batch.ids.__getitem__):
        rows = list(group)
        solids = {row: solid for row in rows if (solid := batch.solids[row])}
        if solids:
            finest = max(solid["geometry"]["lod"] for solid in solids.values())
            solids = {
                row: each for row, each in solids.items() if each["geometry"]["lod"] == finest
            }
        if rows := list(solids) or [row for row in rows if is_area[row]]:
            first = rows[0]
            names = batch.codes[first], batch.names[first], batch.class_codes[first]
            footprints = [
                (
                    batch.wkb[row],
                    rule.height(batch.attributes[row]),
                    rule.base(batch.attributes[row]),
                )
                for row in rows
                if not solids
            ]
            yield Building(*names, batch.attributes[first], list(solids.values()), footprints), rows


def _height(building: Building) -> float:
    if heights := [vertex[2] for solid in building.solids for vertex in solid["vertices"]]:
        return float(max(heights) - min(heights))
    return max(height or 0 for _wkb, height, _base in building.footprints)

"""Find the areas that adjoin each other (r108)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from catalog.progress import Progress
from entities import indexes, store
from entities.database import db
from entities.database.sql import Sql, sql
from entities.models import DELETED
from realscene_core import antimeridian, seam
from realscene_core.crs import METRES_PER_DEGREE, Bounds

GAP_METRES = 0.05
"""Boundaries that were digitised apart or reprojected seldom meet exactly."""
SLIVER = 0.05
"""The share of the smaller area by which neighbours may overlap."""
_BATCH = 2000
_IS_PLACED = f"e.forms <> '' AND e.west IS NOT NULL AND e.status <> '{DELETED}'"


def pairs(dataset_id: int, spans: list[list[int]], progress: Progress) -> Iterator[tuple[str, str]]:
    """The codes of each area whose id is in a span and of each neighbour, both ways round."""
    ids = _by_place(dataset_id, spans)
    for start in range(0, len(ids), _BATCH):
        codes, shapes = _areas(store.with_ids(ids[start : start + _BATCH]))
        if codes:
            west, south, east, north = shapely.total_bounds(shapes).tolist()
            narrowing = max(math.cos(math.radians((south + north) / 2)), 0.01)
            gap = GAP_METRES / METRES_PER_DEGREE / narrowing
            around = Bounds(west - gap, south - gap, east + gap, north + gap)
            other_codes, others = _areas(indexes.near(dataset_id, around))
            if around.west < -180 or around.east > 180:
                turned = [seam.moved_by(others, turn) for turn in antimeridian.TURNS]
                other_codes, others = other_codes * len(turned), np.concatenate(turned)
            own, near = shapely.STRtree(others).query(shapes, "dwithin", distance=gap)
            shared = shapely.area(shapely.intersection(shapes[own], others[near]))
            smaller = np.minimum(shapely.area(shapes)[own], shapely.area(others)[near])
            adjoining = shared < SLIVER * smaller
            for a, b in zip(own[adjoining], near[adjoining], strict=True):
                if codes[a] != other_codes[b]:
                    yield from ((codes[a], other_codes[b]), (other_codes[b], codes[a]))
        progress.advance(start / len(ids))


def _by_place(dataset_id: int, spans: list[list[int]]) -> list[int]:
    """Ordered so that a batch lies close together."""
    parts = [
        np.array(rows, float) for rows in store.scan(dataset_id, "e.west, e.south, e.east, e.north")
    ]
    table = np.concatenate([np.empty((0, 5)), *parts])
    firsts, lasts = np.array(spans, float).reshape(-1, 2).T
    span = np.searchsorted(firsts, table[:, 0], side="right") - 1
    table = table[(span >= 0) & (table[:, 0] <= lasts[span]) & ~np.isnan(table[:, 1])]
    ids: list[int] = (
        table[np.argsort(indexes.place_codes(table[:, 1:])), 0].astype(np.int64).tolist()
    )
    return ids


def _areas(condition: Sql) -> tuple[list[str], NDArray[Any]]:
    query = f"SELECT e.code, e.geometry FROM entities_entity e WHERE {{}} AND {_IS_PLACED}"
    rows = db.rows(sql(query, condition))
    shapes = shapely.from_wkb(np.array([wkb for _code, wkb in rows], dtype=object))
    kept = np.flatnonzero(shapely.area(shapes) > 0)
    return [rows[index][0] for index in kept], shapes[kept]

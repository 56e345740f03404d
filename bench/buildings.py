"""Synthetic buildings for benchmarks: a city on a lattice, equally dense at every size."""

import math
import os
from pathlib import Path

import numpy as np
import pyogrio.raw
import shapely

LAYER = "buildings"
CENTRE = 114.3, 30.55
STEP = 0.0004
"""Degrees from one building to the next: about 40 m."""
_STREET_LENGTH = 50


def _side(count: int) -> int:
    return math.ceil(math.sqrt(count))


def extent(count: int) -> tuple[float, float, float, float]:
    half = _side(count) * STEP / 2
    return CENTRE[0] - half, CENTRE[1] - half, CENTRE[0] + half, CENTRE[1] + half


def code(number: int) -> str:
    return f"MA1001NE104J2525034{number:016d}2301010001"


def street(number: int) -> str:
    """Two characters that only the buildings of this one's street have in this order."""
    high, low = divmod(number // _STREET_LENGTH, 500)
    return chr(0x5000 + high) + chr(0x6000 + low)


def buildings(folder: Path, count: int) -> Path:
    """A GeoPackage in EPSG:4490 of turned rectangles, with codes, names, addresses and heights."""
    path = folder / f"buildings-{count}.gpkg"
    if path.exists():
        return path
    random = np.random.default_rng(count)
    rows, columns = np.divmod(np.arange(count), _side(count))
    west, south = extent(count)[:2]
    centres = west + (columns + 0.5) * STEP + 1j * (south + (rows + 0.5) * STEP)
    width, depth = random.uniform(0.15, 0.33, (2, count, 1)) * STEP
    corners = width * [-1, 1, 1, -1] + 1j * depth * [-1, -1, 1, 1]
    corners = centres[:, None] + corners * np.exp(1j * random.uniform(0, math.pi, (count, 1)))
    shapes = shapely.polygons(np.stack([corners.real, corners.imag], axis=-1).round(8))
    floors = random.integers(1, 34, count, dtype=np.int32)
    numbers = range(count)
    fields = {
        "entityID": [code(n) for n in numbers],
        "entityName": [f"{street(n)}小区{n % _STREET_LENGTH + 1}号楼" for n in numbers],
        "classID": ["230102" if high else "230101" for high in floors > 9],
        "address": [f"武汉市{street(n)}路{n % _STREET_LENGTH + 1}号" for n in numbers],
    }
    data = [*(np.array(column, dtype=object) for column in fields.values()), floors * 3.0, floors]
    draft = path.with_name(f"draft-{os.getpid()}-{path.name}")
    pyogrio.raw.write(
        draft,
        shapely.to_wkb(shapes),
        data,
        [*fields, "height", "floors"],
        layer=LAYER,
        geometry_type="Polygon",
        crs="EPSG:4490",
        layer_options={"SPATIAL_INDEX": "NO"},
    )
    return draft.rename(path)

"""Surveying a delivery of 200,000 files, against one of 20,000.

Half of the files are synthetic sheets, DOM and DEM alike: a third are GeoTIFFs in one folder, and
the rest have a folder each, with a world file and a .prj. The other half are OSGB blocks of 100
files each, all links to the sample survey's. `inspect --json` is timed from its start to its end,
with the files in the system's cache.
"""

import json
import math
import os
import shutil
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pyproj import CRS

from bench.harness import Bench, Result, Usage, timed
from tests.support.needs import sample
from tests.support.rasters import write_raster

WEST, NORTH, SIDE, CELLS = 480_000.0, 3_420_000.0, 200, 8


def delivery(data: Path, count: int) -> Path:
    top = data / f"delivery-{count}"
    if not top.exists():
        draft = data / "delivery-draft"
        shutil.rmtree(draft, ignore_errors=True)
        _sheets(draft / "DEM", np.ones((CELLS, CELLS), "float32"), count // 6, is_plain=False)
        _sheets(draft / "DOM", np.ones((3, CELLS, CELLS), "uint8"), count // 9, is_plain=True)
        _blocks(draft / "OSGB", count // 200)
        draft.rename(top)
    return top


def _sheets(top: Path, values: np.ndarray, count: int, is_plain: bool) -> None:
    place = {"crs": None, "transform": None} if is_plain else {"west": WEST, "north": NORTH}
    model = write_raster(top / "model.tif", values, size=SIDE / CELLS, **place)
    content, system = model.read_bytes(), CRS(4547).to_wkt("WKT1_ESRI")
    model.unlink()
    for number in range(count):
        row, column = divmod(number, math.isqrt(count))
        x, y, size = WEST + column * SIDE, NORTH - row * SIDE, SIDE / CELLS
        name = f"{y / 1000:.1f}-{x / 1000:.1f}"
        if is_plain:
            (folder := top / name).mkdir()
            (folder / f"{name}.tif").write_bytes(content)
            (folder / f"{name}.prj").write_text(system)
            world = (size, 0, 0, -size, x + size / 2, y - size / 2)
            (folder / f"{name}.tfw").write_text("\n".join(map(str, world)))
        else:
            corners = struct.pack("<2d", WEST, NORTH), struct.pack("<2d", x, y)
            (top / f"{name}.tif").write_bytes(content.replace(*corners))


def _blocks(top: Path, count: int) -> None:
    survey = sample("osgb/production_5")
    (top / "Data").mkdir(parents=True)
    shutil.copy(survey / "metadata.xml", top)
    for number in range(count):
        name = f"Tile_+{number // 40:03}_+{number % 40:03}"
        (folder := top / "Data" / name).mkdir()
        first = shutil.copy(next(survey.glob("Data/*/*3.osgb")), folder / f"{name}.osgb")
        for level in range(99):
            os.link(first, folder / f"{name}_L{15 + level // 20}_{level}.osgb")


def _surveyed(bench: Bench, count: int) -> Usage:
    top = delivery(bench.data, count)
    with bench.site() as site:
        plan = json.loads(site.run("inspect", top, "--json").stdout)
        found = {each["name"]: len(each["files"]) for each in plan["datasets"]}
        wanted = {"DEM": count // 6, "DOM": count // 9 * 3, "OSGB": count // 200 * 100 + 1}
        assert found == wanted and not plan["unused"], found
        return timed(site.command("inspect", top, "--json"), site.environment)


def run(bench: Bench) -> Iterator[Result]:
    count = max(bench.size(200_000), 2000)
    small, large = _surveyed(bench, count // 10), _surveyed(bench, count)
    work = f"Surveying {count:,} files"
    is_met = large.seconds < 60 and large.peak_mb < 500
    yield Result(work, str(large), target="< 60 s, < 500 MB", met=is_met)
    times = large.seconds / small.seconds
    peer = f"ourselves with {count // 10:,}: {small}"
    yield Result(work, f"{times:.1f} times as long", peer, target="≤ 12 times", met=times <= 12)

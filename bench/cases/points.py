"""A point cloud to 3D Tiles, against py3dtiles, and again at ten times the size.

The data is a synthetic airborne survey in EPSG:4547 with 10 points to the square metre, in flight
strips: rolling ground, roofs and trees, with colour, class and intensity. It is uncompressed LAS,
because py3dtiles reads LAZ only through LAStools. The large run has ten such sheets.

Both convert to earth-centred coordinates and keep colour, class and intensity. py3dtiles has one
job for each core, and we have one process. Our time is the whole `publish` command, with Django's
start. The points in the tiles of both are counted.
"""

import json
import math
import struct
from collections.abc import Iterator
from pathlib import Path

import laspy
import numpy as np
from pyproj import CRS

from bench.harness import Bench, Result, Usage, compare, timed

POINTS = 5_000_000
SHEETS = 10
DENSITY = 10
STRIPS = 10
CRS_CODE = 4547
WEST, SOUTH = 528_000, 3_380_000


def sheet(folder: Path, count: int, number: int) -> Path:
    path = folder / f"survey-{count}-{number}.las"
    if path.exists():
        return path
    side, generator = math.sqrt(count / DENSITY), np.random.default_rng(number)
    header = laspy.LasHeader(point_format=2, version="1.2")
    header.scales, header.offsets = np.full(3, 0.001), np.array([WEST, SOUTH, 0])
    header.add_crs(CRS.from_epsg(CRS_CODE))
    draft = path.with_suffix(".draft")
    with laspy.open(draft, "w", header=header, do_compress=False) as writer:
        for strip in range(STRIPS):
            size = count // STRIPS + (strip < count % STRIPS)
            x = (number % 4 + np.linspace(0, 1, size)) * side
            y = (number // 4 + (strip + generator.random(size)) / STRIPS) * side
            writer.write_points(scanned(header, x, y, generator))
    return draft.rename(path)


def scanned(
    header: laspy.LasHeader, x: np.ndarray, y: np.ndarray, generator: np.random.Generator
) -> laspy.ScaleAwarePointRecord:
    east, north = x.astype(np.int32), y.astype(np.int32)
    chance = generator.random(len(x), np.float32)
    is_roof = (east % 60 < 25) & (north % 45 < 15)
    is_tree = ~is_roof & (east % 170 > 110) & (chance < 0.6)
    ground = 30 + 12 * np.sin(x.astype(np.float32) / 190) * np.cos(y.astype(np.float32) / 140)
    points = laspy.ScaleAwarePointRecord.zeros(len(x), header=header)
    points.X, points.Y = x * 1000, y * 1000
    points.Z = (ground + is_roof * (9 + east // 60 % 7 * 5) + is_tree * chance * 25) * 1000
    points.classification = (2 + 4 * is_roof + 3 * is_tree).astype(np.uint8)
    points.intensity = shade = (chance * 12_000).astype(np.uint16)
    points.red = shade + 20_000 + is_roof * 25_000
    points.green = shade + 22_000 + is_tree * 15_000
    points.blue = shade + 15_000
    return points


def points_in(folder: Path) -> int:
    total = 0
    for path in [*folder.rglob("*.glb"), *folder.rglob("*.pnts")]:
        with path.open("rb") as file:
            header = file.read(20 if path.suffix == ".glb" else 28)
            document = json.loads(file.read(struct.unpack_from("<I", header, 12)[0]))
        total += document.get("POINTS_LENGTH") or document["accessors"][0]["count"]
    return total


def ours(bench: Bench, paths: list[Path], count: int) -> Usage:
    with bench.site() as site:
        # The first command on a site makes its database.
        site.run("token", "create", "bench")
        usage = timed(site.command("publish", *paths, "--name", "survey"), site.environment)
        assert points_in(site.folder) == count, "points were lost"
    return usage


def py3dtiles(bench: Bench, path: Path, count: int) -> Usage:
    with bench.scratch() as folder:
        command = [bench.peer("py3dtiles"), "convert", path, "--out", folder / "tiles"]
        command += ["--srs_in", CRS_CODE, "--srs_out", 4978, "--pyproj-always-xy"]
        command += ["--extra-fields", "classification", "--extra-fields", "intensity"]
        usage = timed(command)
        # It repeats some points in the root tile.
        assert points_in(folder) >= count, "py3dtiles lost points"
    return usage


def run(bench: Bench) -> Iterator[Result]:
    count = bench.size(POINTS)
    paths = [sheet(bench.data, count, number) for number in range(SHEETS)]
    small, peer = ours(bench, paths[:1], count), py3dtiles(bench, paths[0], count)
    work = f"{count:,} points to 3D Tiles"
    yield compare(work, small, f"py3dtiles {peer}", peer.seconds / small.seconds, 4)
    large = ours(bench, paths, count * SHEETS)
    growth = large.seconds / small.seconds
    yield Result(
        f"{count * SHEETS:,} points to 3D Tiles",
        f"{large}; {growth:.1f} times as long as {count:,}",
        target="under 2 GB, and at most about 10 times as long",
        met=large.peak_mb < 2048 and growth <= 11,
    )

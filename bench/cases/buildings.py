"""Extruding footprints into 3D Tiles: 100,000 synthetic buildings, and ten times as many.

The entities are imported first, which is not timed here. A process of its own then builds their
tiles and the index of entities, as a publishing job does; its time includes starting Django.
Every building must be in a tile's property table. There is no peer.
"""

import json
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

from bench.buildings import buildings
from bench.harness import Bench, Result, Usage, timed

_BUILD = """
from pathlib import Path
from catalog import kinds
from catalog.models import Dataset
from catalog.progress import Progress
dataset = Dataset.objects.get()
kinds.offering(dataset.kind, "WSTS").build(dataset, Path({folder!r}), Progress())
"""


def run(bench: Bench) -> Iterator[Result]:
    count = bench.size(100_000)
    usual = _build(bench, count)
    yield Result(f"{count:,} buildings to 3D Tiles", str(usual))
    large = _build(bench, count * 10)
    growth = large.seconds / usual.seconds
    yield Result(
        f"{count * 10:,} buildings to 3D Tiles",
        f"{large}; {growth:.1f} times as long",
        target="at most 10 times as long",
        met=growth <= 10,
    )


def _build(bench: Bench, count: int) -> Usage:
    with bench.site() as site, bench.scratch() as folder:
        site.run("publish", buildings(bench.data, count), "--name", "city", "--types", "wges")
        script = _BUILD.format(folder=str(folder))
        usage = timed(site.command("shell", "-c", script), site.environment)
        if (built := sum(map(_feature_count, folder.rglob("*.glb")))) != count:
            sys.exit(f"{built} of {count} buildings are in the tiles")
        return usage


def _feature_count(path: Path) -> int:
    with path.open("rb") as file:
        (length,) = struct.unpack("<12xI4x", file.read(20))
        metadata = json.loads(file.read(length))["extensions"]["EXT_structural_metadata"]
    return int(metadata["propertyTables"][0]["count"])

"""Uncached vector tiles of 1,000,000 synthetic buildings, on SQLite and on PostgreSQL.

tipg makes its tiles with ST_AsMVT, from a GiST-indexed table in degrees with JIT off. Both servers
have two web processes and six connections, use a buffer of 64 units, write the same five
properties, and gzip their replies. Each fetches the same tiles once, after a warm-up on others.
Neither thins at these levels: every reply must hold all the buildings whose centres are in the
tile, and at most those within its buffer. Ours also writes each tile to its cache.
"""

import gzip
import math
import random
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from mapbox_vector_tile.Mapbox import vector_tile_pb2

from bench import buildings, load
from bench.harness import Bench, Result, compare, peak_mb
from bench.tipg import tipg
from realscene_core import crs
from realscene_core.grids import WEB_MERCATOR_QUAD, Tile

COUNT = 1_000_000
TILES = {14: 120, 16: 400}
"""How many are fetched at each level."""
WARM_UP = 24
WORKERS = 2
CONNECTIONS = 6
PROPERTIES = "entityid,entityname,classid,height,floors"


@dataclass
class Sample:
    tiles: list[Tile]
    count: int

    def as_load(self, template: str) -> load.Load:
        urls = [template.format(tile=tile) for tile in self.tiles]
        unchecked = iter(self.tiles)

        def check(content: bytes) -> bool:
            (layer,) = vector_tile_pb2.tile.FromString(gzip.decompress(content)).layers
            tile = next(unchecked)
            fewest, most = self.within(tile, 0), self.within(tile, 64 / 4096, buildings.STEP / 2)
            return len(layer.keys) == 5 and fewest <= len(layer.features) <= most

        return load.Load(urls, check, CONNECTIONS, {"Accept-Encoding": "gzip"})

    def within(self, tile: Tile, share: float, degrees: float = 0) -> int:
        """The lattice points in a tile that is widened by a share of its side and some degrees."""
        box = np.add(tile.bounds, np.array([-1, -1, 1, 1]) * share * tile.grid.span(tile.level))
        edges = crs.transform(crs.WEB_MERCATOR, crs.CGCS2000, box[::2], box[1::2])
        steps = [
            np.floor((pair + np.array([-degrees, degrees]) - origin) / buildings.STEP + 0.5)
            for pair, origin in zip(edges, buildings.extent(self.count)[:2], strict=True)
        ]
        return int(math.prod(last - first for first, last in steps))


def inner_tiles(count: int, level: int) -> list[Tile]:
    """Those that are full of buildings, shuffled."""
    box = WEB_MERCATOR_QUAD.project(crs.Bounds(*buildings.extent(count)))
    touched = WEB_MERCATOR_QUAD.tiles_in(box, level)
    tiles = [
        Tile(WEB_MERCATOR_QUAD, level, col, row)
        for col in range(touched.min_col + 1, touched.max_col)
        for row in range(touched.min_row + 1, touched.max_row)
    ]
    random.Random(level).shuffle(tiles)
    return tiles


def measure(templates: list[str], count: int) -> dict[int, list[load.Rate]]:
    def in_turn(level: int, length: int) -> list[load.Rate]:
        return load.each_once(
            *map(Sample(inner_tiles(count, level)[:length], count).as_load, templates)
        )

    in_turn(15, WARM_UP)
    return {level: in_turn(level, length) for level, length in TILES.items()}


def run(bench: Bench) -> Iterator[Result]:
    count, xyz = max(bench.size(COUNT), 50_000), "{tile.level}/{tile.col}/{tile.row}"
    path = buildings.buildings(bench.data, count)
    with ExitStack() as stack:
        peer = stack.enter_context(tipg(bench, path, WORKERS, TILE_BUFFER=64))
        templates = [f"{peer.collection}/tiles/WebMercatorQuad/{xyz}?properties={PROPERTIES}"]
        servers = {}
        for database in ("SQLite", "PostgreSQL"):
            site = stack.enter_context(bench.site(postgres=database == "PostgreSQL"))
            site.run("publish", path, "--name", "buildings", "--types", "wvts", "--public")
            servers[database] = site.serve("--no-jobs", "--workers", WORKERS)
            templates.append(f"{site.services}/RealSceneService/layers/buildings/tiles/{xyz}.mvt")
        for level, (theirs, *rates) in measure(templates, count).items():
            each = Sample([], count).within(inner_tiles(count, level)[0], 0)
            for (database, server), rate in zip(servers.items(), rates, strict=True):
                yield compare(
                    f"Uncached vector tile, {count:,} buildings, {database}, level {level} "
                    f"(about {round(each, -1):,} in each)",
                    f"{rate}, {peak_mb(server.pid):.0f} MB",
                    f"tipg {theirs}",
                    rate.per_second / theirs.per_second,
                    1.5,
                )

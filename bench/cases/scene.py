"""A 3D tile file, against nginx serving the same files.

The data is two synthetic tilesets of 100 GLB files each, one of 20 KB tiles and one of 200 KB
tiles. Our layers are private, and every request carries a token. wrk cycles through the tiles on 16
connections, after each has been compared with its file. We have one web process and nginx one
worker. The last row switches our memory cache off, as for data far larger than it.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench import load
from bench.harness import Bench, Result, compare, peak_mb
from bench.nginx import nginx
from tiles.scene.writing.frames import Frame
from tiles.scene.writing.glb import Primitive, write_glb
from tiles.scene.writing.tileset import ROOT_NAME, Tile, write_tileset

TILES = 100
SMALL_KB, LARGE_KB = 20, 200
NAMES = [f"{number // 10}/{number}.glb" for number in range(TILES)]


def tileset(data: Path, kilobytes: int) -> Path:
    folder = data / f"tileset-{TILES}x{kilobytes}kb"
    if not (folder / ROOT_NAME).exists():
        generator, tiles = np.random.default_rng(1), []
        for number, name in enumerate(NAMES):
            points = generator.random((kilobytes * 1024 // 12, 3)) + np.array(
                [*divmod(number, 10), 0]
            )
            tiles.append(Tile(*write_glb(folder / name, [Primitive(points * 50)]), content=name))
        write_tileset(Tile(error=100, children=tiles), folder, Frame(114.3, 30.55), "ADD")
    return folder


def files(folder: Path, template: str) -> load.Load:
    expected = ((folder / name).read_bytes() for name in NAMES)
    urls = [template.format(name) for name in NAMES]
    return load.Load(urls, lambda content: content == next(expected), connections=16)


def against_nginx(bench: Bench, sizes: list[int], how: str, **settings: int) -> Iterator[Result]:
    folders = [tileset(bench.data, size) for size in sizes]
    with bench.site(**settings) as site, nginx(bench, bench.data) as peer:
        for folder in folders:
            site.run("publish", folder, "--name", folder.name)
        token = site.run("token", "create", "bench").stdout.strip()
        layers, pid = f"{site.services}/RealSceneService/layers", site.serve("--no-jobs").pid
        for size, folder in zip(sizes, folders, strict=True):
            ours, theirs = load.repeated(
                files(folder, f"{layers}/{folder.name}/3dtiles/{{}}?token={token}"),
                files(folder, f"{peer}/{folder.name}/{{}}"),
            )
            yield compare(
                f"3D tile file of {size} KB, {how}",
                f"{ours}, {peak_mb(pid):.0f} MB",
                f"nginx {theirs}",
                ours.per_second / theirs.per_second,
                0.5,
            )


def run(bench: Bench) -> Iterator[Result]:
    yield from against_nginx(bench, [SMALL_KB, LARGE_KB], "with a token")
    yield from against_nginx(bench, [LARGE_KB], "with no memory cache", MEMORY_CACHE_MB=0)

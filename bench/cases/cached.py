"""Cached tiles by WMTS KVP with a token, against MapProxy, nginx and a crowded site of our own.

The tiles are 400 JPEGs that we render from a synthetic orthophoto. MapProxy (on gunicorn's
threaded worker, from its file cache) and nginx serve those same bytes, and check no token. Each
has one process. wrk cycles through the tiles on 16 connections, after each has been compared with
its file. In the crowded site, each of the 400 requests is for another layer with another token.
These requests repeat to the letter, so we answer them from our memory of finished replies; the last
row switches both memory caches off, as for tiles that lie only in the cache folder.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path

import rasterio
import requests
from rasterio.warp import transform_bounds

from bench import load
from bench.cases.imagery import UTM, orthophoto
from bench.harness import Bench, Result, compare, peak_mb, serving
from bench.nginx import nginx
from realscene_core.crs import WEB_MERCATOR, Bounds
from realscene_core.grids import WEB_MERCATOR_QUAD
from tests.support.live import LiveSite, free_port

LEVEL, SIDE = 19, 20
LAYERS, TOKENS = 1000, 10_000
QUERY = (
    "service=WMTS&request=GetTile&version=1.0.0&layer={layer}&style=default&format=image/jpeg"
    "&tileMatrixSet=WebMercatorQuad&tileMatrix={level}&tileRow={row}&tileCol={col}"
)
MAPPROXY = """
services: {{wmts: {{kvp: true, restful: false}}}}
layers: [{{name: ortho, title: ortho, sources: [tiles]}}]
caches:
  tiles:
    grids: [WebMercatorQuad]
    sources: []
    format: image/jpeg
    cache: {{type: file, directory_layout: tms, directory: "{folder}"}}
grids: {{WebMercatorQuad: {{base: GLOBAL_WEBMERCATOR}}}}
"""
CROWD = f"""
from catalog.models import CatalogState
layer, user = Layer.objects.get(), User.objects.get(username="reader")
for number in range(1, {LAYERS}):
    layer.pk, layer.name = None, f"ortho{{number}}"
    layer.save()
tokens = [Token(user=user) for number in range(1, {TOKENS})]
print(*(token.make_secret() for token in tokens))
Token.objects.bulk_create(tokens)
CatalogState.bump()
"""


class Tiles:
    """A block of tiles inside an orthophoto, and the files that hold what we render for them."""

    def __init__(self, image: Path, folder: Path) -> None:
        with rasterio.open(image) as raster:
            box = Bounds(*transform_bounds(raster.crs, WEB_MERCATOR, *raster.bounds))
        first = WEB_MERCATOR_QUAD.tiles_in(box, LEVEL)
        steps = product(range(3, 3 + SIDE), repeat=2)
        self.places = [(first.min_col + across, first.min_row + down) for across, down in steps]
        self.files = [folder / f"{LEVEL}/{col}/{row}.jpeg" for col, row in self.places]

    def urls(self, address: str, extra: str = "") -> list[str]:
        queries = (
            QUERY.format(layer="ortho", level=LEVEL, col=col, row=row) for col, row in self.places
        )
        return [f"{address}?{query}{extra}" for query in queries]

    def save(self, urls: list[str]) -> None:
        for url, file in zip(urls, self.files, strict=True):
            content = requests.get(url, timeout=60).content
            assert content.startswith(b"\xff\xd8") and len(content) > 4000, content[:200]
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)

    def as_load(self, urls: list[str], connections: int = 16) -> load.Load:
        expected = map(Path.read_bytes, self.files)
        return load.Load(urls, lambda body: body == next(expected), connections)


def publish(site: LiveSite, image: Path) -> str:
    """Returns a token for the layer, which needs one."""
    site.run("publish", image, "--name", "ortho", "--types", "wmts")
    return site.run("token", "create", "reader").stdout.strip()


@contextmanager
def mapproxy(bench: Bench, folder: Path) -> Iterator[str]:
    (folder / "mapproxy.yaml").write_text(MAPPROXY.format(folder=folder))
    port = free_port()
    application = f"mapproxy.wsgiapp:make_wsgi_app('{folder}/mapproxy.yaml')"
    command = [bench.peer("gunicorn"), "-k", "gthread", "--threads", 2, "--keep-alive", 30]
    command += ["-b", f"127.0.0.1:{port}", "--log-level", "error", application]
    address = f"http://127.0.0.1:{port}/service"
    with serving(command, f"{address}?service=WMTS&request=GetCapabilities"):
        yield address


def crowded(site: LiveSite, urls: list[str], token: str) -> list[str]:
    others = site.run("shell", "-v", "0", "-c", CROWD).stdout.split()
    return [
        url.replace("layer=ortho", f"layer=ortho{2 * number}").replace(token, others[20 * number])
        for number, url in enumerate(urls, 1)
    ]


def run(bench: Bench) -> Iterator[Result]:
    image, work = orthophoto(bench.data, 4096, UTM), "Cached tile, KVP, with a token"
    with ExitStack() as stack:
        folder = stack.enter_context(bench.scratch())
        tiles, loads = Tiles(image, folder), []
        for settings, is_crowded in (({}, False), ({}, True), ({"MEMORY_CACHE_MB": 0}, False)):
            site = stack.enter_context(bench.site(**settings))
            token = publish(site, image)
            urls = tiles.urls(f"{site.services}/RealSceneService", f"&token={token}")
            loads.append(tiles.as_load(crowded(site, urls, token) if is_crowded else urls))
            server = site.serve("--no-jobs")
            if len(loads) == 1:
                tiles.save(urls)
                pid = server.pid
        loads.append(tiles.as_load(tiles.urls(stack.enter_context(mapproxy(bench, folder)))))
        address = stack.enter_context(nginx(bench, folder))
        loads.append(
            tiles.as_load([f"{address}/{file.relative_to(folder)}" for file in tiles.files])
        )
        ours, crowd, disk, proxy, peer = load.repeated(*loads)
        shown = f"{ours}, {peak_mb(pid):.0f} MB"
    yield compare(work, shown, f"MapProxy {proxy}", ours.per_second / proxy.per_second, 6)
    yield compare(work, shown, f"nginx {peer}", ours.per_second / peer.per_second, 0.5)
    label = f"The same with {LAYERS:,} layers, {TOKENS:,} tokens"
    yield compare(
        label, crowd, "ourselves with one of each", crowd.per_second / ours.per_second, 0.9
    )
    label = "The same from the cache folder, not from memory"
    yield Result(label, str(disk), "MapProxy, as above", disk.per_second / proxy.per_second)

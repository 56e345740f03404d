"""CesiumJS on a bare page, to look at one tileset after another."""

import io
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from PIL import Image

from tests.support.browser import open_page
from tests.support.needs import npm_package

_PAGE = """<!doctype html><link rel="icon" href="data:,"><script src="Cesium.js"></script>
<style>body { margin: 0 } canvas { width: 100vw; height: 100vh; display: block }</style>
<div id="map"></div><script>
const widget = new Cesium.CesiumWidget("map", {
  globe: false, skyBox: false, skyAtmosphere: false, baseLayer: false, msaaSamples: 1,
  useDefaultRenderLoop: false, creditContainer: document.createElement("div"),
});
const scene = widget.scene;
scene.backgroundColor = Cesium.Color.BLUE;
Cesium.JulianDate.fromIso8601("2024-06-01T03:00:00Z", widget.clock.currentTime);

async function show({url, target, heading, pitch, range, style, error}) {
  scene.primitives.removeAll();
  const tileset = scene.primitives.add(await Cesium.Cesium3DTileset.fromUrl(url));
  if (style) tileset.style = new Cesium.Cesium3DTileStyle(style);
  if (error) tileset.maximumScreenSpaceError = error;
  const sphere = tileset.boundingSphere, radians = Cesium.Math.toRadians;
  scene.camera.lookAt(
    target ? Cesium.Cartesian3.fromDegrees(...target) : sphere.center,
    new Cesium.HeadingPitchRange(radians(heading), radians(pitch), range ?? sphere.radius * 2.2));
  let failure;
  tileset.tileFailed.addEventListener(error => failure = error.message);
  for (let settled = 0; settled < 2; settled = tileset.tilesLoaded ? settled + 1 : 0) {
    widget.resize();
    widget.render();
    if (failure) throw Error(failure);
    await new Promise(resume => setTimeout(resume, 100));
  }
}

function inTheMiddle() {
  const middle = new Cesium.Cartesian2(innerWidth / 2, innerHeight / 2);
  const feature = scene.pick(middle), point = scene.pickPosition(middle);
  const place = Cesium.Cartographic.fromCartesian(point), degrees = Cesium.Math.toDegrees;
  const ids = feature.getPropertyIds?.() ?? [];
  return {
    place: [degrees(place.longitude), degrees(place.latitude), place.height],
    properties: Object.fromEntries(ids.map(id => [id, feature.getProperty(id)])),
  };
}
</script>"""


class _Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        if self.path != "/":
            return super().do_GET()
        self.send_response(200)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.end_headers()
        self.wfile.write(_PAGE.encode())

    def log_message(self, *arguments):
        pass


class Viewer:
    def __init__(self, page):
        self.page = page

    def show(self, url, **view):
        """A picture of a tileset on blue. `target` is longitude, latitude and height."""
        self.page.evaluate("show", {"url": url, "heading": 0, "pitch": -45, **view})
        return Image.open(io.BytesIO(self.page.screenshot())).convert("RGB")

    def in_the_middle(self):
        """The `place` and the `properties` of what a click in the middle hits."""
        return self.page.evaluate("inTheMiddle()")


@contextmanager
def open_viewer(width=400, height=300):
    handler = partial(_Handler, directory=npm_package("cesium") / "Build" / "Cesium")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            with open_page(width=width, height=height) as page:
                page.goto(f"http://127.0.0.1:{server.server_port}/")
                yield Viewer(page)
                assert page.problems == []
        finally:
            server.shutdown()

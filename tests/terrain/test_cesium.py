"""CesiumJS in headless Chromium, on a live site."""

import io

import numpy as np
from PIL import Image

from tests.support.browser import open_page
from tests.support.needs import npm_package, sample
from tests.support.terrain import degrees_of, dem_heights

PAGE = """<!doctype html><link rel="icon" href="data:,">
<script src="/cesium/Cesium.js"></script>
<style>body { margin: 0 } canvas { display: block; width: 100vw; height: 100vh }</style>
<div id="globe"></div><div id="credits" hidden></div>
<script>
const widget = new Cesium.CesiumWidget("globe", {
  baseLayer: false, skyBox: false, skyAtmosphere: false, creditContainer: "credits",
  useDefaultRenderLoop: false, scene3DOnly: true, msaaSamples: 1,
  contextOptions: {webgl: {preserveDrawingBuffer: true}},
});
const scene = widget.scene;
scene.fog.enabled = false;
Object.assign(scene.globe, {
  enableLighting: true, showGroundAtmosphere: false, baseColor: Cesium.Color.TAN,
});
// Mid-morning in China.
widget.clock.currentTime = Cesium.JulianDate.fromIso8601("2024-03-21T00:30:00Z");

async function use(url) {
  const options = {requestVertexNormals: true};
  scene.terrainProvider = await Cesium.CesiumTerrainProvider.fromUrl(url, options);
  return scene.terrainProvider.hasVertexNormals;
}
async function look([longitude, latitude, height, pitch]) {
  scene.camera.setView({
    destination: Cesium.Cartesian3.fromDegrees(longitude, latitude, height),
    orientation: {pitch: Cesium.Math.toRadians(pitch)},
  });
  for (let settled = 0; settled < 3; settled = scene.globe.tilesLoaded ? settled + 1 : 0) {
    widget.render();
    await new Promise(resolve => setTimeout(resolve, 100));
  }
}
async function heights(points) {
  const places = points.map(point => Cesium.Cartographic.fromDegrees(...point));
  await Cesium.sampleTerrainMostDetailed(scene.terrainProvider, places, true);
  return places.map(place => place.height);
}
</script>"""


def test_cesium_shows_and_measures_the_terrain(site, tmp_path):
    cesium = npm_package("cesium") / "Build/Cesium"
    dem = sample("dem/fujian_youwuzhen_gk.tif")
    site.run("publish", dem, "--name", "福建", "--types", "wtts")
    site.run("publish", sample("terrain/marburg"), "--name", "marburg", "--public")
    token = site.run("token", "create", "reader").stdout.strip()
    site.serve()
    service = f"{site.services}/default"

    with open_page(width=400, height=300) as page:
        page.route(
            "**/globe.html", lambda route: route.fulfill(body=PAGE, content_type="text/html")
        )
        page.route(
            "**/cesium/**",
            lambda route: route.fulfill(path=cesium / route.request.url.partition("/cesium/")[2]),
        )
        page.on("requestfailed", lambda request: page.problems.append(request.url))
        page.goto(f"{site.url}/globe.html")

        def look(name, *camera):
            page.evaluate("look", camera)
            picture = page.screenshot(path=tmp_path / f"{name}.png")
            return np.asarray(Image.open(io.BytesIO(picture)).convert("L"))

        query = "service=WTTS&request=GetCapabilities&layer=福建&modelType=terrain"
        assert page.evaluate("use", f"{service}?{query}&token={token}")
        # Both root tiles are in view, and meet in the middle.
        globe = look("globe", 180, 0, 15_000_000, -90)
        assert globe[150, 110:290].min() > 60 and globe[0, 0] == 0
        valley = look("valley", 116.461, 25.667, 1100, -35)
        assert valley[100:].min() > 0 and valley[100:250, 100:300].std() > 8

        columns, rows = np.random.default_rng(3).uniform((40, 30), (70, 60), (30, 2)).T
        points = np.transpose(degrees_of(dem, columns, rows))
        measured = page.evaluate("heights", points.tolist())
        assert np.abs(measured - dem_heights(dem, *points.T)).max() < 1

        assert page.evaluate("use", f"{service}/layers/marburg/terrain/")
        (castle,) = page.evaluate("heights", [[8.767, 50.810]])
        assert 280 < castle < 350
        assert not page.problems

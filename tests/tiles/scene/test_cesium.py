"""CesiumJS draws what a real site serves, upright and in its place."""

import numpy as np
import pytest

from tests.support.live import LiveSite
from tests.support.needs import sample
from tests.tiles.building.viewer import open_viewer

SAMPLES = {
    "marburg": "3dtiles/marburg_buildings",
    "2014纽约": "i3s/DA12_subset.slpk",
    "autzen": "pointcloud/autzen_trim.laz",
}
SHOW_I3S = """async ({url, target, pitch, range}) => {
  scene.primitives.removeAll();
  const provider = scene.primitives.add(await Cesium.I3SDataProvider.fromUrl(url));
  scene.camera.lookAt(Cesium.Cartesian3.fromDegrees(...target),
    new Cesium.HeadingPitchRange(0, Cesium.Math.toRadians(pitch), range));
  const tileset = provider.layers[0].tileset;
  // The root is empty, and the tileset counts as loaded while its children are being decoded.
  for (const end = Date.now() + 100000; !tileset.tilesLoaded || tileset.statistics.selected < 2; ) {
    if (Date.now() > end) throw Error("the layer did not load");
    await new Promise(resume => setTimeout(resume, 200));
    widget.resize();
    widget.render();
  }
}"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with LiveSite(tmp_path_factory.mktemp("site")) as live:
        for name, path in SAMPLES.items():
            live.run("publish", sample(path), "--name", name)
        live.token = live.run("token", "create", "viewer").stdout.strip()
        live.serve("--no-jobs")
        yield live


@pytest.fixture(scope="module")
def viewer():
    with open_viewer() as opened:
        yield opened


def test_marburg_by_the_kvp_url_with_a_token(site, viewer):
    query = "service=WSTS&request=GetCapabilities&layer=marburg&modelType=3dtiles"
    url = f"{site.services}/default?{query}&token={site.token}"
    # The middle of a tile that holds one small building, by that tile's own region.
    target = [8.6558156, 50.8105889, 327]
    viewer.show(url, target=target, pitch=-90, range=80)
    hit = viewer.in_the_middle()
    assert hit["properties"]["id"] == "DEHE06210001HToH"
    assert hit["place"][2] == pytest.approx(327.8, abs=0.3)


@pytest.mark.parametrize(
    "address",
    ["/layers/2014纽约/SceneServer?", "?service=WSTS&request=GetCapabilities&modelType=i3s&"],
)
def test_the_slpk(address, site, viewer):
    url = f"{site.services}/default{address}token={site.token}"
    # One World Trade Center, whose roof is 417 m above the street.
    target = [-74.01310, 40.71290, 400]
    viewer.page.evaluate(SHOW_I3S, {"url": url, "target": target, "pitch": -90, "range": 600})
    assert viewer.in_the_middle()["place"][2] == pytest.approx(420, abs=15)


def test_autzen(site, viewer):
    url = f"{site.services}/default/layers/autzen/3dtiles/tileset.json?token={site.token}"
    # A level field, which lies 428 feet high in the file.
    target = [-123.0725, 44.0505, 130]
    picture = viewer.show(url, target=target, pitch=-90, range=250, style={"pointSize": 4})
    assert viewer.in_the_middle()["place"][2] == pytest.approx(428 * 0.3048, abs=1)
    pixels = np.reshape(picture, (-1, 3))
    drawn = pixels[(pixels != (0, 0, 255)).any(axis=1)]
    assert len(drawn) > len(pixels) / 3 and drawn.mean(axis=0).argmin() == 2

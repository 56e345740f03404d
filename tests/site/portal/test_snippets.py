"""Each snippet on the layers' pages, and each script in docs/clients.md, in its own client."""

import os
import re
import subprocess
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import numpy as np
import pytest
import requests
from lxml import html

from tests.support.browser import open_page
from tests.support.live import wait_for
from tests.support.needs import ROOT, lacking, npm_package, program
from tests.support.rasters import pixels

LAYERS = ["whDom", "whDem", "whEntities", "whMesh", "whPoints"]
LIBRARIES = {
    "cesium": '<link rel="stylesheet" href="cesium/Build/Cesium/Widgets/widgets.css">'
    '<script src="cesium/Build/Cesium/Cesium.js"></script>',
    "maplibre": '<script type="module">window.maplibregl = await import("./maplibre-gl/dist/'
    'maplibre-gl.mjs")</script>',
    "openlayers": '<script src="ol/dist/ol.js"></script>',
}
# Snippets name their objects `viewer` or `map`.
IS_DRAWN = {
    "cesium": """const { scene } = viewer;
        viewer.useDefaultRenderLoop = scene.skyBox.show = scene.skyAtmosphere.show = false;
        const models = Array.from(scene.primitives, (_, i) => scene.primitives.get(i));
        window.isDrawn = () => {
          for (let frame = 0; frame < 2; frame += 1) viewer.render();
          return scene.globe.tilesLoaded && models.every((each) => each.tilesLoaded ?? true);
        };""",
    "maplibre": "map.once('idle', () => (window.isDrawn = () => true));",
    "openlayers": "map.once('rendercomplete', () => (window.isDrawn = () => true));",
}
IN_QGIS = """
import sys
from qgis.core import QgsApplication, QgsCoordinateReferenceSystem, QgsMapRendererSequentialJob
from qgis.core import QgsMapSettings, QgsRectangle
from qgis.PyQt.QtCore import QSize
application = QgsApplication([], False)
application.initQgis()
for number, snippet in enumerate(sys.argv[1:]):
    exec(snippet)
    assert layer.isValid(), snippet
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setDestinationCrs(QgsCoordinateReferenceSystem("EPSG:3857"))
    settings.setExtent(QgsRectangle(12722800, 3573400, 12724800, 3575400))
    settings.setOutputSize(QSize(200, 200))
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(f"{number}.png")
import os
os._exit(0)
"""


def snippet(demo, name, client):
    document = html.fromstring(requests.get(f"{demo.url}/layers/{name}/").content)
    return "".join(document.xpath(f"//*[@id='snippet-{client}']//code/text()"))


def variety(content):
    """How many colours a picture has."""
    return len(np.unique(pixels(content).reshape(-1, 4) // 8, axis=0))


@pytest.fixture(scope="module")
def application(tmp_path_factory):
    """Another origin than the site's, which serves the libraries as someone's web map would."""

    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    folder = tmp_path_factory.mktemp("application")
    for package in ("cesium", "maplibre-gl", "ol"):
        (folder / package).symlink_to(npm_package(package))
    for client, library in LIBRARIES.items():
        (folder / f"{client}.html").write_text(
            f'<!doctype html><meta charset="utf-8"><link rel="icon" href="data:,">{library}'
            '<body style="margin:0"><div id="map" style="height:100vh"></div>'
        )
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        with open_page(width=300, height=240) as page:
            yield page, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def run_in_page(application, client, code):
    page, address = application
    page.goto(f"{address}/{client}.html")
    page.problems.clear()
    page.wait_for_function("window.Cesium || window.maplibregl || window.ol")
    page.add_script_tag(content=f"{code}\n{IS_DRAWN[client]}", type="module")
    wait_for(lambda: page.problems or page.evaluate("window.isDrawn?.()"), 200, "the map")
    assert page.problems == []
    return page


@pytest.mark.parametrize(
    ("client", "name", "data"),
    [
        ("cesium", "whDom", ".png"),
        ("cesium", "whDem", ".terrain"),
        ("cesium", "whMesh", ".glb"),
        ("maplibre", "whDom", ".png"),
        ("maplibre", "whEntities", ".mvt"),
        ("openlayers", "whDom", ".png"),
        ("openlayers", "whEntities", ".mvt"),
    ],
)
def test_web_clients_draw_the_layer(demo, application, client, name, data):
    loaded = []
    application[0].on("response", lambda response: loaded.append(response.url))
    page = run_in_page(application, client, snippet(demo, name, client))
    assert any(f"/layers/{name}/" in url and data in url for url in loaded)
    assert variety(page.screenshot()) > 20


def test_the_scripts_in_the_manual_draw_the_demo(demo, application):
    text = (ROOT / "docs/clients.md").read_text().replace("http://127.0.0.1:8090", demo.url)
    scripts = re.findall(r"```js\n(.*?)```", text, re.DOTALL)
    assert scripts
    for code in scripts:
        client = "cesium" if "Cesium." in code else "openlayers" if "ol." in code else "maplibre"
        assert variety(run_in_page(application, client, code).screenshot()) > 100, code


def test_qgis_draws_the_layers(demo, tmp_path):
    if not os.path.isdir("/usr/lib/python3/dist-packages/qgis"):
        lacking("QGIS is not installed")
    snippets = [snippet(demo, name, "qgis") for name in LAYERS[:3]]
    environment = {"QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path), "PATH": "/usr/bin"}
    command = ["/usr/bin/python3", "-c", IN_QGIS, *snippets]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    assert min(variety((tmp_path / f"{number}.png").read_bytes()) for number in range(3)) > 20


@pytest.mark.parametrize("name", LAYERS)
def test_curl_fetches_data(demo, name, tmp_path):
    commands = snippet(demo, name, "curl")
    script = f'curl() {{ {program("curl")} --fail --silent "$@"; }}\n{commands}'
    done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, capture_output=True, check=True)
    saved = list(tmp_path.iterdir())
    assert saved or done.stdout.startswith(b"{")
    for file in saved:
        assert variety(file.read_bytes()) > 5 if file.suffix == ".png" else file.stat().st_size > 99

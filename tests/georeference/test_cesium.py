"""Layers on the 1985 datum at Chengdu, together in the portal's CesiumJS."""

import numpy as np
import pytest
from PIL import Image

from tests.georeference import marker
from tests.georeference.marker import EAST, GROUND, NORTH, TALL, truly
from tests.site.portal.viewing import click_at, picture, properties, settle, with_view
from tests.support.browser import open_page
from tests.support.needs import npm_package

LOOK = """
const { camera } = view.scene;
const target = Cesium.Cartesian3.fromDegrees(...argument);
camera.lookAt(target, new Cesium.HeadingPitchRange(0, -0.3, 150));
camera.lookAtTransform(Cesium.Matrix4.IDENTITY);
view.scene.requestRender();
"""
GROUND_AT = "return view.scene.globe.getHeight(Cesium.Cartographic.fromDegrees(...argument));"


def test_buildings_a_mesh_and_points_stand_on_their_dem(site, tmp_path):
    x, y, z = marker.cloud_points(EAST + 40, step=0.2)
    dome = np.sqrt(np.maximum(100 - (x - EAST - 40) ** 2 - (y - NORTH) ** 2, 0))
    sources = {
        "dem": marker.dem(tmp_path / "dem.tif", tall=0),
        "houses": marker.entities(tmp_path / "a.shp", east=EAST - 40),
        "mesh": marker.mesh(tmp_path / "m"),
        "points": marker.points(tmp_path / "a.las", xyz=(x, y, z + dome)),
    }
    shift = f"--option=datum_shift={marker.SHIFT}"
    site.run("publish", marker.imagery(tmp_path / "a.tif"), "--name=dom", "--public", shift)
    for name, source in sources.items():
        site.run(
            "publish", source, f"--name={name}", "--public", shift, "--option=height_datum=1985"
        )
    npm_package("maplibre-gl")
    site.run("assets", "--from", npm_package("cesium").parent)
    site.serve()
    ground = GROUND + marker.geoid_at(*truly())

    with open_page(width=900, height=520) as page:
        page.goto(f"{site.url}/layers/mesh/preview/#3d")
        settle(page)
        assert page.locator("#layer-list :checked").count() == 5
        with_view(page, LOOK, [*truly(), ground + 8])
        settle(page)
        Image.fromarray(picture(page).astype("uint8")).save(tmp_path / "chengdu.png")
        assert with_view(page, GROUND_AT, list(truly())) == pytest.approx(ground, abs=0.1)

        # A click 8 m above the terrain hits the south side of each at 508 m.
        for title, east, south in (
            ("M", -40, 10),
            ("mesh", 0, 10 * (1 - 8 / TALL)),
            ("points", 40, 6),
        ):
            click_at(page, *truly(EAST + east, NORTH - south), ground + 8)
            page.wait_for_selector(f"#identify h2:text-is('{title}')")
            shown = properties(page)
            own, above = (
                shown["Elevation (1985 national height datum)"],
                shown["Above the ellipsoid"],
            )
            assert float(own[:-2]) == pytest.approx(GROUND + 8, abs=0.7), title
            assert float(above[:-2]) == pytest.approx(ground + 8, abs=0.7), title
            page.click("#identify .close")
        page.goto(f"{site.url}/layers/dem/preview/#2d")
        settle(page)
        click_at(page, *truly(EAST - 18, NORTH - 30))
        page.wait_for_selector("#identify h2:text-is('dem')")
        assert properties(page)["Elevation (1985 national height datum)"] == "500.0 m"
        assert float(properties(page)["Above the ellipsoid"][:-2]) == pytest.approx(ground, abs=0.1)
        assert page.problems == []

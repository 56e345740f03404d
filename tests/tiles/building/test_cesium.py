"""Built tiles in CesiumJS, from a real server."""

import json

import numpy as np
import pytest
import requests
import shapely

from tests.support.needs import sample
from tests.tiles.building.viewer import open_viewer


def test_cesium_shows_picks_and_styles_what_is_built(site):
    site.run(
        "publish",
        sample("entities/suzhou_buildings_gk"),
        "--name=sz",
        "--public",
        "--types=wges,wsts",
    )
    site.run("publish", sample("osgb/production_5"), "--name=survey", "--public")
    site.serve()
    url = f"{site.services}/default/layers/{{}}/3dtiles/tileset.json".format
    source = json.loads(sample("entities/suzhou_buildings.geojson").read_text())["features"]
    tallest = max(source, key=lambda feature: feature["properties"]["height"])
    roof = shapely.geometry.shape(tallest["geometry"]).representative_point()

    with open_viewer() as viewer:
        style = {"color": "${modelHeight} > 80 ? color('red') : color('white')"}
        picture = viewer.show(
            url("sz"), target=[roof.x, roof.y, 84], pitch=-70, range=300, style=style
        )
        red, green, _blue = picture.getpixel((200, 150))
        assert red > 100 and green < 40
        clicked = viewer.in_the_middle()
        assert clicked["place"][:2] == pytest.approx([roof.x, roof.y], abs=2e-5)
        assert clicked["place"][2] == pytest.approx(84, abs=1)
        assert clicked["properties"]["高度"] == 84
        query = {
            "service": "WGES",
            "request": "GetEntity",
            "entityGeometry": "true",
            "entityID": clicked["properties"]["entityID"],
        }
        (entity,) = requests.get(f"{site.services}/default", query, timeout=60).json()["data"][
            "entityInfo"
        ]
        assert shapely.geometry.shape(entity["entityGeometry"]).contains(roof)

        # From above, the survey's block of 100 m is a textured square on the blue background.
        picture = viewer.show(url("survey"), target=[113.38047, 22.50755, 20], pitch=-90, range=260)
        pixels = np.asarray(picture).reshape(-1, 3)
        drawn = pixels[(pixels != (0, 0, 255)).any(axis=1)]
        assert 0.1 < len(drawn) / len(pixels) < 0.25
        assert len(np.unique(drawn, axis=0)) > 3000
        assert 0 < viewer.in_the_middle()["place"][2] < 65

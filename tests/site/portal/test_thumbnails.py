import io

import numpy as np
import pytest
from PIL import Image

from realscene_site.portal.thumbnails import oblique
from tests.support.needs import sample
from tests.support.rasters import pixels
from tiles.scene.meshes.model import Look, Part


def thumbnail(client, publish, path, *flags):
    publish(sample(path), *flags)
    response = client.get("/layers/test/thumbnail")
    assert Image.open(io.BytesIO(response.content)).size == (560, 350)
    return pixels(response.content).astype(int)


@pytest.mark.parametrize(
    ("path", "flags"),
    [
        ("dem/texas_4326.tif", ["--types", "wtts"]),
        ("terrain/marburg", []),
        ("mbtiles/world_cities.mbtiles", []),
        ("mbtiles/geography-class-png.mbtiles", []),
        ("entities/cityjson/delft.city.json", ["--types", "wges"]),
        ("3dtiles/marburg_buildings", []),
        ("3dtiles/external_tilesets", []),
        ("3dtiles/implicit_quadtree", []),
        ("3dtiles/points_rgb", []),
        ("mesh/oblique_obj", []),
        ("pointcloud/fullwave.laz", []),
    ],
)
def test_each_kind_of_layer_is_drawn_across_the_picture(client, publish, path, flags):
    rows, columns = np.nonzero(thumbnail(client, publish, path, *flags)[..., 3] > 128)
    assert np.ptp(columns) > 300 or np.ptp(rows) > 250


def test_a_format_that_cannot_be_drawn_gets_a_symbol(client, publish):
    rows, columns = np.nonzero(thumbnail(client, publish, "i3s/DA12_subset.slpk")[..., 3] > 128)
    assert 100 < np.ptp(columns) < np.ptp(rows) < 200


def test_what_is_nearer_hides_what_lies_below_and_north_is_up():
    def square(side, north, height, colour):
        corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * side + (0, north)
        positions = np.c_[corners, np.full(4, height)].astype(float)
        return Part(positions, np.array([(0, 1, 2), (0, 2, 3)]), Look((*colour, 1)))

    roof, ground = square(2, 6, 0.1, (1, 0, 0)), square(10, 0, 0, (0, 0, 1))
    picture = np.asarray(oblique.draw([roof, ground], (200, 120)))
    red, blue = ((picture == colour).all(-1) for colour in ((255, 0, 0, 255), (0, 0, 255, 255)))
    assert red.sum() / (red.sum() + blue.sum()) == pytest.approx(0.04, abs=0.01)
    assert np.nonzero(red)[0].mean() < np.nonzero(blue)[0].mean() - 10

import gzip
import json

import mapbox_vector_tile
import pytest
import rasterio
from django.core.management.base import CommandError
from django.urls import reverse

from tests.support.maps import NORTH, RED, WEST, YELLOW, moved, quadrants, read_mbtiles
from tests.support.needs import sample
from tests.support.rasters import write_raster
from tiles.models import TileRun


@pytest.fixture
def export(command, tmp_path):
    def run(*flags):
        command("export", "test", tmp_path / "out.mbtiles", "--processes", 1, *flags)
        return tmp_path / "out.mbtiles"

    return run


@pytest.fixture
def layer(publish, tmp_path):
    return publish(write_raster(tmp_path / "a.tif", quadrants()), "--title", "四色")["WMTS"]


@pytest.mark.parametrize("format_name", ["png", "jpg", "webp"])
def test_gdal_finds_the_ground_in_its_place(layer, export, format_name):
    path = export("--format", format_name, "--zoom", "12-16")
    metadata = read_mbtiles(path)[0]
    assert [metadata[key] for key in ("name", "format", "minzoom", "maxzoom")] == [
        "四色",
        format_name,
        "12",
        "16",
    ]
    assert list(map(float, metadata["bounds"].split(","))) == list(layer.extent)
    assert path.read_bytes()[68:72] == b"MPBX"
    with rasterio.open(path) as raster:
        places = [moved(WEST + offset, NORTH - offset, "EPSG:3857") for offset in (280, 320)]
        for values, expected in zip(raster.sample(places), (RED, YELLOW), strict=True):
            assert values[:3].tolist() == pytest.approx(expected, abs=12)


def test_vector_tiles_are_gzipped_and_described(publish, export):
    original = sample("mbtiles/world_cities.mbtiles")
    publish(original)
    metadata, tiles = read_mbtiles(export("--zoom", "1-3"))
    (described,) = json.loads(metadata["json"])["vector_layers"]
    assert (metadata["format"], described["fields"]) == ("pbf", {"name": "String"})
    assert (described["minzoom"], described["maxzoom"]) == (1, 3)
    expected = {
        place: tile for place, tile in read_mbtiles(original)[1].items() if 1 <= place[0] <= 3
    }
    assert tiles == expected
    assert mapbox_vector_tile.decode(gzip.decompress(tiles[1, 1, 1]))["cities"]["features"]


def test_nothing_is_overwritten_or_half_written(layer, export, command, tmp_path):
    with pytest.raises(CommandError, match="WebMercatorQuad"):
        export("--grid", "c")
    with pytest.raises(CommandError, match="no tiles"):
        export("--param", "t0=2030")
    with pytest.raises(CommandError, match="cannot be written"):
        command("export", "test", tmp_path / "a.tif/out.mbtiles")
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]
    path = export("--zoom", "10")
    with pytest.raises(CommandError, match="--overwrite"):
        export("--zoom", "11")
    assert read_mbtiles(path)[0]["maxzoom"] == "10"
    assert read_mbtiles(export("--zoom", "11", "--overwrite"))[0]["maxzoom"] == "11"


def test_the_admin_exports_a_file_that_can_be_published(
    layer, admin_client, run_jobs, publish, get, tmp_path
):
    form = {"zoom": "14-15", "format": "png", "start": 1}
    page = admin_client.post(reverse("admin:tiles_export", args=[layer.pk]), form).url
    url = reverse("admin:tiles_tilerun_file", args=[TileRun.objects.get().pk])
    assert admin_client.get(url).status_code == 404
    run_jobs()
    assert url in admin_client.get(page).text
    (tmp_path / "copy.mbtiles").write_bytes(b"".join(admin_client.get(url).streaming_content))
    publish(tmp_path / "copy.mbtiles", name="copy")
    for level, col, row in read_mbtiles(tmp_path / "copy.mbtiles")[1]:
        path = f"tiles/{level}/{col}/{2**level - 1 - row}.png"
        assert (
            get(f"default/layers/copy/{path}").content == get(f"default/layers/test/{path}").content
        )

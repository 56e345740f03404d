import math

import pytest
from django.utils import translation
from lxml import html

from catalog import inspection
from catalog.changes.comparison import Outline
from catalog.models import Dataset, Job, Layer
from catalog.progress import Progress
from tests.catalog.test_admin import PUBLISH
from tests.entities import town
from tests.support.clouds import write_cloud
from tests.support.maps import png, write_mbtiles
from tests.support.rasters import solid, write_raster
from tests.support.terrain import write_dem
from tests.support.wuhan import BLUE, RED
from tests.terrain.test_prebuilt import write_tiles
from tests.tiles.scene import made

APPEND = ("--option", "append=true")
EQUATOR = 2 * math.pi * 6_378_137


def san_francisco(folder):
    return write_dem(folder / "sf_dem.tif", crs="EPSG:32610", west=550_000, north=4_180_000)


def places(path, count):
    rows = (f"P{n},{114.3 + n % 2 / 100},{30.5 + n % 2 / 100}\n" for n in range(count))
    path.write_text("entityID,lon,lat\n" + "".join(rows))
    return path


def inspected(path):
    dataset = inspection.select(Dataset(), [path])
    inspection.start(dataset, echo=Progress())
    return Dataset.objects.get(pk=dataset.pk)


def sheets(folder):
    write_raster(folder / "dom/a.tif", solid(RED), size=0.5)
    return write_raster(folder / "dom/b.tif", solid(RED)).parent


def roof(folder):
    (folder / "roof.obj").write_text("v 0 0 0\nv 9 0 0\nv 0 9 5\nf 1 2 3\n")
    return folder / "roof.obj"


def terrain(folder):
    tiles = dict.fromkeys([(0, 0, 0), (0, 1, 0), (1, 3, 1)], bytes(65 * 65 * 2 + 2))
    write_tiles(folder / "t", tiles, {"format": "heightmap-1.0"})
    return folder / "t"


def world(folder):
    corners = [(1, column, row) for column in (0, 1) for row in (0, 1)]
    return write_mbtiles(folder / "w.mbtiles", dict.fromkeys(corners, png(RED)))


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (sheets, (2, "files", 0.5)),
        (san_francisco, (1, "files", 10)),
        (terrain, (3, "tiles", EQUATOR / 4 / 64)),
        (world, (4, "tiles", EQUATOR / 512)),
        (lambda folder: made.write(folder / "s", made.town()), (len(made.town()), "files", None)),
        (roof, (1, "files", None)),
        (lambda folder: write_cloud(folder / "c.laz", 1300), (1300, "points", None)),
        (lambda folder: places(folder / "a.csv", 12), (12, "entities", None)),
    ],
)
def test_each_kind_is_measured_before_and_after_it_is_prepared(make, expected, publish, tmp_path):
    path = make(tmp_path)
    with translation.override("zh-hans"):
        draft = inspected(path)
    for dataset in (draft, next(iter(publish(path).values())).dataset):
        outline = Outline.of(dataset)
        assert (outline.count, outline.unit, outline.resolution) == pytest.approx(expected)


def test_the_command_line_compares_warns_and_goes_on(publish, red, tmp_path, capsys):
    publish(red)
    layers = publish(san_francisco(tmp_path), "--replace")
    printed = capsys.readouterr().err
    assert "Resolution: 2 m → 10 m" in printed and "Dataset: red.tif → sf_dem.tif" in printed
    assert "Warning: The data type changes" in printed and "lies 10,4" in printed
    assert layers["WMTS"].dataset.name == "sf_dem.tif"


def mismatches():
    return set(Job.objects.latest("pk").result["comparison"]["mismatches"])


@pytest.mark.parametrize(
    ("layout", "flags", "expected"),
    [
        ({}, (), set()),
        ({"side": 600, "size": 1}, (), set()),
        ({"west": 520_100}, (), set()),
        ({"west": 520_500}, (), {"extent"}),
        ({"side": 100}, (), {"extent"}),
        ({"side": 150, "size": 4}, (), {"resolution"}),
        ({"side": 20, "size": 4, "west": 521_000}, APPEND, set()),
        ({"north": 4_400_000}, APPEND, {"extent"}),
        ({}, ("--data-type", "tdom", *APPEND), {"data_type"}),
    ],
)
def test_what_is_a_mismatch(publish, red, tmp_path, layout, flags, expected):
    publish(red)
    place = {name: value for name, value in layout.items() if name != "side"}
    path = write_raster(tmp_path / "new.tif", solid(BLUE, layout.get("side", 300)), **place)
    publish(path, "--replace", *flags)
    assert mismatches() == expected


@pytest.mark.parametrize(
    ("mode", "expected"), [("replace", {"count"}), ("merge", set()), ("sync", {"count"})]
)
def test_fewer_entities_are_normal_only_if_the_others_stay(publish, tmp_path, mode, expected):
    publish(places(tmp_path / "all.csv", 20), "--types", "wges")
    publish(places(tmp_path / "few.csv", 4), "--replace", "--option", f"mode={mode}")
    assert mismatches() == expected


def test_a_table_that_is_not_read_to_its_end_yet_is_not_called_small(db, tmp_path):
    outline = Outline.of(inspected(places(tmp_path / "many.csv", 12_000)))
    assert "count" in outline.partial and outline.texts()["count"] == "≥ 5,000 (entities)"
    assert not Outline.of(inspected(town.write(tmp_path / "town"))).partial


def test_the_admin_asks_before_a_mismatch(superuser, wizard, publish, red, imports):
    publish(red)
    data, start = {"paths": str(san_francisco(imports))}, f"{PUBLISH}?replace=test"
    page = html.fromstring(wizard(superuser, data, start).content)
    marked = page.xpath("//tr[@class='mismatch']/th/text()")
    assert [label.split()[0] for label in marked] == ["Data", "Extent", "Resolution"]
    assert "Tick this" in page.text_content()
    assert {layer.dataset.name for layer in Layer.objects.all()} == {"red.tif"}

    result = superuser.get(wizard(superuser, data, start, confirm="on").url)
    assert "The data type changes" in result.text and "red.tif" in result.text
    assert {layer.dataset.name for layer in Layer.objects.all()} == {"sf_dem.tif"}


def test_the_api_goes_on_and_tells(api, run_jobs, publish, red, imports):
    publish(red)
    dataset = api("post", "datasets/", {"paths": [str(san_francisco(imports))]})["id"]
    run_jobs()
    job = api("post", f"datasets/{dataset}/publish/", {"name": "test", "replace": True})
    run_jobs()
    result = api("get", f"jobs/{job['id']}/")["result"]
    old, new = result["comparison"]["old"], result["comparison"]["new"]
    assert (old["resolution"], new["resolution"], len(result["warnings"])) == (2, 10, 3)
    assert old["extent"][0] > 114 and new["extent"][0] < -122
    assert [each["id"] for each in api("get", "datasets/")["results"]] == [dataset]

"""Height datums, the geoid that is shipped, and a bureau's own."""

import importlib.util
import struct

import numpy as np
import pytest
import rasterio
from django.core.management.base import CommandError

from catalog.models import Dataset, Job
from realscene_core.georeference.geoid import egm96
from realscene_core.resources import FIXTURES
from tests.catalog.survey.test_site import WIZARD, go  # noqa: F401
from tests.georeference import marker
from tests.georeference.marker import EAST, GROUND, NATIONAL, NORTH, TALL
from tests.georeference.test_shifts import KINDS, WORLD, dataset_of, unshifted
from tests.support.downloads import task_of
from tests.support.rasters import write_raster
from tests.support.terrain import fetch_tile, tile_at

PLACE = unshifted(NATIONAL, EAST, NORTH)
WITH_HEIGHTS = ["dem", "entities", "points", "mesh"]


def drawn_ground(get, layers):
    """The ellipsoidal height at which a kind of the marker has its ground."""
    if "WSTS" in layers:
        return marker.built(layers["WSTS"])[:, 2].min()
    x, y = unshifted(NATIONAL, EAST + 60, NORTH)
    tile = fetch_tile(get, *tile_at(16, x, y), layer=layers["WTTS"].name)
    return tile.heights_at(np.array([x]), np.array([y]))[0]


def value(get, layer="test"):
    x, y = PLACE
    return get(request="GetValues", layer=layer, x=x, y=y, type="elevation").json()["data"]


def test_the_shipped_geoid_is_what_its_script_derives(tmp_path):
    x, y = np.random.default_rng(0).uniform((73, 3), (136, 54), (2000, 2)).T
    assert egm96().at(x, y) == pytest.approx(marker.geoid_at(x, y), abs=0.0051)
    spec = importlib.util.spec_from_file_location("derive", FIXTURES / "egm96/derive.py")
    script = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(script)
    script.derive("/usr/share/proj/egm96_15.gtx", tmp_path / "again.tif")
    with (
        rasterio.open(tmp_path / "again.tif") as again,
        rasterio.open(FIXTURES / "egm96/china.tif") as own,
    ):
        assert (again.read() == own.read()).all() and again.transform == own.transform


@pytest.mark.parametrize("kind", WITH_HEIGHTS)
@pytest.mark.parametrize(
    ("default", "given", "is_lifted"),
    [
        ("", "", False),
        ("", "egm96", True),
        ("1985", "", True),
        ("1985", "ellipsoid", False),
        ("1985", "unknown", False),
    ],
)
def test_the_option_and_the_site_s_default(
    publish, get, settings, tmp_path, kind, default, given, is_lifted
):
    settings.HEIGHT_DATUM = default
    layers = publish(
        KINDS[kind](tmp_path, NATIONAL), *[f"--option=height_datum={given}"] * bool(given)
    )
    settings.HEIGHT_DATUM = "ellipsoid"
    assert drawn_ground(get, layers) == pytest.approx(GROUND - 42.7 * is_lifted, abs=0.2)
    assert dataset_of(layers).facts.height_datum == (given or default).replace("unknown", "")


def test_without_a_datum_replies_are_as_they_were(publish, get, tmp_path):
    publish(marker.dem(tmp_path / "dem.tif", NATIONAL))
    assert value(get) == {"value": GROUND + TALL}


def anomaly(longitude, latitude):
    return -40.1357 + 2 * (longitude - 104) - 3 * (latitude - 30.5)


def own_grid(path, west=103.5):
    x, y = np.meshgrid(west + np.arange(25) / 24, 31 - np.arange(13) / 24)
    values = anomaly(x, y)
    if path.suffix == ".gtx":
        head = struct.pack(">4d2i", y.min(), west, 1 / 24, 1 / 24, *values.shape)
        path.write_bytes(head + values[::-1].astype(">f4").tobytes())
    elif path.suffix == ".csv":
        rows = (
            f"{z:.4f};{b:.5f};{a:.5f}"
            for a, b, z in zip(*map(np.ravel, (x, y, values)), strict=True)
        )
        path.write_text(
            "\n".join(["似大地水准面", "高程异常;纬度;经度", *rows]).replace(".", ","), "gbk"
        )
    elif path.suffix == ".gri":
        lines = (" ".join(f"{z:.4f}" for z in row) for row in values)
        path.write_text("\n".join([f"30.5 31 {west} {west + 1} 0.041667 0.041667", *lines]))
    elif path.suffix == ".grd":
        lines = (" ".join(f"{z:.4f}" for z in row) for row in values[::-1])
        path.write_text(
            "\n".join(["DSAA", "25 13", f"{west} {west + 1}", "30.5 31", "-50 -30", *lines, ""])
        )
    else:
        driver = {".tif": "GTiff", ".asc": "AAIGrid"}[path.suffix]
        write_raster(
            path,
            values.astype("float32"),
            "EPSG:4490",
            west - 1 / 48,
            31 + 1 / 48,
            1 / 24,
            driver=driver,
        )
    return path


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [
        *(("dem", each) for each in (".tif", ".asc", ".gri")),
        ("entities", ".gtx"),
        ("points", ".csv"),
        ("mesh", ".grd"),
    ],
)
def test_a_bureau_s_own_grid(publish, get, client, downloads, tmp_path, kind, suffix):
    source = KINDS[kind](tmp_path / "成果", NATIONAL).parent
    grid = own_grid(source / f"大地水准面{suffix}")
    layers = publish(source, f"--option=geoid={grid}")
    grid.unlink()
    assert "own geoid grid" in dataset_of(layers).facts.height_sentence
    assert drawn_ground(get, layers) == pytest.approx(GROUND + anomaly(*PLACE), abs=0.01)
    dataset = dataset_of(layers)
    assert dataset.facts.height_datum == "1985"
    assert dataset.extent.east - dataset.extent.west < 0.01
    (item,) = downloads.unpacked(task_of(WORLD, {"dataType": dataset.data_type}))
    assert not [
        entry for entry in item["files"] if "geoid" in entry["path"] or "水准" in entry["path"]
    ]
    settings = client.get("/layers/test/preview/").context["viewer"]["layers"][0]["heights"]
    assert (
        np.mean(settings["geoid"]["values"]) == pytest.approx(-42.7, abs=0.2)
        and not settings["isExact"]
    )


def test_the_site_may_have_a_grid(publish, get, settings, tmp_path):
    settings.GEOID = str(own_grid(tmp_path / "site.gtx"))
    layers = publish(
        marker.dem(tmp_path / "dem.tif", NATIONAL), "--option=height_datum=1985国家高程基准"
    )
    assert drawn_ground(get, layers) == pytest.approx(GROUND + anomaly(*PLACE), abs=0.01)


@pytest.mark.parametrize("kind", WITH_HEIGHTS)
def test_data_outside_the_grid_is_an_error(publish, tmp_path, kind):
    with pytest.raises(CommandError, match="outside the geoid that comes with realscene"):
        publish(KINDS[kind](tmp_path / "a", "EPSG:32632"), "--option=height_datum=egm96")
    # This grid ends 5 m west of the marker's middle.
    edge = unshifted(NATIONAL, EAST - 5, NORTH)[0]
    with pytest.raises(CommandError, match=r"longitude 104\.07.* lies outside the geoid grid"):
        publish(
            KINDS[kind](tmp_path / "b", NATIONAL),
            f"--option=geoid={own_grid(tmp_path / 'g.gtx', edge - 1)}",
        )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.gtx", b"short", "cannot be read as a geoid grid"),
        ("a.bin", b"\x89PNG\0\0\0" * 99, "not a CSV"),
        (
            "a.csv",
            b"104,30,-40\n104.31,30.07,-41\n104.5,30.9,-42\n104.77,30.2,-40\n",
            "regular grid",
        ),
        ("a.csv", b"104,30,-4000\n105,30,-4100\n104,31,-4200\n105,31,-4000\n", "in metres"),
    ],
)
def test_a_file_that_is_no_grid(publish, tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(CommandError, match=cause):
        publish(marker.dem(tmp_path / "dem.tif", NATIONAL), f"--option=geoid={tmp_path / name}")


def test_an_offset_that_stands_for_the_geoid_is_not_doubled(publish, get, tmp_path):
    path = marker.dem(tmp_path / "dem.tif", NATIONAL)
    layers = publish(path, "--option=height_datum=1985", "--option=height_offset=-42.4")
    assert drawn_ground(get, layers) == pytest.approx(GROUND - 42.4, abs=0.01)
    assert value(get) == {"value": pytest.approx(GROUND + TALL - 42.4), "heightDatum": "ellipsoid"}
    assert "not added again" in dataset_of(layers).facts.warnings[0]
    layers = publish(path, "--option=height_datum=1985", "--option=height_offset=2", name="more")
    assert drawn_ground(get, layers) == pytest.approx(
        GROUND + 2 + marker.geoid_at(*PLACE), abs=0.02
    )


def test_another_datum_is_only_noted_for_a_dem(publish, get, tmp_path):
    layers = publish(marker.dem(tmp_path / "dem.tif", NATIONAL), "--option=height_datum=吴淞高程")
    assert drawn_ground(get, layers) == pytest.approx(GROUND, abs=0.01)
    assert (
        value(get)["heightDatum"] == "吴淞高程"
        and "only noted" in dataset_of(layers).facts.warnings[0]
    )
    with pytest.raises(CommandError, match="not one of ellipsoid, 1985"):
        publish(marker.points(tmp_path / "a.las"), "--option=height_datum=吴淞高程", name="points")


def test_footprints_stand_on_the_terrain_as_it_is_served(publish, get, tmp_path):
    ground = publish(
        marker.dem(tmp_path / "dem.tif", NATIONAL, tall=0), "--option=height_datum=1985", name="dem"
    )
    flat = marker.entities(tmp_path / "a.shp", NATIONAL, z=None)
    for number, datum in enumerate(("1985", "unknown")):
        layers = publish(
            flat, "--option=ground=dem", f"--option=height_datum={datum}", name=f"on{number}"
        )
        assert drawn_ground(get, layers) == pytest.approx(drawn_ground(get, ground), abs=0.02)
    layers = publish(flat, "--option=height_datum=1985")
    assert drawn_ground(get, layers) == pytest.approx(0, abs=0.01)
    assert "stand on the ellipsoid" in dataset_of(layers).warnings[0]
    layers = publish(flat, "--option=height_datum=1985", "--option=base_height=500", name="based")
    assert drawn_ground(get, layers) == pytest.approx(drawn_ground(get, ground), abs=0.02)


def test_a_model_in_a_local_frame_and_a_rebuild(publish, command, get, settings, tmp_path):
    folder = marker.mesh(tmp_path / "m", f"ENU:{PLACE[1]},{PLACE[0]}", 0, 0)
    layers = publish(folder, "--option=height_datum=1985")
    assert drawn_ground(get, layers) == pytest.approx(GROUND + marker.geoid_at(*PLACE), abs=0.01)
    command("correct", "test", "--option=height_datum=ellipsoid")
    layers["WSTS"].refresh_from_db()
    assert drawn_ground(get, layers) == pytest.approx(GROUND, abs=0.01)


def test_the_wizard_preselects_1985_in_china_and_warns(go, imports, publish):  # noqa: F811
    publish(marker.points(imports / "a.las", NATIONAL), name="旧点云")
    abroad = go(f"{WIZARD}/publish/", {"paths": marker.dem(imports / "b/dem.tif", "EPSG:32632")})
    assert '<option value="" selected>Not stated' in abroad.content.decode()
    step = go(f"{WIZARD}/publish/", {"paths": marker.dem(imports / "dem.tif", NATIONAL)})
    page = step.content.decode()
    assert '<option value="1985" selected>' in page and "differ: 旧点云 (Not stated)" in page
    step = go(step.address, {"service_types": "WTTS", "option_height_datum": "1985"})
    assert "differ: 旧点云 (Not stated)" in step.content.decode()
    go(step.address, {"name": "dem", "service": "default"})
    assert Dataset.objects.get(layers__name="dem").facts.height_datum == "1985"
    assert "differ: 旧点云" in Job.objects.get(type="publish", dataset__layers__name="dem").log


def test_the_wizard_asks_once_for_a_delivery(go, imports):  # noqa: F811
    marker.dem(imports / "成果/DEM/a.tif", NATIONAL)
    marker.imagery(imports / "成果/DOM/a.tif", NATIONAL)
    marker.points(imports / "成果/点云/a.las", NATIONAL)
    step = go(f"{WIZARD}/publish/", {"paths": imports / "成果"})
    form = step.context["form"]
    step = go(step.address, {name: form[name].value() for name in form.fields})
    assert '<option value="1985" selected>' in step.content.decode()
    go(step.address, {"name": "成果", "service": "default", "height_datum": "1985"})
    datums = {each.kind: each.facts.height_datum for each in Dataset.objects.filter(status="ready")}
    assert datums == {"elevation": "1985", "pointcloud": "1985", "imagery": ""}

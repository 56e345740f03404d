"""Which operation is used, what the user is told, and which parameters are refused."""

import json
import math

import laspy
import numpy as np
import orjson
import pytest
import rasterio
from django.core.management.base import CommandError
from pyproj import CRS, Transformer

from catalog.models import CatalogState, Dataset, Job, Layer
from realscene_core import crs as systems
from realscene_core.errors import DataError
from tests.georeference import marker
from tests.georeference.marker import EAST, GROUND, NATIONAL, NORTH, SHIFT, XIAN80, drawn_at, truly
from tests.support.downloads import task_of
from tests.tiles.caches import made
from tiles.scene.points import clouds

WORLD = {
    "type": "Polygon",
    "coordinates": [[[100, 25], [120, 25], [120, 40], [100, 40], [100, 25]]],
}
KINDS = {
    "imagery": lambda folder, *place: marker.imagery(folder / "a.tif", *place),
    "dem": lambda folder, *place: marker.dem(folder / "dem.tif", *place),
    "entities": lambda folder, *place: marker.entities(folder / "a.gpkg", *place),
    "points": lambda folder, crs, *at: marker.points(
        folder / "a.las", crs, marker.cloud_points(*at)
    ),
    "mesh": lambda folder, crs, *place: marker.mesh(folder / "m", crs or "LOCAL", *place),
}


def dataset_of(layers):
    return next(iter(layers.values())).dataset


def unshifted(crs, x, y):
    """With PROJ told only of the projection."""
    return Transformer.from_crs(crs, CRS(crs).geodetic_crs, always_xy=True).transform(x, y)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("crs", "datum"), [(XIAN80, "Xian 1980"), ("EPSG:2432", "Beijing 1954")])
def test_an_old_datum_is_published_unshifted_with_a_warning(publish, tmp_path, kind, crs, datum):
    dataset = dataset_of(publish(KINDS[kind](tmp_path, crs)))
    (warning,) = dataset.facts.warnings
    assert datum in warning and "datum_shift" in warning and "control_points" in warning
    assert marker.metres_between(dataset.extent.centre, unshifted(crs, EAST, NORTH)) < 0.5


@pytest.mark.parametrize("crs", ["EPSG:32648", NATIONAL])
def test_wgs84_and_cgcs2000_need_no_warning(command, tmp_path, crs):
    (shown,) = json.loads(command("inspect", marker.imagery(tmp_path / "a.tif", crs), "--json"))[
        "datasets"
    ]
    assert shown["warnings"] == [] and [each["method"] for each in shown["operations"]] == ["same"]


def test_beijing_54_does_not_tear_where_an_oil_field_begins(publish, get, tmp_path):
    # EPSG's shift for the Ordos basin begins at 107° E.
    x, y = Transformer.from_crs(4214, 2433, always_xy=True).transform(107, 36)
    for number, east in enumerate((x - 400, x, x + 400)):
        marker.imagery(tmp_path / f"{number}.tif", "EPSG:2433", east, y)
    publish(tmp_path)
    for east in (x - 400, x, x + 400):
        wanted = marker.moved(*unshifted("EPSG:2433", east, y), "EPSG:4545")
        assert drawn_at(get, crs="EPSG:4545", around=wanted) == pytest.approx(wanted, abs=0.5)


def test_a_foreign_datum_gets_one_operation_of_the_registry(publish, command, tmp_path):
    path = marker.imagery(tmp_path / "a.tif", "EPSG:28992", 155_000, 463_000)
    assert "Amersfoort to WGS 84 (4). Accuracy: 1 m." in command("inspect", path)
    dataset = dataset_of(publish(path))
    wanted = Transformer.from_crs(28992, 4326, always_xy=True).transform(155_000, 463_000)
    assert dataset.extent.centre == pytest.approx(wanted, abs=1e-6) and not dataset.facts.warnings


@pytest.mark.parametrize(
    "options",
    [
        [f"datum_shift={SHIFT.replace(',', '， ').replace('-', '−')}"],
        [
            "datum_shift=-123.4567 56.7891 31.2468 -1.3579 2.4681 -3.1415 4.8642",
            "shift_convention=coordinate-frame",
        ],
    ],
)
def test_both_conventions(publish, get, tmp_path, options):
    publish(marker.entities(tmp_path / "a.shp"), *(f"--option={each}" for each in options))
    wanted = np.column_stack(truly(*marker.corners().T, NATIONAL))
    assert marker.farthest(marker.entity_ring(get, crs=NATIONAL)[:, :2], wanted) < 0.001


def test_three_parameters(publish, get, tmp_path):
    publish(marker.entities(tmp_path / "a.shp"), "--option=datum_shift=-100,-50,10")
    bound = "+proj=tmerc +lon_0=105 +x_0=500000 +ellps=IAU76 +towgs84=-100,-50,10"
    wanted = Transformer.from_crs(bound, 4326, always_xy=True).transform(*marker.corners().T)
    assert marker.farthest(marker.entity_ring(get)[:, :2], np.column_stack(wanted)) < 1e-8


@pytest.mark.parametrize(
    ("crs", "options", "cause"),
    [
        (XIAN80, ["datum_shift=123.4567,56.7891"], "three or seven numbers"),
        (XIAN80, ["datum_shift=123.4567,nan,1"], "three or seven numbers"),
        (XIAN80, ["datum_shift=123.4567,2,3,0.00001,0.00002,0,1"], "radians"),
        (XIAN80, ["datum_shift=123.4567,2,3,1,2,3,1.000004"], "factor"),
        (XIAN80, ["datum_shift=123.4567,9000,3"], "more than a kilometre"),
        (XIAN80, ["shift_convention=coordinate_frame"], "only with datum_shift"),
        (XIAN80, ["plane_shift=123.4567,2,3"], "four numbers"),
        (NATIONAL, [f"datum_shift={SHIFT}"], "on CGCS2000, so it takes no shift"),
        (None, ["plane_shift=123.4567,2,3,4"], "projection that the shift leads into"),
        (None, ["crs=EPSG:4490", "plane_shift=123.4567,2,3,4"], "leads into a projection"),
        (None, ["crs=EPSG:4978"], "earth-centred"),
        (None, ["crs=+proj=nothing +towgs84=123.4567,2,3"], "not a known coordinate system"),
    ],
)
def test_bad_parameters_are_refused_and_not_repeated(publish, tmp_path, crs, options, cause):
    with pytest.raises(CommandError, match=cause) as refusal:
        publish(marker.imagery(tmp_path / "a.tif", crs), *(f"--option={each}" for each in options))
    assert "123.45" not in str([refusal.value, *Job.objects.values("log", "message")])


def test_only_the_old_sheets_of_a_mixture_are_shifted(publish, get, tmp_path):
    marker.imagery(tmp_path / "1.tif")
    marker.imagery(tmp_path / "2.tif", NATIONAL, EAST + 600)
    facts = dataset_of(publish(tmp_path, f"--option=datum_shift={SHIFT}")).facts
    assert [each["method"] for each in facts.operations] == ["seven", "same"]
    assert drawn_at(get) == pytest.approx(truly(crs=NATIONAL), abs=0.5)
    assert drawn_at(get, around=(EAST + 600, NORTH)) == pytest.approx((EAST + 600, NORTH), abs=0.5)
    marker.imagery(tmp_path / "3.tif", "EPSG:2432", EAST - 400)
    with pytest.raises(CommandError, match="one shift cannot hold for both"):
        publish(tmp_path, f"--option=datum_shift={SHIFT}", name="three")


def test_a_delivery_s_shift_goes_to_the_data_that_needs_it(command, tmp_path):
    marker.imagery(tmp_path / "old/DOM/a.tif")
    marker.entities(tmp_path / "new/houses.shp", NATIONAL)
    command("publish", tmp_path, "--all", f"--option=datum_shift={SHIFT}")
    places = {each.kind: each.extent.centre for each in Dataset.objects.filter(status="ready")}
    assert marker.metres_between(places["imagery"], truly()) < 0.1
    assert marker.metres_between(places["entities"], unshifted(NATIONAL, EAST, NORTH)) < 0.1
    with pytest.raises(CommandError, match="none of the datasets needs a shift"):
        command("publish", tmp_path / "new", "--all", f"--option=datum_shift={SHIFT}")
    marker.dem(tmp_path / "older/dem.tif", "EPSG:2432")
    with pytest.raises(CommandError, match="Beijing 1954, Xian 1980, and one shift cannot hold"):
        command("publish", tmp_path, "--all", "--prefix=b", f"--option=datum_shift={SHIFT}")


def test_a_delivery_s_system_fills_in_file_by_file(command, get, tmp_path):
    marker.imagery(tmp_path / "DOM/1.tif", None)
    marker.imagery(tmp_path / "DOM/2.tif", "EPSG:4523", 35e6 + EAST + 400)
    command("publish", tmp_path, "--all", "--public", "--crs", NATIONAL)
    for name in Layer.objects.values_list("name", flat=True)[:1]:
        for east in (EAST, EAST + 400):
            assert drawn_at(get, name, around=(east, NORTH)) == pytest.approx(
                (east, NORTH), abs=0.5
            )


@pytest.mark.parametrize("kind", ["imagery", "dem", "points", "mesh"])
@pytest.mark.parametrize(
    ("crs", "easting", "used"),
    [(NATIONAL, 35e6, "EPSG:4523"), ("EPSG:4523", 0, NATIONAL), ("EPSG:4524", 35e6, "EPSG:4523")],
)
def test_a_zone_number_goes_before_the_stated_zone(publish, tmp_path, kind, crs, easting, used):
    dataset = dataset_of(publish(KINDS[kind](tmp_path, crs, easting + EAST, NORTH)))
    (warning,) = dataset.facts.warnings
    assert f"does not fit {crs}" in warning and f". {used} " in warning
    assert marker.metres_between(dataset.extent.centre, unshifted(NATIONAL, EAST, NORTH)) < 0.5


LOCAL = (21_000.0, 34_000.0)
TURN = math.radians(1.5)


def from_local(x, y):
    x, y = np.multiply([x, y], 1.000025)
    return 390_000 + x * math.cos(TURN) - y * math.sin(TURN), 3_360_000 + x * math.sin(
        TURN
    ) + y * math.cos(TURN)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options",
    [
        ["plane_shift=390000,3360000,5400,25"],
        ["plane_shift=3360000,390000,-5400,1.000025", "plane_axes=north_first"],
    ],
)
def test_a_local_system(publish, tmp_path, kind, options):
    flags = ["--crs", NATIONAL, *(f"--option={each}" for each in options)]
    dataset = dataset_of(publish(KINDS[kind](tmp_path, None, *LOCAL), *flags))
    assert marker.moved(*dataset.extent.centre, NATIONAL) == pytest.approx(
        from_local(*LOCAL), abs=0.05
    )
    assert dataset.facts.crs_label == "Local system" and dataset.facts.warnings == []


def test_a_turned_sheet_is_downloaded_north_up_with_its_own_values(publish, downloads, tmp_path):
    path = marker.dem(tmp_path / "dem.tif", None, *LOCAL)
    publish(path, "--crs", NATIONAL, "--option=plane_shift=390000,3360000,5400,25")
    with rasterio.open(downloads.only_file(task_of(WORLD, {"dataType": "004"}))) as raster:
        cells = raster.read(1, masked=True)
        assert raster.crs == NATIONAL and raster.transform.b == 0 and raster.res == (1, 1)
        found = raster.transform @ tuple(marker.centre_of((cells > GROUND).filled(False)))
    assert found == pytest.approx(from_local(*LOCAL), abs=0.5)
    assert set(cells.compressed()) == {GROUND, GROUND + marker.TALL}
    assert cells.count() == pytest.approx(400 * 400, rel=0.002) and cells.count() < cells.size


def test_a_local_system_by_way_of_xian_80(publish, get, tmp_path):
    shifts = ["--option=plane_shift=390000,3360000,5400,25", f"--option=datum_shift={SHIFT}"]
    publish(marker.entities(tmp_path / "a.gpkg", None, *LOCAL), "--crs", XIAN80, *shifts)
    wanted = np.column_stack(truly(*from_local(*marker.corners(*LOCAL).T), NATIONAL))
    assert marker.farthest(marker.entity_ring(get, crs=NATIONAL)[:, :2], wanted) < 0.001


def test_a_tile_cache_is_shifted_and_not_handed_out(publish, get, downloads, tmp_path):
    made.write_arcgis(tmp_path / "图层", "EPSG:4547", -5123200, 10002100, [26.4583862501058])
    before = dataset_of(publish(tmp_path / "图层", "--crs=EPSG:2383", name="before"))
    assert "Xian 1980" in before.facts.warnings[0]
    publish(tmp_path / "图层", "--crs=EPSG:4547", "--option=plane_shift=300,0,0,0")
    x, y = marker.moved(*before.extent.centre, "EPSG:4547")
    publish(tmp_path / "图层", name="plain")
    maps = [
        get(
            service="WMS",
            request="GetMap",
            version="1.1.1",
            layers=layer,
            srs="EPSG:4547",
            width=50,
            height=50,
            format="image/png",
            bbox=f"{x + dx},{y},{x + dx + 1000},{y + 1000}",
        ).content
        for layer, dx in (("plain", 0), ("test", 300), ("test", 0))
    ]
    plain, moved, same_place = (marker.pixels(each).astype(int) for each in maps)
    assert np.abs(plain - moved).max() <= 1 < np.abs(plain - same_place).mean()
    refusal = downloads.post(task_of(WORLD, {"dataType": "002", "layer": "test"}))
    assert refusal.status_code == 400 and "confidential" in refusal.json()["message"]


def forget_operations(dataset):
    """As a release that recorded none would have stored it."""
    items = orjson.loads((dataset.folder / "scenes.json").read_bytes())
    for item in items:
        del item["georeference"]
    (dataset.folder / "scenes.json").write_bytes(orjson.dumps(items))
    for name in ("operations", "residuals", "height_datum"):
        del dataset.found[name]
    dataset.save()
    dataset.touch()
    CatalogState.bump()


def test_stored_beijing_54_inside_an_oil_field_stays_where_it_was(publish, get, tmp_path):
    dataset = dataset_of(
        publish(marker.imagery(tmp_path / "a.tif", "EPSG:2433", 520_000, 4_050_000))
    )
    forget_operations(dataset)
    before = Transformer.from_crs(2433, 4326, always_xy=True).transform(520_000, 4_050_000)
    assert marker.metres_between(before, unshifted("EPSG:2433", 520_000, 4_050_000)) > 30
    wanted = marker.moved(*before, "EPSG:4545")
    assert drawn_at(get, crs="EPSG:4545", around=wanted) == pytest.approx(wanted, abs=0.5)


ECEF = Transformer.from_crs(4979, 4978, always_xy=True)


@pytest.mark.parametrize("stated", ["wkt", "option", "nothing"])
def test_earth_centred_points(publish, downloads, tmp_path, settings, stated):
    settings.HEIGHT_DATUM = "1985"
    x, y, z = marker.cloud_points()
    wanted = np.column_stack([x, y, z])
    xyz = ECEF.transform(*unshifted(NATIONAL, x, y), z)
    path = marker.points(tmp_path / "a.las", None, xyz, CRS(4479).to_wkt() * (stated == "wkt"))
    layer = publish(path, *["--crs=EPSG:4978"] * (stated == "option"))["WSTS"]
    assert marker.farthest(marker.projected(marker.built(layer)), wanted) < 0.005
    assert layer.dataset.facts.height_datum == "ellipsoid"
    assert ["earth-centred" in each for each in layer.dataset.facts.warnings] == [True] * (
        stated == "nothing"
    )
    ring = np.column_stack(unshifted(NATIONAL, *(marker.corners(EAST + 10.5, NORTH) * 1.0).T))
    area = {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()]]}
    (item,) = downloads.unpacked(task_of(area, {"dataType": "007"}))
    cut = laspy.read(downloads.folder / item["files"][0]["path"])
    assert 190 <= len(cut.xyz) <= 210 and marker.farthest(np.column_stack(xyz), cut.xyz) < 0.002


def test_an_earth_centred_table_and_model(publish, get, tmp_path):
    place = *unshifted(NATIONAL, EAST, NORTH), GROUND
    x, y, z = ECEF.transform(*place)
    (tmp_path / "gnss.csv").write_text(f"name,X,Y,Z\nA,{x},{y},{z}\n")
    publish(tmp_path / "gnss.csv", "--crs=EPSG:4479")
    assert marker.entity_ring(get)[0] == pytest.approx(place, rel=1e-7)
    folder = marker.mesh(tmp_path / "m", None)
    layer = publish(folder, "--crs=EPSG:4479", f"--option=origin={x},{y},{z}", name="mesh")["WSTS"]
    apex = Transformer.from_crs(4978, 4979, always_xy=True).transform(x, y, z + marker.TALL)
    assert (
        marker.farthest(marker.projected(marker.built(layer)), marker.projected(np.array([apex])))
        < 0.005
    )


@pytest.mark.parametrize(
    ("model", "files"),
    [
        ("model", {"model.prj": "wkt", "model_offset.xyz": "{x} {y} {z}\r\n"}),
        ("model", {"model.prj": "wkt", "offset.xyz": "\ufeff{x},{y},{z}"}),
        (
            "2_densification/3d_mesh/东湖_simplified_3d_mesh",
            {
                "1_initial/params/东湖_wkt.prj": "wkt",
                "1_initial/params/东湖_offset.xyz": "{x} {y} {z}",
            },
        ),
        (
            "odm_texturing/odm_textured_model_geo",
            {"odm_georeferencing/coords.txt": "WGS84 UTM 48N\n{x} {y}\n1 2 3"},
        ),
    ],
)
def test_a_model_s_origin_as_each_program_writes_it(publish, tmp_path, model, files):
    marker.mesh((tmp_path / model).parent, None, name=(tmp_path / model).name)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        wkt = CRS(32648).to_wkt("WKT1_ESRI")
        (tmp_path / name).write_text(
            wkt if text == "wkt" else text.format(x=EAST, y=NORTH, z=GROUND)
        )
    dataset = dataset_of(publish(tmp_path))
    assert marker.metres_between(dataset.extent.centre, unshifted("EPSG:32648", EAST, NORTH)) < 0.1
    assert dataset.facts.warnings == []


def test_a_model_without_its_origin_is_not_put_on_the_equator(publish, tmp_path):
    marker.mesh(tmp_path, None)
    (tmp_path / "model.prj").write_text(CRS(32648).to_wkt("WKT1_ESRI"))
    with pytest.raises(CommandError, match="its origin is missing"):
        publish(tmp_path)


def test_a_point_cloud_that_contradicts_its_prj(publish, tmp_path):
    marker.points(tmp_path / "a.las", NATIONAL)
    (tmp_path / "a.prj").write_text(CRS(4545).to_wkt("WKT1_ESRI"))
    (warning,) = dataset_of(publish(tmp_path)).facts.warnings
    assert "a.las says EPSG:4544" in warning and "a.prj says EPSG:4545" in warning


def test_systems_are_known_by_what_they_are():
    esri = CRS(4547).to_wkt("WKT1_ESRI")
    assert systems.resolve(esri[:-1] + ',AUTHORITY["EPSG",4547]]') == "EPSG:4547"
    with pytest.raises(DataError, match="not a known coordinate system"):
        systems.resolve("IAU_2015:49900")
    bound = systems.resolve(f"+proj=tmerc +lon_0=104.1 +x_0=500000 +ellps=IAU76 +towgs84={SHIFT}")
    assert not [each for each in marker.SECRETS if each in systems.for_files(bound)]


@pytest.mark.parametrize("system", ["<SRS></SRS>", ""])
@pytest.mark.parametrize("own_north", [0, 30000])
def test_a_mesh_s_origin_holds_without_a_system(publish, tmp_path, system, own_north):
    origin = f"<SRSOrigin>20000,30000,{GROUND}</SRSOrigin>"
    folder = marker.mesh(tmp_path / "m", None)
    vertices = "".join(f"v {x} {y} 0\n" for x, y in marker.corners(0, own_north))
    (folder / "model.obj").write_text(f"{vertices}f 1 2 3 4\n")
    (folder / "metadata.xml").write_text(f"<Model>{system}{origin}</Model>")
    shift = f"--option=plane_shift={EAST - 20000},{NORTH - 30000 - own_north},0,0"
    built = marker.projected(marker.built(publish(folder, f"--crs={NATIONAL}", shift)["WSTS"]))
    assert marker.farthest(built, np.column_stack([marker.corners(), [GROUND] * 4])) < 0.01


def test_chunks_of_unshifted_points_name_their_system_as_text(publish, tmp_path):
    dataset = dataset_of(publish(marker.points(tmp_path / "a.las", NATIONAL)))
    assert next(clouds.stream(dataset.folder)).crs == NATIONAL

"""Degrees, zones and systems as surveyors write them."""

import json
import random
import sqlite3
from contextlib import closing
from datetime import timedelta

import numpy as np
import openpyxl
import pyogrio.raw
import pytest
import shapely
from django.core.management import CommandError
from pyproj import CRS, Transformer

from catalog.models import Dataset
from entities import features
from entities.importing import plan
from realscene_core import labels
from tests.entities.test_import import report_of

HERE = 114 + 17 / 60 + 49.2 / 3600, 30 + 32 / 60 + 49.2 / 3600
CITY = CRS(4547).to_wkt("WKT1_ESRI").replace("CGCS2000_3_Degree_GK_CM_114E", "某市2000坐标系")
CITY = CITY.replace("114.0", "114.3")
SHIFTED = CRS(2383).to_wkt("WKT1_GDAL").replace('"7049"]]', '"7049"]],TOWGS84[10,20,30,0,0,0,0]')


def projected(crs, point=HERE):
    return Transformer.from_crs(CRS(crs).geodetic_crs, crs, always_xy=True).transform(*point)


def near(*points):
    return pytest.approx(np.array(points), abs=2e-8)


def write(path, points, crs="EPSG:4547"):
    driver = "OpenFileGDB" if path.suffix == ".gdb" else None
    layout = {"crs": crs, "geometry_type": "Point", "driver": driver}
    names = np.array(["甲"] * len(points), object)
    pyogrio.raw.write(path, shapely.to_wkb(shapely.points(points)), [names], ["名称"], **layout)
    return path


@pytest.fixture
def read(load, entities, tmp_path):
    """The points and the warnings of a file, or of a CSV's lines."""

    def run(source, *flags, name="a.csv"):
        if isinstance(source, list):
            (tmp_path / name).write_text("\n".join(source), encoding="gb18030")
            source = tmp_path / name
        run.dataset = load(source, *flags)
        points = shapely.get_coordinates([each["shape"] for each in entities()])
        return points, " ".join(run.dataset.facts.warnings)

    return run


def test_spellings_and_slips(read):
    good = ["东经114°17′49.2″,北纬30°32′49.2″", "114:17:49.2,30 32.82", "114.297E,30.547N"]
    points, _warnings = read(["经度,纬度", *good, "114°77′49″,30°32′", "114.2N,30.5N"])
    assert points == near(HERE, HERE, HERE)
    first, second = (row["Reason"] for row in report_of(read.dataset))
    assert "114°77′49″" in first and "below 60" in first and "hemisphere" in second


def test_hemispheres_tell_north_first_where_numbers_cannot(read):
    points, warnings = read(["X,Y", "43°30′N,87°30′E"])
    assert points == near((87.5, 43.5)) and "north first" in warnings
    assert not read.dataset.facts.reports


@pytest.mark.parametrize(
    "lines",
    [
        ["经度(度.分秒),纬度(度.分秒)", "114.17492,30.32492"],
        ["lon_dms,lat_dms", "1141749.2,303249.2"],
        ["B(DD.MMSS),L(DD.MMSS)", "30.324919999999999,114.17492"],
        ["点号,经度,纬度", ",DD.MMSSsss,DD.MMSSsss", "1,114.17492,30.32492"],
        ["单位：度分秒", "X,Y", "303249.2,1141749.2"],
        ["点号,经度,,,纬度,,", ",度,分,秒,度,分,秒", "1,114,17,49.2,30,32,49.2"],
        ["经度(度),经度(分),经度(秒),纬度(度),纬度(分),纬度(秒)", "114,17,49.2,30,32,49.2"],
        ["经度(度分秒),纬度(度分秒)", "114°17′49.2″,30°32′49.2″"],
        ["经度,纬度,评分", "114.297,30.547,4"],
    ],
)
def test_headings_say_how_degrees_are_written(read, lines):
    assert read(lines)[0] == near(HERE)


def test_a_slip_among_packed_rows_is_reported(read):
    points, warnings = read(["经度(度分秒),纬度(度分秒)", "114.3,30", "114.77,30.1"])
    assert points == near((114.5, 30)) and "angles=decimal" in warnings
    assert [row["Row"] for row in report_of(read.dataset)] == ["3"]


def test_a_heading_that_the_numbers_belie(read):
    points, warnings = read(["经度(度分秒),纬度(度分秒)", "114.297,30.547"])
    assert points == near(HERE) and "do not fit" in warnings


@pytest.mark.parametrize(
    ("choice", "unit", "expected"),
    [("packed", "", HERE), ("decimal", "(dms)", (114.17492, 30.32492))],
)
def test_the_option_decides(read, choice, unit, expected):
    lines = [f"lon{unit},lat{unit}", "114.17492,30.32492"]
    points, warnings = read(lines, f"--option=angles={choice}")
    assert points == near(expected) and "angles=" not in warnings


@pytest.mark.parametrize("base", [60, 100])
def test_unlabelled_digits_give_packing_away(read, base):
    pick = random.Random(1).randrange
    rows = [[f"{d}.{pick(base):02}{pick(base):02}" for d in (114, 30)] for _ in range(30)]
    points, warnings = read(["lon,lat", *map(",".join, rows)])
    assert points == near(*np.array(rows, float))
    assert ("angles=packed" in warnings) == (base == 60)


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "mm:ss.0"])
def test_degrees_that_excel_took_for_hours(read, tmp_path, shown):
    book = openpyxl.Workbook()
    book.active.append(["经度", "纬度"])
    book.active.append([timedelta(hours=each) for each in HERE])
    for cell in book.active[2]:
        cell.number_format = shown
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx")[0] == near(HERE)


@pytest.mark.parametrize("crs", [4526, 4547, 4497, 2362])
def test_each_row_is_read_in_its_own_zone(read, crs):
    plain = 4508 if crs == 4497 else 4547
    sources = [2362, 2363, 2334, 2383] if crs == 2362 else [4526, 4527, 4498, plain]
    rows = ["{1},{0}".format(*projected(each)) for each in sources]
    points, warnings = read(["X,Y", *rows], f"--crs={crs}")
    assert points == near(*[HERE] * 4)
    assert "zone 39 (117°E, EPSG:" in warnings and "zones=crs" in warnings


def test_zones_are_counted_past_the_first_rows(read, tmp_path):
    far = 87.6, 43.8
    path = write(
        tmp_path / "a.shp", [projected(4526)] * 5001 + [projected(4517, far)] * 2, "EPSG:4526"
    )
    points, warnings = read(path)
    assert points[-3:] == near(HERE, far, far) and "EPSG:4517): 2." in warnings


def test_a_solid_moves_with_its_footprint(load, tmp_path):
    x, y = projected(4527)
    surface = {"type": "MultiSurface", "lod": "1", "boundaries": [[[0, 1, 2]], [[0, 1, 3]]]}
    city = {
        "type": "CityJSON",
        "CityObjects": {"a": {"type": "Building", "geometry": [surface]}},
        "vertices": [[x, y, 0], [x + 9, y, 0], [x, y + 9, 0], [x, y, 9]],
    }
    (tmp_path / "a.city.json").write_text(json.dumps(city))
    [batch] = features.stream(load(tmp_path / "a.city.json", "--crs=4526"))
    assert np.array(batch.solids[0]["vertices"])[:1, :2] == near(HERE)
    assert batch.geometries[0].distance(shapely.Point(HERE)) < 1e-8


def test_a_country_in_one_zone_is_not_torn(read):
    places = [(longitude, 35) for longitude in range(95, 125)]
    rows = ["{},{}".format(*projected(4526, place)) for place in places]
    points, warnings = read(["X,Y", *rows], "--crs=4526")
    assert points == near(*places) and "zones=number" in warnings


def test_zones_can_be_left_as_stated(read):
    points, warnings = read(["X,Y", "39362000,3380900"], "--crs=4526", "--option=zones=crs")
    expected = Transformer.from_crs(4526, 4490, always_xy=True).transform(39362000, 3380900)
    assert points == near(expected) and not warnings


def test_zone_numbers_suggest_the_system(read):
    with pytest.raises(CommandError, match=r"no coordinate system.*EPSG:4527.*EPSG:2363"):
        read(["X,Y", "3380900,39362000"])
    with pytest.raises(CommandError, match=r"do not fit.*EPSG:3857"):
        read(["X,Y", "13520000,3660000"], "--crs=4547")


@pytest.mark.parametrize(
    ("name", "header", "system"),
    [
        ("a.csv", "经度(GCJ-02),纬度(GCJ-02)", "GCJ-02"),
        ("a.csv", "高德经度,高德纬度", "GCJ-02"),
        ("a.csv", "bd_lng,bd_lat", "BD-09"),
        ("a.csv", "坐标系：火星坐标\nlng,lat", "GCJ-02"),
        ("百度POI.csv", "lng,lat", "BD-09"),
        ("a.csv", "西安80经度,西安80纬度", "Xi'an 80"),
        ("a.csv", "L(北京54),B(北京54)", "Beijing 54"),
    ],
)
def test_other_systems_are_warned_of(read, name, header, system):
    points, warnings = read([header, "114.297,30.547"], name=name)
    assert points == near(HERE) and system in warnings


@pytest.mark.parametrize(
    "header",
    [
        "经度(GCJ-02),纬度(GCJ-02),经度(WGS84),纬度(WGS84)",
        "lng,lat,wgs84_lng,wgs84_lat",
        "高德,,CGCS2000,\n经度,纬度,经度,纬度",
    ],
)
def test_true_columns_are_preferred(read, header):
    points, warnings = read([header, "114.302,30.544,114.297,30.547"], name="高德.csv")
    assert points == near(HERE) and "GCJ" not in warnings


def test_columns_on_the_stated_datum_are_preferred(read):
    row = "1,1,{},{}".format(*projected(2383))
    points, warnings = read(["X2000,Y2000,X80,Y80", row], "--crs=2383")
    assert points == near(HERE) and "heading" not in warnings


def test_places_and_numbers_name_no_system():
    assert not any(map(labels.named, ["腾讯大厦", "火星村", "H50G080054", "2000", "西安8012"]))


def test_many_displaced_files_get_one_warning(load, tmp_path):
    stated = {"type": "name", "properties": {"name": "GCJ-02"}}
    for number in range(5):
        feature = {"type": "Feature", "geometry": {"type": "Point", "coordinates": HERE}}
        collection = {"type": "FeatureCollection", "crs": stated, "features": [feature]}
        (tmp_path / f"{number}.geojson").write_text(json.dumps(collection))
    [warning] = load(*tmp_path.glob("*.geojson")).facts.warnings
    assert "and 2 more" in warning and "GCJ-02" in warning


@pytest.mark.parametrize("encoding", ["gbk", "utf-16", "utf-16-le", "utf-8-sig"])
@pytest.mark.parametrize("flags", [[], ["--crs", CITY]])
def test_a_prj_in_any_encoding(read, entities, tmp_path, encoding, flags):
    path = write(tmp_path / "a.shp", [projected(CITY)])
    path.with_suffix(".prj").write_text(f"{CITY}\r\n", encoding=encoding)
    assert read(path, *flags)[0] == near(HERE)
    assert entities()[0]["entityName"] == "甲"


@pytest.mark.parametrize("content", [CITY[:90].encode(), b"\xff\x81" * 30, b"foo"])
def test_an_unreadable_prj(read, tmp_path, content):
    path = write(tmp_path / "a.shp", [projected(4547)])
    path.with_suffix(".prj").write_bytes(content)
    with pytest.raises(CommandError, match=r"\.prj\) cannot be read"):
        read(path)
    assert read(path, "--crs=4547")[0] == near(HERE)


def defined(path, written):
    """Put a definition in place of the one that GDAL wrote."""
    if path.suffix == ".shp":
        path.with_suffix(".prj").write_bytes(written)
    elif path.suffix == ".gpkg":
        with closing(sqlite3.connect(path)) as package, package:
            change = "UPDATE gpkg_spatial_ref_sys SET definition = CAST(? AS TEXT) WHERE srs_id > 0"
            package.execute(change, [written])
    else:
        items = path / "a00000004.gdbtable"
        name = b'"GCS_Xian_1980",DATUM["D_Xian_1980",SPHEROID["Xian_1980",6378140.0,298.257]'
        shifted = b'"X",DATUM["D_Xian_1980",SPHEROID["X",6378140,298.257],TOWGS84[10,20,30]'
        items.write_bytes(items.read_bytes().replace(name, shifted.ljust(len(name))))
    return path


def test_a_geopackage_with_a_definition_in_gbk(read, tmp_path):
    path = defined(write(tmp_path / "a.gpkg", [projected(CITY)], CITY), CITY.encode("gbk"))
    assert read(path)[0] == near(HERE) and "某市" in read.dataset.facts.crs


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "gdb"])
def test_a_stated_shift_outlives_the_epsg_code(db, tmp_path, suffix):
    path = write(tmp_path / f"a.{suffix}", [projected(2383)], "EPSG:2383")
    [part] = plan.make(Dataset(paths=[str(defined(path, SHIFTED.encode()))])).parts
    assert CRS(part.crs).is_bound
    assert CRS(part.crs).coordinate_operation.towgs84[:3] == [10, 20, 30]


def test_geojson_with_a_definition_in_gbk(read):
    stated = {"type": "name", "properties": {"name": CITY}}
    feature = {"type": "Feature", "geometry": {"type": "Point", "coordinates": projected(CITY)}}
    collection = {"type": "FeatureCollection", "crs": stated, "features": [feature]}
    assert read([json.dumps(collection, ensure_ascii=False)], name="a.geojson")[0] == near(HERE)


def test_a_drawing_with_a_prj_in_gbk_and_a_zone_number(read, tmp_path):
    (tmp_path / "a.prj").write_text(CITY, encoding="gbk")
    x, y = projected(CITY)
    point = f"0 SECTION 2 ENTITIES 0 POINT 8 A 10 {x + 38e6} 20 {y} 0 ENDSEC 0 EOF"
    points, warnings = read(point.split(), name="a.dxf")
    assert points == near(HERE) and "zone 38 (114.3°E)" in warnings

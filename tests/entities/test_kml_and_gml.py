import math
import subprocess
import zipfile

import pytest
import shapely
from django.core.management import CommandError
from pyproj import Transformer

from entities.importing import files
from tests.entities.test_import import report_of
from tests.entities.town import feature, write_features
from tests.support.needs import program

YARD = shapely.box(114.3, 30.5, 114.4, 30.6).difference(shapely.box(114.32, 30.52, 114.34, 30.54))
SHAPES = [shapely.Point(114.3, 30.5), shapely.LineString([(114, 30), (114.5, 30.2)]), YARD]
SHAPES.append(shapely.MultiPolygon([shapely.box(114, 30, 114.1, 30.1), YARD]))
POINT = "<Point><coordinates>114.3,30.5,20</coordinates></Point>"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.kml", "-f KML"),
        ("a.KML", "-f LIBKML"),
        ("a.kmz", "-f LIBKML"),
        *(
            ("a.gml", f"-f GML -t_srs EPSG:{code} -dsco FORMAT={version}")
            for code in (4490, 4547, 4526, 3857)
            for version in ("GML2", "GML3", "GML3.2")
        ),
        ("a.gml", "-f GML -t_srs EPSG:4547 -dsco FORMAT=GML3 -dsco SRSNAME_FORMAT=SHORT"),
        ("a.gml", "-f GML -t_srs EPSG:4547 -dsco FORMAT=GML3.2 -dsco SRSNAME_FORMAT=OGC_URL"),
    ],
)
def test_what_gdal_writes(load, entities, tmp_path, name, options):
    rows = [
        feature(s, name=f"东湖{n}", code=f"42010{n}", area=n + 0.5) for n, s in enumerate(SHAPES)
    ]
    source = write_features(tmp_path / "source.geojson", rows)
    (folder := tmp_path / "out").mkdir()
    command = [program("ogr2ogr"), *options.split(), "-nln", "水系", folder / name, source]
    subprocess.run(command, check=True, capture_output=True)
    before = set(folder.iterdir())
    assert load(folder / name).facts.warnings == []
    assert set(folder.iterdir()) == before
    read = sorted(entities(), key=lambda each: each["entityName"])
    for n, (each, expected) in enumerate(zip(read, SHAPES, strict=True)):
        assert (each["entityName"], each["classID"]) == (f"东湖{n}", "水系")
        assert (each["code"], each["area"]) == (f"42010{n}", n + 0.5)
        assert each["shape"].geom_type == expected.geom_type
        assert each["shape"].hausdorff_distance(expected) < 1e-7


def kml(body, declared="UTF-8"):
    declaration = f'<?xml version="1.0" encoding="{declared}"?>' if declared else ""
    return f'{declaration}<kml><Document xsi:schemaLocation="a b">{body}</Document></kml>'


def write(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize(
    ("declared", "real"),
    [
        *((declared, "gbk") for declared in ("GBK", "gb2312", "UTF-8", "")),
        *(("GBK", "utf-8"), ("UTF-8", "utf-8-sig"), ("UTF-16", "utf-16"), ("Big5", "big5")),
    ],
)
def test_encodings_declared_or_not(load, entities, tmp_path, declared, real):
    text = kml(f"<Placemark><name>武昌火車站</name>{POINT}</Placemark>", declared)
    load(write(tmp_path / "a.kml", "\r\n" * (real != "utf-16") + text, real))
    assert entities()[0]["entityName"] == "武昌火車站"


def test_folders_data_and_mixed_geometry(load, entities, tmp_path):
    body = f"""<name>a.kml</name><Placemark><name>007</name>{POINT}</Placemark>
    <Folder><name>武昌</name><Folder><name>道路</name><Placemark>
      <name>中山路</name><description><![CDATA[<b>主干道</b>]]></description>
      <ExtendedData><Data name="宽度"><displayName>W</displayName><value>12.5</value></Data>
        <Data name="name"><value>Zhongshan</value></Data>
        <SchemaData><SimpleData name="实体编码">0012</SimpleData></SchemaData></ExtendedData>
      <MultiGeometry>{POINT}<LineString><coordinates>114, 30
        114.1, 30.1</coordinates></LineString></MultiGeometry>
    </Placemark></Folder></Folder>"""
    load(write(tmp_path / "城区.kml", kml(body)))
    read = {each["classID"]: each for each in entities()}
    assert read["城区"]["entityName"] == "007"
    assert {
        "entityID": "0012", "entityName": "中山路", "name_2": "Zhongshan", "宽度": 12.5,
        "description": "<b>主干道</b>", "folder": "武昌/道路",
    }.items() <= read["道路"].items()  # fmt: skip
    assert read["道路"]["shape"].equals(shapely.LineString([(114, 30), (114.1, 30.1)]))


@pytest.mark.parametrize(
    ("settings", "z", "attribute"),
    [
        ("", None, None),
        ("<altitudeMode>clampToGround</altitudeMode>", None, None),
        ("<altitudeMode>absolute</altitudeMode>", 20, None),
        ("<altitudeMode>relativeToGround</altitudeMode>", None, "heightAboveGround"),
        ("<extrude>1</extrude><altitudeMode>relativeToGround</altitudeMode>", None, "height"),
    ],
)
def test_only_absolute_altitudes_are_elevations(load, entities, tmp_path, settings, z, attribute):
    point = POINT.replace("<Point>", f"<Point>{settings}")
    dataset = load(write(tmp_path / "a.kml", kml(f"<Placemark>{point}</Placemark>")))
    [each] = entities()
    assert (each["shape"].z if each["shape"].has_z else None) == z
    assert [name for name, value in each.items() if value == 20] == [attribute] * bool(attribute)
    assert bool(dataset.facts.warnings) == bool(attribute)


def test_links_overlays_and_models_are_named_and_not_followed(load, count, tmp_path):
    write(tmp_path / "other.kml", kml(f"<Placemark>{POINT}</Placemark>"))
    link = "<NetworkLink><Link><href>other.kml</href></Link></NetworkLink>"
    body = f"""{link}<GroundOverlay><Icon><href>a.png</href></Icon></GroundOverlay>
    <Placemark><Model><Link><href>a.dae</href></Link></Model></Placemark>
    <Placemark><Point><coordinates>east,north</coordinates></Point></Placemark>
    <Placemark>{POINT}</Placemark>"""
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", kml(body))
    dataset = load(tmp_path / "a.kmz")
    assert "NetworkLink (1), GroundOverlay (1), Model (1)" in dataset.facts.warnings[0]
    assert count() == 1 and [row["Row"] for row in report_of(dataset)] == ["1", "2"]
    with pytest.raises(CommandError, match=r"no entities.*NetworkLink"):
        load(write(tmp_path / "b.kml", kml(link)), name="b")


def test_many_features_keep_their_own_values(load, entities, tmp_path):
    folder = "<Folder><name>{}</name><Placemark><name>{}</name>{}</Placemark></Folder>"
    point = "<Point><coordinates>114,{}</coordinates></Point>"
    body = "".join(folder.format(n % 2, n, point.format(n / 1000)) for n in range(6000))
    load(write(tmp_path / "a.kml", kml(body)))
    read = {(each["classID"], each["entityName"], each["shape"].y) for each in entities()}
    assert read == {(str(n % 2), str(n), n / 1000) for n in range(6000)}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.kml", kml(f"<Placemark>{POINT}</Placemark>")[:-9], "cut short"),
        ("a.kml", '<!DOCTYPE kml [<!ENTITY a SYSTEM "a.txt">]><kml>&a;</kml>', "XML entities"),
        ("a.gml", '<!DOCTYPE a SYSTEM "a.dtd"><a>&a;</a>', "XML entities"),
        ("a.kml", "<html/>", "not what its suffix says"),
        ("a.kml", "<a>" * 200, "too deeply"),
        ("a.kmz", "PK and no more", "damaged"),
        ("a.gml", "", "cut short"),
        ("a.gml", "<OGRVRTDataSource/>", "holds no features"),
        ("a.gml", "<core:CityModel/>", "CityGML.*to-cityjson"),
    ],
)
def test_unusable_files_name_the_cause(load, tmp_path, name, text, cause):
    with pytest.raises(CommandError, match=cause):
        load(write(tmp_path / name, text))


def gml(*geometries, envelope="", properties=""):
    members = "".join(
        f"<wfs:member><a:井>{properties}<a:geom>{each}</a:geom></a:井></wfs:member>"
        for each in geometries
    )
    bounded = f"<gml:boundedBy><gml:Envelope {envelope}/></gml:boundedBy>"
    return f"<wfs:FeatureCollection>{bounded}{members}</wfs:FeatureCollection>"


def gml_point(position, srs=""):
    return f'<gml:Point srsName="{srs}"><gml:pos>{position}</gml:pos></gml:Point>'


@pytest.mark.parametrize(
    ("srs", "position", "warning"),
    [
        # In Xinjiang either order is a place on earth.
        ("EPSG:4490", "80 40", ""),
        ("http://www.opengis.net/gml/srs/epsg.xml#4326", "80 40", ""),
        ("urn:ogc:def:crs:OGC:1.3:CRS84", "80 40", ""),
        ("urn:ogc:def:crs:EPSG::4490", "40 80", ""),
        ("urn:x-ogc:def:crs:EPSG:6.6:4326", "40 80", ""),
        ("http://www.opengis.net/def/crs/EPSG/0/4490", "40 80", ""),
        ("urn:ogc:def:crs,crs:EPSG::4490,crs:EPSG::5737", "40 80 9", "height_datum=1985"),
        ("EPSG:4536", "{north} {east}", "swapped"),
        ("urn:ogc:def:crs:EPSG::4536", "{east} {north}", "swapped"),
    ],
)
@pytest.mark.parametrize("on_envelope", [False, True])
def test_axis_order(load, entities, tmp_path, srs, position, warning, on_envelope):
    east, north = Transformer.from_crs(4490, 4536, always_xy=True).transform(80, 40)
    point = gml_point(position.format(east=east, north=north), "" if on_envelope else srs)
    text = gml(point, envelope=f'srsName="{srs}"' * on_envelope)
    warnings = load(write(tmp_path / "a.gml", text, "gbk")).facts.warnings
    [each] = entities()
    assert each["classID"] == "井" and each["shape"].distance(shapely.Point(80, 40)) < 1e-8
    assert [warning in each for each in warnings] == [True] * bool(warning)


def test_an_unknown_system_needs_the_option(load, entities, tmp_path):
    path = write(tmp_path / "a.gml", gml(gml_point("500000 3375000", "武汉2000")))
    with pytest.raises(CommandError, match="unknown srsName '武汉2000'"):
        load(path)
    load(path, "--crs", "EPSG:4547")
    assert entities()[0]["shape"].x == pytest.approx(114)


def test_arcs_heights_links_and_nested_properties(load, entities, tmp_path):
    half_disc = """<Surface><patches><PolygonPatch><exterior><Ring><curveMember><Curve><segments>
      <Arc><posList>113 30 114 31 115 30</posList></Arc>
      <LineStringSegment><posList>115 30 113 30</posList></LineStringSegment>
    </segments></Curve></curveMember></Ring></exterior></PolygonPatch></patches></Surface>"""
    line = '<LineString srsDimension="3"><posList>114 30 5 115 31 6</posList></LineString>'
    linked = '<MultiSurface><surfaceMember xlink:href="other.gml#a"/></MultiSurface>'
    properties = "<a:Surface>沥青</a:Surface><a:权属><a:Owner><a:id>007</a:id></a:Owner></a:权属>"
    text = gml(half_disc, line, linked, envelope='srsName="EPSG:4490"', properties=properties)
    dataset = load(write(tmp_path / "a.gml", text))
    read = {each["shape"].geom_type: each for each in entities()}
    assert read["Polygon"]["shape"].area == pytest.approx(math.pi / 2, rel=1e-3)
    assert read["Polygon"]["shape"].bounds == pytest.approx((113, 30, 115, 31), abs=1e-3)
    assert list(read["LineString"]["shape"].coords) == [(114, 30, 5), (115, 31, 6)]
    assert {"Surface": "沥青", "权属_id": "007"}.items() <= read["Polygon"].items()
    assert [(row["Row"], "xlink" in row["Reason"]) for row in report_of(dataset)] == [("3", True)]


def test_formats_and_companions_go_by_suffix(tmp_path):
    names = ("a.KML", "a.kmz", "a.gml", "a.DXF", "a.xls", "a.xml")
    formats = [files.format_of(tmp_path / name) for name in names]
    assert formats == ["kml", "kml", "gml", "dxf", "sheet", ""]
    assert {".dbf", ".shp.xml"} < set(files.companions(tmp_path / "a.SHP"))
    assert files.companions(tmp_path / "a.kml") == ()

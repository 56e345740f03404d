import math
import subprocess

import pytest
import shapely
from django.core.management import CommandError
from pyproj import CRS, Transformer

from tests.entities.test_import import report_of
from tests.entities.town import feature, write_features
from tests.support.needs import program

EAST, NORTH = 530_000, 3_375_000
_TO_METRES = Transformer.from_crs(4490, 4547, always_xy=True)


def record(kind, *pairs):
    codes = zip((0, *pairs[::2]), (kind, *pairs[1::2]), strict=True)
    return "".join(f"{code:3}\r\n{value}\r\n" for code, value in codes)


def at(x, y, code=10):
    return code, EAST + x, code + 10, NORTH + y


def polyline(layer, points, *more, closed=1):
    vertices = (value for point in points for value in at(*point))
    return record("LWPOLYLINE", 8, layer, 90, len(points), 70, closed, *vertices, *more)


def block(name, *records):
    return record("BLOCK", 2, name, 70, 0, 10, 0, 20, 0) + "".join(records) + record("ENDBLK")


def write(path, *records, blocks="", version="AC1015", page="ANSI_936", encoding="gbk"):
    sections = [
        record("SECTION", 2, "HEADER", 9, "$ACADVER", 1, version, 9, "$DWGCODEPAGE", 3, page),
        record("SECTION", 2, "BLOCKS") + blocks,
        record("SECTION", 2, "ENTITIES") + "".join(records),
    ]
    path.write_bytes((record("ENDSEC").join([*sections, ""]) + record("EOF")).encode(encoding))
    return path


@pytest.fixture
def drawn(load, entities, tmp_path):
    """The dataset, and its entities by class with shapes in metres from (EAST, NORTH)."""

    def local(points):
        x, y = _TO_METRES.transform(points[:, 0].tolist(), points[:, 1].tolist())
        points[:, 0], points[:, 1] = x, y
        points[:, :2] -= EAST, NORTH
        return points.round(2)

    def run(*records, **options):
        dataset = load(write(tmp_path / "a.dxf", *records, **options), "--crs", "EPSG:4547")
        read = entities()
        for each in read:
            each["shape"] = shapely.transform(each["shape"], local, include_z=None)
        assert len({each["classID"] for each in read}) == len(read)
        return dataset, {each["classID"]: each for each in read}

    return run


SQUARE = [(0, 0), (10, 0), (10, 10), (0, 10)]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("学校", {}),
        ("学校", {"page": "ANSI_1252"}),
        ("学校", {"version": "AC1021", "encoding": "utf-8"}),
        ("学校", {"encoding": "utf-8"}),
        (r"\U+5B66\U+6821", {"page": "ANSI_1252"}),
        (r"\M+5D1A7\M+5D0A3", {}),
    ],
)
def test_chinese_layers_and_text(drawn, text, options):
    note = "" if options.get("page") != "ANSI_1252" else "999\r\n武汉市\r\n"
    _dataset, read = drawn(record("TEXT", 8, text, *at(3, 4), 40, 2, 1, text) + note, **options)
    assert read["学校"]["entityName"] == "学校" and read["学校"]["shape"] == shapely.Point(3, 4)


def test_lines_areas_arcs_and_codes(drawn):
    dataset, read = drawn(
        polyline("JMD", SQUARE, 1001, "SOUTH", 1000, "141101", 1000, "砖"),
        polyline("DLSS", SQUARE, closed=0),
        polyline("DGX", SQUARE, 38, 25.5),
        record("LWPOLYLINE", 8, "bulge", 90, 2, 70, 1, *at(0, 0), 42, 1, *at(20, 0)),
        record("CIRCLE", 8, "circle", *at(0, 0), 40, 10),
        record("ARC", 8, "arc", *at(0, 0), 40, 10, 50, 0, 51, 90),
        record("MTEXT", 8, "ZJ", *at(1, 1), 40, 2, 1, r"{\f宋体|b0;长江}\P%%d" + "桥" * 240),
        record("POLYLINE", 8, "flat", 66, 1, 10, 0, 20, 0, 30, 12),
        *(record("VERTEX", 8, "flat", *at(n, 0), 30, 0) for n in (0, 5)),
        record("SEQEND"),
        record("POLYLINE", 8, "pipe", 66, 1, 70, 8),
        *(record("VERTEX", 8, "pipe", *at(n, 0), 30, n + 1, 70, 32) for n in (0, 5)),
        record("SEQEND"),
    )
    assert dataset.facts.warnings == []
    house = read["JMD"]
    assert house["shape"].equals(shapely.Polygon(SQUARE)) and not house["shape"].has_z
    assert (house["cassCode"], house["cassCode_2"]) == ("141101", "砖")
    assert read["DLSS"]["shape"] == shapely.LineString(SQUARE)
    assert list(read["DGX"]["shape"].coords) == [(*p, 25.5) for p in [*SQUARE, SQUARE[0]]]
    assert read["bulge"]["shape"].area == pytest.approx(50 * math.pi, rel=0.01)
    assert read["circle"]["shape"].area == pytest.approx(100 * math.pi, rel=0.01)
    assert read["arc"]["shape"].length == pytest.approx(5 * math.pi, rel=0.01)
    assert read["arc"]["shape"].bounds == (0, 0, 10, 10)
    assert read["ZJ"]["entityName"] == "长江\n°" + "桥" * 240
    assert list(read["flat"]["shape"].coords) == [(0, 0, 12), (5, 0, 12)]
    assert list(read["pipe"]["shape"].coords) == [(0, 0, 1), (5, 0, 6)]


def test_blocks_are_expanded_and_cass_symbols_are_points(drawn):
    stroke = record("LINE", 5, "2A", 8, "0", 10, 0, 20, 0, 11, 1, 21, 0)
    label = record("TEXT", 5, "2B", 8, "label", 10, 0, 20, 1, 40, 1, 1, "门")
    blocks = block("Gate", stroke) + block("outer", record("INSERT", 8, "0", 2, "gate"), label)
    south = (1001, "SOUTH", 1000, "202101")
    _dataset, read = drawn(
        record("INSERT", 5, "F0", 8, "gate", 2, "outer", *at(5, 5), 41, 2, 42, 2, 50, 90),
        record("INSERT", 8, "GCD", 66, 1, 2, "Gate", *at(7, 8), 30, 23.45, *south),
        record("ATTRIB", 8, "GCD", *at(9, 8), 1, "23.45", 2, "height") + record("SEQEND"),
        record("INSERT", 8, "mirrored", 2, "Gate", 10, -EAST, 20, NORTH, 230, -1, *south),
        blocks=blocks,
    )
    assert read["gate"]["shape"] == shapely.LineString([(5, 5), (5, 7)])
    assert (read["gate"]["block"], read["gate"]["handle"]) == ("outer", "F0")
    assert (read["label"]["text"], read["label"]["shape"]) == ("门", shapely.Point(3, 5))
    assert list(read["GCD"]["shape"].coords) == [(7, 8, 23.45)]
    assert read["GCD"]["elevation"] == 23.45
    assert read["mirrored"]["shape"] == shapely.Point(0, 0)


def test_what_is_left_out_is_named(drawn):
    dataset, read = drawn(
        polyline("JMD", SQUARE),
        record("3DSOLID", 8, "JMD"),
        record("LINE", 67, 1, 8, "frame", 10, 0, 20, 0, 11, 297, 21, 0),
        record("POINT", 8, "litter", 10, 0, 20, 0),
    )
    assert list(read) == ["JMD"]
    assert "3DSOLID (1), paper space (1)" in dataset.facts.warnings[0]
    assert ["origin" in row["Reason"] for row in report_of(dataset)] == [True]


def test_the_system_comes_from_a_prj_or_the_option(load, entities, tmp_path):
    for points in (at(0, 0), (10, 12, 20, 9)):
        with pytest.raises(CommandError, match=r"a\.DXF has no coordinate system"):
            load(write(tmp_path / "a.DXF", record("POINT", 8, "0", *points)))
    write(tmp_path / "a.DXF", record("POINT", 8, "0", 10, 500_000, 20, NORTH))
    (tmp_path / "a.PRJ").write_text(CRS.from_epsg(4547).to_wkt("WKT1_ESRI"))
    load(tmp_path / "a.DXF")
    assert entities()[0]["shape"].x == pytest.approx(114)


def test_what_gdal_writes_in_degrees(load, entities, tmp_path):
    yard = shapely.box(114, 30, 115, 31).difference(shapely.box(114.2, 30.2, 114.4, 30.4))
    source = write_features(tmp_path / "a.geojson", [feature(yard, Layer="yard")])
    subprocess.run([program("ogr2ogr"), tmp_path / "a.dxf", source], check=True)
    assert "taken as CGCS2000" in load(tmp_path / "a.dxf").facts.warnings[0]
    [each] = entities()
    assert each["classID"] == "yard" and each["shape"].equals(yard)


def test_unusable_drawings_name_the_cause(load, tmp_path):
    path, insert = tmp_path / "a.dxf", record("INSERT", 2, "a", *at(0, 0))
    whole = write(path, polyline("JMD", SQUARE)).read_bytes()
    grid = record("INSERT", 2, "b", 70, 30_000, 71, 30_000)
    causes = {
        whole[:-30]: "cut short",
        whole[: whole.index(b"  0\r\nSECTION", 20)]: "cut short|no features",
        b"AutoCAD Binary DXF\r\n\x1a\0": "Save it as ASCII DXF",
        b"AC1027\0\0\0": "is a DWG",
        b"<OGRVRTDataSource>\n</OGRVRTDataSource>\n": "not a DXF file",
        write(path, insert, blocks=block("a", insert)).read_bytes(): "hold themselves",
        write(path, insert, blocks=block("a", grid)).read_bytes(): "expand to more",
    }
    for content, cause in causes.items():
        path.write_bytes(content)
        with pytest.raises(CommandError, match=cause):
            load(path, "--crs", "EPSG:4547")

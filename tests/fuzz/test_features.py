"""KML, GML, DXF, sheets that are text, dBASE, WKB and RAR's headers."""

import contextlib
import math
import struct

import orjson
import pytest
import shapely

from catalog.models import Dataset
from entities.importing import dbf, geometry, plan, wkb
from realscene_core.archives import rar_headers, rules
from realscene_core.errors import DataError
from tests.entities import made
from tests.entities import test_dxf as dxf
from tests.entities import test_sheet_values as sheets
from tests.entities import test_workbooks as workbooks
from tests.entities.test_kml_and_gml import POINT, gml, gml_point, kml
from tests.support.archives import rar4, rar5
from tests.support.fuzzing import mutated_bytes, mutated_text, survive

RING = "<LinearRing><coordinates>114,30,1 115,30,1 115,31,2 114,30,1</coordinates></LinearRing>"
AREA = f"<Polygon><outerBoundaryIs>{RING}</outerBoundaryIs></Polygon>"
ARC = '<Arc><posList count="3">113 30 114 31 115 30</posList></Arc>'
KML = kml(
    f"""<Folder><name>路</name><Placemark><name>a</name>
    <ExtendedData><Data name="a"><value>1</value></Data></ExtendedData>
    <MultiGeometry><altitudeMode>absolute</altitudeMode>{POINT}{AREA}</MultiGeometry></Placemark>
    <Placemark><Track><coord>114 30 1</coord><coord>115 30 1</coord></Track></Placemark></Folder>"""
)
GML = gml(
    gml_point("30 114", "urn:ogc:def:crs:EPSG::4490"),
    f"<MultiPolygon><polygonMember>{AREA}</polygonMember></MultiPolygon>",
    f"<Curve><segments>{ARC}</segments></Curve>",
    envelope='srsName="EPSG:4490" srsDimension="2"',
    properties="<a><b>1</b></a>",
)
LOOSE = """名称,坐标,,建成日期,面积,wkt
,经度,纬度,,,
'01,"114,3",30.5,43831,"1,234",
甲,114.3,30.5,2019.10,无,"CIRCULARSTRING(114 30,114.1 30.1,114.2 30)"
乙,,,25/3/2019,1e3,"TIN(((114 30 0,114.1 30 0,114 30.1 9,114 30 0)))"
合计,,,,3,
"""


def drawing(path):
    dxf.write(
        path,
        dxf.polyline("JMD", dxf.SQUARE, 42, 1, 1001, "SOUTH", 1000, "141101"),
        dxf.record("INSERT", 2, "a", *dxf.at(1, 1), 41, 2, 70, 2),
        dxf.record("INSERT", 2, "none", *dxf.at(1, 1), 230, -1),
        dxf.record("MTEXT", *dxf.at(1, 1), 1, r"{\fa;\U+5B66}"),
        blocks=dxf.block("a", dxf.record("ARC", 10, 0, 20, 0, 40, 5, 50, 0, 51, 90)),
    )


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.kml", lambda path: path.write_text(KML)),
        ("a.gml", lambda path: path.write_text(GML)),
        ("a.dxf", drawing),
        ("a.xls", workbooks.html),
        ("a.xls", workbooks.xml),
        ("a.xls", lambda path: sheets.xml(path, sheets.HEADED, sheets.MERGED)),
        ("a.csv", lambda path: made.csv(path, LOOSE, "utf-8")),
    ],
)
def test_features(tmp_path, monkeypatch, name, write):
    # GEOS is quadratic in the laps of a ring that retraces itself, whatever its format.
    monkeypatch.setattr(geometry, "repair", shapely.convex_hull)
    write(path := tmp_path / name)
    data, options = path.read_bytes(), {"crs": "EPSG:4547"} if name == "a.dxf" else {}

    def parse(case):
        path.write_bytes(case)
        for part in plan.make(Dataset(paths=[str(path)], options=options)).of(
            plan.Purpose.ENTITIES
        ):
            for chunk in part.table.chunks(2000):
                assert len(part.shapes(chunk)) == len(chunk.rows)
                geometry.place(chunk, part.shapes(chunk), part.crs)

    # Tens of thousands of features would pass the time limit with no fault.
    survive(lambda dice: mutated_text(dice, data)[:50_000], parse, 150)


def test_dbase(tmp_path):
    fields = [
        ("名称".encode(), "C", 8, 0),
        (b"N", "N", 20, 0),
        (b"F", "F", 9, 2),
        (b"D", "D", 8, 0),
    ]
    made.dbf(
        path := tmp_path / "a.dbf", fields, [["黄鹤楼".encode(), b"1", b"1.5", b"20200102"]] * 3
    )
    data = path.read_bytes()

    def parse(case):
        path.write_bytes(case)
        chunk = dbf.Dbf(path, 3, "", "").chunk(0, 3)
        assert orjson.dumps(chunk.columns) and {*map(len, chunk.columns.values())} <= {3}

    survive(lambda dice: mutated_bytes(dice, data), parse)


def test_curves_and_surfaces():
    def part(kind, count, *numbers):
        return struct.pack(f"<BII{len(numbers)}d", 1, 1000 + kind, count, *numbers)

    arc = part(8, 3, 0, 0, 1, 400, 400, 2, 800, 0, 3)
    ring = part(9, 2) + arc + part(2, 2, 800, 0, 3, 0, 0, 1)
    corners = struct.pack("<I12d", 4, 0, 0, 0, 1, 0, 0, 0, 1, 5, 0, 0, 0)
    data = part(7, 2) + part(10, 1) + ring + part(16, 1) + part(17, 1) + corners
    assert wkb.read([data])[0][0].area == pytest.approx(math.pi * 400**2 / 2, rel=1e-4)

    def parse(case):
        if wkb.read([case])[0][0] is None:
            raise DataError("unread")

    survive(lambda dice: mutated_bytes(dice, data), parse)


@pytest.mark.parametrize("pack", [rar4, rar5])
def test_rar_headers(tmp_path, pack):
    data, path = pack({"成果/a": b"1", "b": b"22"}), tmp_path / "a.rar"

    def parse(case):
        path.write_bytes(case)
        try:
            with contextlib.suppress(rules.Encrypted, rules.VolumeMissing):
                assert all(each.size >= 0 for each in rar_headers.list_members([path], 100))
        except rules.DAMAGE as error:
            raise rules.damaged(path, error) from None

    survive(lambda dice: mutated_bytes(dice, data), parse)

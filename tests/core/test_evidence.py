import pytest
from pyproj import CRS
from pyproj.crs import BoundCRS
from pyproj.crs.coordinate_operation import ToWGS84Transformation

from realscene_core import evidence
from realscene_core.crs import Bounds
from realscene_core.evidence import Note, statement

GAUSS = "+proj=tmerc +lon_0=114 +x_0=500000 +k=1 "
ESRI = CRS(4547).to_wkt("WKT1_ESRI")


def shifted(code, *shift):
    system = CRS(code)
    operation = ToWGS84Transformation(system.geodetic_crs, *shift)
    return BoundCRS(system, CRS(4326), operation).to_wkt("WKT1_GDAL")


def settled(own, beside, box=None):
    statements = [statement("a.las", own), statement("a.prj", beside)]
    crs, notes = evidence.settle_crs("a.las", statements, box)
    return CRS(crs), " ".join(evidence.warnings_of(notes))


@pytest.mark.parametrize(
    ("code", "beside"),
    [
        ("4547", ESRI),
        (
            "4547",
            ESRI.replace("CGCS2000_3_Degree_GK_CM_114E", "武汉").replace("D_China_2000", "D_x"),
        ),
        ("4547", GAUSS + "+ellps=GRS80"),
        ("4547", GAUSS + "+datum=WGS84"),
        ("4547", shifted(4547, 0, 0, 0)),
        ("4547+5737", ESRI),
        ("2383", GAUSS + "+a=6378140 +b=6356755.288157528"),
        ("2383", CRS(2383).to_wkt("WKT1_ESRI")),
        ("2435", GAUSS + "+ellps=krass"),
        ("3857", CRS(3857).to_wkt("WKT1_ESRI")),
        ("4326", CRS(4490).to_wkt("WKT1_ESRI")),
        ("4326", "OGC:CRS84"),
    ],
)
def test_one_system_spelt_differently(code, beside):
    crs, warning = settled(f"EPSG:{code}", beside)
    assert (crs.name, warning) == (CRS(f"EPSG:{code}").name, "")


@pytest.mark.parametrize(
    ("own", "beside"),
    [(4548, 4547), (4547, 4526), (4547, 2383), (4547, 4490), (4214, 4555), (4610, 4490)],
)
def test_different_systems_are_both_named(own, beside):
    crs, warning = settled(f"EPSG:{own}", CRS(beside).to_wkt("WKT1_ESRI"))
    assert crs == CRS(own)
    assert f"a.las says EPSG:{own} " in warning
    assert f"a.prj says EPSG:{beside} " in warning
    assert f"EPSG:{own} ({crs.name}) is used" in warning


def test_an_edited_meridian_under_the_old_name():
    assert "114.3°" in settled("EPSG:4547", ESRI.replace("114.0", "114.3"))[1]


def test_the_system_that_the_coordinates_fit_is_used():
    crs, warning = settled("EPSG:4490", ESRI, Bounds(520e3, 3380e3, 521e3, 3381e3))
    assert crs == CRS(4547)
    assert warning.startswith("a.prj says EPSG:4547")


@pytest.mark.parametrize(
    ("own", "beside", "used"),
    [
        ("EPSG:2383", shifted(2383, -123, -56, 78), [-123, -56, 78]),
        ("EPSG:2383+5737", shifted(2383, -123, -56, 78), [-123, -56, 78]),
        (shifted(2383, -123, -56, 78), shifted(2383, -321, -56, 78), [-123, -56, 78]),
    ],
)
def test_a_datum_shift_is_used_and_never_shown(own, beside, used):
    crs, warning = settled(own, beside)
    assert crs.is_compound == own.endswith("+5737")
    assert (crs.sub_crs_list or [crs])[0].coordinate_operation.towgs84[:3] == used
    assert "datum shift" in warning
    assert not any(number in warning for number in ("123", "321", "56", "78"))


def test_an_unreadable_prj_is_not_quoted():
    crs, warning = settled("EPSG:4547", "TOWGS84[-123,")
    assert crs == CRS(4547)
    assert "a.prj cannot be read" in warning
    assert "123" not in warning


def test_many_files_make_one_warning_which_a_stated_system_settles():
    notes = [Note("crs", f"{n}.tif", f"Of {n}.", True, weight=n == 7) for n in range(2000)]
    assert evidence.warnings_of(notes) == ["Of 7. There are 2000 such files: 0.tif, 1.tif, 2.tif …"]
    assert evidence.warnings_of(notes, is_crs_stated=True) == []

"""Rasters whose own georeferencing and sidecars disagree."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from pyproj import CRS
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

from realscene_core import evidence
from realscene_core.errors import DataError
from tests.core.test_evidence import shifted
from tests.support.maps import NORTH, WEST
from tests.support.rasters import write_arcgis_grid, write_raster
from tiles.raster.files import crs_of, format_of, open_raster
from tiles.raster.headers import Reader

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

VALUES = np.add.outer(np.arange(60), np.arange(80)).astype("uint8")
OWN = Affine(2, 0, WEST, 0, -2, NORTH)
MOVED = Affine.translation(60, -40) @ OWN
TURNED = MOVED @ Affine.rotation(10)
PIXELS = [(5, 5), (70, 8), (75, 50), (10, 55)]
UNPLACED = {"crs": None, "transform": None}


def esri(code):
    return CRS(code).to_wkt("WKT1_ESRI")


def doubles(tag, values):
    return f"<{tag}>{''.join(f'<Double>{n}</Double>' for n in np.ravel(values))}</{tag}>"


def xform(body, method="Polynomial", order=1, code=4547):
    return (
        f'<GeodataXform xsi:type="typens:{method}Xform" xmlns:typens="urn:esri" '
        'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">'
        f"<PolynomialOrder>{order}</PolynomialOrder>"
        f"<SpatialReference><WKT>{esri(code)}</WKT></SpatialReference>{body}</GeodataXform>"
    )


def links(start, end, pixels=PIXELS):
    sources, targets = ([each @ pixel for pixel in pixels] for each in (start, end))
    return doubles("SourceGCPs", sources) + doubles("TargetGCPs", targets)


def write_aux(path, body):
    if body.startswith("<GeodataXform"):
        body = f'<Metadata domain="xml:ESRI" format="xml">{body}</Metadata>'
    path.with_name(f"{path.name}.aux.xml").write_text(f"<PAMDataset>{body}</PAMDataset>")


def write_world(path, transform):
    x, y = transform @ (0.5, 0.5)
    path.write_text("\n".join(map(str, (transform.a, transform.d, transform.b, transform.e, x, y))))


def check(path, transform, crs="EPSG:4547", prefer=""):
    """Both readers must put it there. Returns the warnings."""
    notes = []
    with open_raster(path, "", prefer, notes) as raster:
        assert raster.transform[:6] == pytest.approx(transform[:6], abs=1e-5)
        found = crs_of(raster, path)
        assert np.array_equal(raster.read(1), VALUES)
        assert format_of(raster) != "VRT"
    header = Reader(prefer).read(path, [each for each in path.parent.iterdir() if each != path])
    corners = np.array([transform @ (col, row) for col in (0, 80) for row in (0, 60)])
    assert header.box == pytest.approx((*corners.min(axis=0), *corners.max(axis=0)), abs=1e-3)
    assert header.crs == found
    assert CRS(found).to_epsg(25) == CRS(crs).to_epsg()
    return evidence.warnings_of(notes)


@pytest.fixture
def tiff(tmp_path):
    return write_raster(tmp_path / "a.tif", VALUES)


@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [
        ("a.tif", "GTiff", {}),
        ("a.img", "HFA", {"use_spill": True}),
        ("a.jp2", "JP2OpenJPEG", {"reversible": True, "quality": 100}),
        ("a.asc", "AAIGrid", {}),
        ("a.bil", "EHdr", {}),
        ("a.dat", "ENVI", {}),
        ("a.png", "PNG", {"worldfile": True}),
    ],
)
def test_an_adjustment_in_each_format(tiff, tmp_path, name, driver, options):
    (path := tmp_path / "in" / name).parent.mkdir()
    rasterio.shutil.copy(tiff, path, driver=driver, **options)
    assert check(path, OWN) == []
    write_aux(path, xform(links(OWN, MOVED)))
    [warning] = check(path, MOVED)
    assert f"{name}.aux.xml adjusts {name} by up to 72.11 m" in warning
    assert "georeferencing=file" in warning
    assert check(path, OWN, prefer="file") == []


def test_an_adjusted_arcgis_grid(tmp_path):
    grid = write_arcgis_grid(tmp_path / "dem", VALUES.astype("float32"), "")
    write_aux(grid, xform(links(OWN, MOVED)))
    assert "dem.aux.xml adjusts" in check(grid / "hdr.adf", MOVED)[0]


@pytest.mark.parametrize(
    ("pixels", "order", "place"),
    [(PIXELS[:1], 1, MOVED), (PIXELS[:2], 1, TURNED), (PIXELS, 0, MOVED), (PIXELS, 1, TURNED)],
)
def test_few_links(tiff, pixels, order, place):
    write_aux(tiff, xform(links(OWN, place, pixels), order=order))
    assert len(check(tiff, place)) == 1


@pytest.mark.parametrize(
    ("shown", "dpi"),
    [
        (Affine(1, 0, -0.5, 0, -1, 0.5), None),
        (Affine(1, 0, -0.5, 0, -1, 0.5), (72, 2)),
        (Affine(1 / 254, 0, 0, 0, -1 / 254, 60 / 254), (254, 2)),
        (Affine(1 / 254, 0, 0, 0, -1 / 254, 60 / 254), (100, 3)),
    ],
)
@pytest.mark.parametrize("is_bare", [False, True])
def test_a_scan_that_was_placed_in_arcgis(tmp_path, shown, dpi, is_bare):
    path = write_raster(tmp_path / "a.tif", VALUES, **UNPLACED)
    if dpi:
        with rasterio.open(path, "r+") as raster:
            tags = {"XRESOLUTION": dpi[0], "YRESOLUTION": dpi[0], "RESOLUTIONUNIT": dpi[1]}
            raster.update_tags(**{f"TIFFTAG_{name}": value for name, value in tags.items()})
    write_aux(path, body := xform(links(shown, TURNED)))
    if is_bare:
        (tmp_path / "a.tif.aux.xml").write_text(f'<?xml version="1.0" encoding="utf-8" ?>{body}')
    assert check(path, TURNED) == []


def test_an_adjustment_by_coefficients(tiff):
    write_aux(tiff, xform(doubles("CoeffX", [60, 1, 0]) + doubles("CoeffY", [-40, 0, 1])))
    assert len(check(tiff, MOVED)) == 1


def test_an_adjustment_into_another_system(tmp_path):
    path = write_raster(tmp_path / "a.tif", VALUES, crs="EPSG:2383")
    (tmp_path / "a.prj").write_text(esri(2383))
    write_aux(path, xform(links(OWN, MOVED)))
    [warning] = check(path, MOVED)
    assert "from EPSG:2383" in warning
    check(path, OWN, "EPSG:2383", "file")


@pytest.mark.parametrize("profile", [{}, UNPLACED])
def test_only_the_adjusted_world_file(tmp_path, profile):
    path = write_raster(tmp_path / "a.tif", VALUES, **profile)
    (tmp_path / "a.prj").write_text(esri(4547))
    write_world(tmp_path / "A.TFWX", TURNED)
    assert len(check(path, TURNED)) == (not profile)


@pytest.mark.parametrize(("method", "order"), [("Polynomial", 2), ("Spline", 1)])
def test_a_bent_adjustment_is_approximated(tiff, method, order):
    pixels = [(col, row) for col in (0, 40, 80) for row in (0, 30, 60)]
    # The middle column is 9 m further north, so the best plane is 3 m north and misses it by 6 m.
    targets = [np.add(MOVED @ pixel, (0, 9 * (pixel[0] == 40))) for pixel in pixels]
    body = doubles("SourceGCPs", [OWN @ each for each in pixels]) + doubles("TargetGCPs", targets)
    write_aux(tiff, xform(body, method, order))
    assert (
        "residual at those points is up to 6 m" in check(tiff, Affine.translation(0, 3) @ MOVED)[1]
    )


def test_an_adjustment_that_cannot_be_followed(tiff):
    write_aux(tiff, xform("<XF_0/>", "Composite"))
    write_world(tiff.with_suffix(".tfwx"), MOVED)
    with pytest.raises(DataError, match=r"CompositeXform in a\.tif\.aux\.xml"):
        check(tiff, OWN)
    check(tiff, OWN, prefer="file")
    check(tiff, MOVED, prefer="sidecar")


def test_an_identity_adjustment_only_names_the_system(tmp_path):
    path = write_raster(tmp_path / "a.tif", VALUES, crs=None)
    write_aux(path, xform("", "Identity"))
    assert check(path, OWN) == []


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.png", "PNG")])
def test_only_control_points(tmp_path, name, driver):
    def write(pixels):
        points = [GroundControlPoint(row, col, *(TURNED @ (col, row))) for col, row in pixels]
        return write_raster(tmp_path / name, VALUES, driver=driver, transform=None, gcps=points)

    assert check(write(PIXELS), TURNED) == []
    with pytest.raises(DataError, match="three that do not lie on one line"):
        check(write([(0, 0), (10, 10), (30, 30)]), TURNED)


def test_a_prj_that_contradicts_the_file(tiff):
    tiff.with_suffix(".prj").write_text(esri(4548))
    [warning] = check(tiff, OWN)
    assert "a.prj says EPSG:4548" in warning
    assert check(tiff, OWN, "EPSG:4548", "sidecar") == []


def test_an_aux_xml_overrides_the_file(tiff):
    numbers = ",".join(map(str, MOVED.to_gdal()))
    write_aux(tiff, f"<SRS>{esri(4548)}</SRS><GeoTransform>{numbers}</GeoTransform>")
    system, place = check(tiff, MOVED, "EPSG:4548")
    assert "a.tif.aux.xml says EPSG:4548" in system
    assert "72.11 m. That of a.tif.aux.xml is used" in place
    assert "georeferencing=file" in place
    assert check(tiff, OWN, prefer="file") == []


def test_a_world_file_that_contradicts_the_file(tiff):
    write_world(tiff.with_suffix(".tfw"), Affine.translation(0.004, 0) @ OWN)
    assert check(tiff, OWN) == []
    write_world(tiff.with_suffix(".tfw"), MOVED)
    [warning] = check(tiff, OWN)
    assert "72.11 m. That of a.tif is used" in warning
    assert "georeferencing=sidecar" in warning
    assert check(tiff, MOVED, prefer="sidecar") == []


def test_columns_and_rows_give_way_to_a_world_file(tmp_path):
    path = write_raster(tmp_path / "a.tif", VALUES, west=0, north=60, size=1)
    write_world(tmp_path / "a.tfw", OWN)
    assert check(path, OWN) == []


def test_systems_that_only_their_citations_tell_apart(tmp_path):
    reader, meridians = Reader(), []
    for meridian in ("114.3", "114.4"):
        wkt = esri(4547).replace("114.0", meridian).replace("CGCS2000_3_Degree_GK_CM_114E", "city")
        flavour = {"geotiff_keys_flavor": "ESRI_PE"}
        path = write_raster(tmp_path / f"{meridian}.tif", VALUES, crs=wkt, **flavour)
        found = CRS(reader.read(path, []).crs).coordinate_operation.params
        meridians += [each.value for each in found if "Longitude" in each.name]
    assert meridians == pytest.approx([114.3, 114.4])


def test_a_tie_point_at_a_cells_centre(tiff):
    with rasterio.open(tiff, "r+") as raster:
        raster.update_tags(AREA_OR_POINT="Point")
    with rasterio.open(tiff) as raster:
        write_world(tiff.with_suffix(".tfw"), place := raster.transform)
    assert check(tiff, place) == []


@pytest.mark.parametrize("name", ["a.prj", "a.tfw", "a.tfwx"])
@pytest.mark.parametrize("content", [b"", b"\xff\x00PROJCS["])
def test_an_unreadable_sidecar(db, tiff, name, content):
    tiff.with_name(name).write_bytes(content)
    [warning] = check(tiff, OWN)
    assert f"{name} cannot be read" in warning


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.bil", "EHdr")])
def test_a_datum_shift_in_the_prj(tmp_path, name, driver):
    path = write_raster(tmp_path / name, VALUES, crs="EPSG:2383", driver=driver)
    (tmp_path / "a.prj").write_text(shifted(2383, -123, -56, 78))
    with open_raster(path) as raster:
        found = [crs_of(raster, path), Reader().read(path, [tmp_path / "a.prj"]).crs]
    assert [CRS(each).coordinate_operation.towgs84[:3] for each in found] == [[-123, -56, 78]] * 2

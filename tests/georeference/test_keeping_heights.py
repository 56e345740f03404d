"""A height datum comes from the right place, and does not change unnoticed."""

import numpy as np
import pytest
import rasterio
from pyproj import CRS

from catalog.models import Job, Layer
from tests.georeference import marker
from tests.georeference.marker import GROUND, NATIONAL
from tests.georeference.test_heights import WITH_HEIGHTS, drawn_ground
from tests.georeference.test_shifts import KINDS, dataset_of
from tests.support.rasters import write_raster

ANOMALY, EGM96 = -40.25, -42.7


@pytest.fixture
def grid(tmp_path):
    cells = np.full((1, 8, 8), ANOMALY, "float32")
    return str(write_raster(tmp_path / "grid/geoid.tif", cells, "EPSG:4490", 103, 32, 0.25))


def served(name="test"):
    return {layer.service_type: layer for layer in Layer.objects.filter(name=name)}


def last_log():
    return Job.objects.latest("pk").log


@pytest.mark.parametrize("kind", WITH_HEIGHTS)
@pytest.mark.parametrize("was_set", [True, False])
def test_a_correction_keeps_what_the_defaults_gave(
    publish, command, get, settings, grid, tmp_path, kind, was_set
):
    defaults = [("1985", grid), ("", "")]
    settings.HEIGHT_DATUM, settings.GEOID = defaults[not was_set]
    publish(KINDS[kind](tmp_path, NATIONAL))
    settings.HEIGHT_DATUM, settings.GEOID = defaults[was_set]
    command("correct", "test", f"--crs={NATIONAL}")
    assert drawn_ground(get, served()) == pytest.approx(GROUND + ANOMALY * was_set, abs=0.05)
    assert "rise or sink" not in last_log()


def test_a_correction_changes_or_clears_a_datum(publish, command, get, settings, grid, tmp_path):
    settings.GEOID = grid
    publish(marker.points(tmp_path / "a.las", NATIONAL), "--option=height_datum=1985")
    settings.GEOID = ""
    steps = [
        (f"crs={NATIONAL}", ANOMALY),
        ("height_datum=egm96", EGM96),
        (f"geoid={grid}", ANOMALY),
        ("geoid=", EGM96),
        ("height_datum=", 0),
    ]
    for option, lift in steps:
        command("correct", "test", f"--option={option}")
        assert drawn_ground(get, served()) == pytest.approx(GROUND + lift, abs=0.2), option


def test_a_replacement_that_moves_heights_says_so(publish, settings, tmp_path):
    settings.HEIGHT_DATUM = "1985"
    publish(marker.dem(tmp_path / "dem.tif", NATIONAL))
    publish(marker.entities(tmp_path / "a.gpkg", NATIONAL), "--option=ground=test", name="houses")
    settings.HEIGHT_DATUM = ""
    publish(tmp_path / "dem.tif", "--replace")
    assert "will rise or sink" in last_log() and "Height datum: 1985" in last_log()
    assert "until their tiles are rebuilt: houses" in last_log()


def test_what_files_state_goes_before_the_default(publish, get, settings, tmp_path):
    settings.HEIGHT_DATUM = "1985"
    one = marker.points(tmp_path / "a.las", wkt=CRS(NATIONAL).to_3d().to_wkt())
    layers = publish(one)
    assert drawn_ground(get, layers) == pytest.approx(GROUND, abs=0.01)
    assert "in place of the site's default" in dataset_of(layers).facts.warnings[0]

    layers = publish(one, "--option=height_datum=1985", name="given")
    assert "is used, as given" in dataset_of(layers).facts.warnings[0]
    other = marker.points(tmp_path / "b.las", wkt=CRS(f"{NATIONAL}+5737").to_wkt())
    warnings = " ".join(dataset_of(publish(tmp_path, name="both")).facts.warnings)
    assert f"{one.name} (Ellipsoid), {other.name} (1985" in warnings


def test_a_downloaded_dem_states_its_datum(publish, get, settings, tmp_path):
    with rasterio.open(marker.dem(tmp_path / "dem.tif", NATIONAL), "r+") as raster:
        raster.update_tags(HEIGHT_DATUM="1985")
    settings.HEIGHT_DATUM = "ellipsoid"
    layers = publish(tmp_path / "dem.tif")
    assert drawn_ground(get, layers) == pytest.approx(GROUND + EGM96, abs=0.2)


@pytest.mark.parametrize(("base", "wanted"), [("", 0), ("@z", EGM96)])
def test_a_z_of_zero_is_no_base(publish, get, tmp_path, base, wanted):
    source = marker.entities(tmp_path / "a.gpkg", NATIONAL, z=0)
    layers = publish(source, "--option=height_datum=1985", f"--option=base_field={base}")
    assert drawn_ground(get, layers) == pytest.approx(wanted, abs=0.2)
    assert ("have no base" in last_log()) == (not base)

"""GetValues (§8.6.2): the elevation, slope or aspect at a point."""

import math

from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.calls import Call
from catalog.georeferencing import heights
from catalog.registry import Operation, register_operation
from realscene_core import crs as systems
from realscene_core.dictionaries import SLOPE_UNITS, VALUE_TYPES
from realscene_core.lanes import rendering
from realscene_core.params import Params
from realscene_core.replies import Reply, envelope
from terrain.elevation.surface import Reading
from terrain.layers import named_source
from terrain.mesh.sources import TerrainSource
from terrain.pictures.relief import ReliefSource


def get_values(call: Call) -> Reply:
    params = call.params
    source = named_source(call, ("WTTS", "WMTS", "WMS"), TerrainSource, ReliefSource)
    longitude, latitude = _requested_point(params)
    value_type = params.choice("type", VALUE_TYPES.codes)
    unit = params.choice("unitType", SLOPE_UNITS.codes, "degree") if value_type == "slope" else ""
    is_on_earth = math.isfinite(longitude) and math.isfinite(latitude)
    reading = rendering.run(lambda: source.reading(longitude, latitude)) if is_on_earth else None
    if reading is None:
        return envelope({"value": None}, _("The layer has no data at this point."))
    value = _value(reading, value_type, unit)
    if value is None:
        return envelope({"value": None}, _("The ground is flat here, so it has no aspect."))
    datum = heights.served_datum(source.layer.dataset) if value_type == "elevation" else ""
    return envelope({"value": value, **heights.named(datum)})


def _requested_point(params: Params) -> tuple[float, float]:
    crs = systems.resolve_parameter("crs", params.text("crs", systems.CGCS2000))
    x_limit, y_limit = (360, 90) if systems.is_geographic(crs) else (1e9, 1e9)
    x = params.number("x", low=-x_limit, high=x_limit)
    y = params.number("y", low=-y_limit, high=y_limit)
    longitude, latitude = map(float, systems.transform(crs, systems.CGCS2000, x, y))
    return longitude if abs(longitude) <= 180 else (longitude + 180) % 360 - 180, latitude


def _value(reading: Reading, value_type: str, unit: str) -> float | None:
    if value_type == "elevation":
        return reading.height
    if value_type == "aspect":
        return reading.aspect
    slopes = {
        "degree": reading.slope,
        "radian": math.radians(reading.slope),
        "percent": 100 * reading.steepness,
    }
    return round(slopes[unit], 6)


def register() -> None:
    description = gettext_lazy("Read the elevation, slope or aspect at a point")
    register_operation(Operation("WTTS", "GetValues", get_values, description))

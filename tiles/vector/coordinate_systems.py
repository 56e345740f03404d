"""A coordinate system as table 30's `prjCoordSys` describes one."""

import re
from functools import lru_cache
from typing import Any

from pyproj import CRS

from realscene_core import crs

Document = dict[str, Any]

_PROJECTIONS = {"9807": "Transverse_Mercator", "1024": "Sphere_Mercator"}
"""By EPSG's code for the method."""
_PARAMETERS = {
    "centralParallel": ("8801", "8821"),
    "centralMeridian": ("8802", "8822"),
    "scaleFactor": ("8805",),
    "falseEasting": ("8806", "8826"),
    "falseNorthing": ("8807", "8827"),
    "firstStandardParallel": ("8823",),
    "secondStandardParallel": ("8824",),
}


def unit_of(system: str) -> str:
    name = crs.horizontal(crs.definition(system)).axis_info[0].unit_name
    return "degree" if crs.is_geographic(system) else name.lower().replace("metre", "meter")


@lru_cache(maxsize=64)
def describe(system: str) -> Document:
    """Treat it as read-only."""
    flat = crs.horizontal(crs.definition(system))
    ground = _geographic(flat.geodetic_crs or flat)
    document = {
        "distanceUnit": "meter",
        "projectionParam": None,
        "epsgCode": int(system[5:]) if system.startswith("EPSG:") else -1,
        "coordUnit": unit_of(system),
        "name": ground["name"],
        "projection": None,
        "type": "PCS_EARTH_LONGITUDE_LATITUDE",
        "coordSystem": ground,
    }
    if flat.is_projected and (operation := flat.coordinate_operation):
        method = _PROJECTIONS.get(operation.method_code) or _identifier(operation.method_name)
        values = {each.code: each.value for each in operation.params}
        document |= {
            "name": _identifier(flat.name),
            "type": "PCS_SPHERE_MERCATOR" if system == crs.WEB_MERCATOR else "PCS_USER_DEFINED",
            "projection": {"name": method, "type": f"PRJ_{method.upper()}"},
            "projectionParam": {
                name: values[code]
                for name, codes in _PARAMETERS.items()
                for code in codes
                if code in values
            },
        }
    return document


def _geographic(system: CRS) -> Document:
    ellipsoid, meridian = system.ellipsoid, system.prime_meridian
    assert ellipsoid and meridian
    known = {4490: "China_2000", 4326: "WGS_1984"}
    name = known.get(system.to_epsg() or 0) or _identifier(system.name)
    return {
        "datum": {
            "name": f"D_{name}",
            "type": f"DATUM_{name.upper()}",
            "spheroid": {
                "flatten": ellipsoid.inverse_flattening and 1 / ellipsoid.inverse_flattening,
                "name": _identifier(ellipsoid.name),
                "axis": round(ellipsoid.semi_major_metre),
                "type": f"SPHEROID_{name.upper()}",
            },
        },
        "unit": "degree",
        "spatialRefType": "SPATIALREF_EARTH_LONGITUDE_LATITUDE",
        "name": f"GCS_{name}",
        "type": f"GCS_{name.upper()}",
        "primeMeridian": {
            "longitudeValue": meridian.longitude or 0,
            "name": meridian.name,
            "type": f"PRIMEMERIDIAN_{_identifier(meridian.name).upper()}",
        },
    }


def _identifier(name: str) -> str:
    return "_".join(re.findall(r"\w+", name))

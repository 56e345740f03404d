"""What a coordinate system's definition says, apart from any shift that it is bound to."""

import re
import warnings
from enum import Enum
from functools import lru_cache
from typing import Any

from pyproj import CRS

_CGCS2000 = re.compile(r"china.*2000|cgcs|国家大地", re.IGNORECASE)
_WGS84 = re.compile(r"wgs.?(19)?84|world.geodetic.system.1984", re.IGNORECASE)
_BEIJING = re.compile(r"beijing|北京", re.IGNORECASE)
_XIAN = re.compile(r"xi.?an|西安", re.IGNORECASE)
_KRASSOWSKY, _IAG_1975, _GRS_1980 = 6378245, 6378140, 6378137
# PROJ writes a shift into the name of a datum that has no other.
_IN_A_NAME = re.compile(r"[ _]using[ _](towgs84|nadgrids).*", re.IGNORECASE)
_IN_A_DEFINITION = re.compile(r"(towgs84[\s\[(=]+)[^\])+]*(\+\d[^\])+]*)*", re.IGNORECASE)


class Datum(Enum):
    CGCS2000 = "CGCS2000"
    WGS84 = "WGS 84"
    BEIJING = "Beijing 1954"
    XIAN = "Xian 1980"
    OTHER = ""


@lru_cache(maxsize=256)
def definition(crs: str) -> CRS:
    return CRS.from_user_input(crs)


def horizontal(system: CRS) -> CRS:
    if system.is_bound and system.source_crs:
        system = system.source_crs
    if system.is_compound:
        system = system.sub_crs_list[0]
    return system.source_crs if system.is_bound and system.source_crs else system


@lru_cache(maxsize=256)
def datum_of(crs: str) -> Datum:
    """By its name, unless the ellipsoid contradicts that."""
    flat = horizontal(definition(crs))
    name = _IN_A_NAME.sub("", flat.datum.name) if flat.datum else ""
    radius = semi_major(crs)
    is_nameless = name.lower().startswith(("unknown", "d_unknown", "not", "d_krasovsky"))
    is_modern = bool(_CGCS2000.search(name) or _WGS84.search(name))
    if _BEIJING.search(name) or (radius == _KRASSOWSKY and (is_nameless or is_modern)):
        return Datum.BEIJING
    if radius == _IAG_1975 or _XIAN.search(name):
        return Datum.XIAN
    if _CGCS2000.search(name):
        return Datum.CGCS2000
    return Datum.WGS84 if _WGS84.search(name) else Datum.OTHER


def datum_name(crs: str) -> str:
    flat = horizontal(definition(crs))
    return datum_of(crs).value or _IN_A_NAME.sub("", flat.datum.name if flat.datum else flat.name)


def semi_major(crs: str) -> float:
    ellipsoid = horizontal(definition(crs)).ellipsoid
    return round(ellipsoid.semi_major_metre, 3) if ellipsoid else 0


def has_modern_ellipsoid(crs: str) -> bool:
    """Systems on it are earth-centred, and lie within a metre or two of each other."""
    return semi_major(crs) == _GRS_1980


def bound_part(crs: str) -> CRS | None:
    system = definition(crs)
    if system.is_compound:
        system = system.sub_crs_list[0]
    return system if system.is_bound else None


@lru_cache(maxsize=256)
def stated_shift(crs: str) -> tuple[float, ...] | None:
    """The seven position-vector parameters of a TOWGS84; None without one."""
    if not (bound := bound_part(crs)):
        return None
    with warnings.catch_warnings(action="ignore"):
        found = re.search(r"\+towgs84=(\S+)", bound.to_proj4() or "")
    return (*map(float, found[1].split(",")), 0.0, 0.0, 0.0, 0.0)[:7] if found else None


def unbound(system: CRS) -> CRS:
    def without(node: Any) -> Any:
        if isinstance(node, list):
            return list(map(without, node))
        if not isinstance(node, dict):
            return _IN_A_NAME.sub("", node) if isinstance(node, str) else node
        if node.get("type") == "BoundCRS":
            return without(node["source_crs"])
        # A remark may repeat the PROJ string that the system was made from.
        return {key: without(value) for key, value in node.items() if key != "remarks"}

    return CRS.from_json_dict(without(system.to_json_dict()))


def without_parameters(text: str) -> str:
    """Any text, with the numbers of a TOWGS84 struck out."""
    return _IN_A_DEFINITION.sub(r"\1…", text)

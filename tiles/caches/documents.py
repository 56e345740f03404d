"""What the files beside an XYZ or TMS folder say of it: metadata and viewer pages."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _
from lxml import etree

from realscene_core import crs as systems
from realscene_core import text
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from tiles.caches.scheme import Scheme

MAX_BYTES = 16 << 20
_TMS = "tilemapresource.xml"
_KNOWN = (_TMS, "leaflet.html", "openlayers.html", "googlemaps.html", "mapml.mapml", "stacta.json")
_METADATA = ("metadata.json", "tiles.json", "tilejson.json")
_PAGES = (".html", ".htm")
_MERCATOR_CODES = ("3857", "3785", "41001", "102100", "102113", "900913")
_LOCAL_LAYER = re.compile(
    r"""L\.tileLayer\(\s*['"](?!https?:|//)([^'"]{0,999}\{z\}[^'"]{0,99})['"]([^)]{0,999})"""
)


@dataclass
class Hints:
    """An empty member was not stated."""

    crs: str = ""
    rows: str = ""
    order: str = ""
    bounds: Bounds | None = None
    """In degrees; where there is a `scheme`, in its CRS."""
    scheme: Scheme | None = None
    """For tiles on no standard grid. Its CRS may be empty."""
    warnings: list[str] = field(default_factory=list)


def read(file: Path) -> bytes:
    try:
        with file.open("rb") as opened:
            return opened.read(MAX_BYTES)
    except OSError:
        return b""


def of_tiles(beside: Mapping[str, Path], has_kml: bool) -> dict[str, Path]:
    """Those of a folder's documents that belong to its tiles."""
    return {
        name: file
        for name, file in beside.items()
        if name in _KNOWN
        or (name == "doc.kml" and has_kml)
        or (name in _METADATA and {"minzoom", "maxzoom"} & metadata({name: file}).keys())
        or (name.endswith(_PAGES) and b"{z}/" in read(file))
    }


def metadata(documents: Mapping[str, Path]) -> dict[str, Any]:
    """In the form of MBTiles or TileJSON."""
    for name in _METADATA:
        with suppress(KeyError, DataError):
            if isinstance(found := text.load_json(read(documents[name]), name), dict):
                return found
    return {}


def parse_xml(content: bytes) -> Any:
    """Its declared encoding is often not its own. Raises ValueError."""
    body = re.sub(r"^\s*<\?xml[^>]*>", "", text.decode(content))
    try:
        return etree.fromstring(body, etree.XMLParser(resolve_entities=False))
    except etree.XMLSyntaxError as error:
        raise ValueError(str(error)) from None


def number(value: object) -> float:
    """Raises ValueError."""
    if not abs(result := float(str(value).replace(",", "."))) < 1e12:
        raise ValueError(value)
    return result


def bounds_of(edges: Iterable[object]) -> Bounds | None:
    with suppress(ValueError, TypeError):
        box = Bounds(*map(number, edges))
        return box if box.west <= box.east and box.south <= box.north else None
    return None


def system_of(name: object) -> str:
    """The CRS of a code or WKT; empty if unknown. Other definitions could name files."""
    given = str(name or "").strip()
    code = re.fullmatch(r"(?:[A-Za-z]+:)?(\d{4,6})", given)
    if (code and code[1] in _MERCATOR_CODES) or re.match(r'PROJCS\["WGS_1984_Web_Merc', given):
        return systems.WEB_MERCATOR
    names = [f"EPSG:{code[1]}", f"ESRI:{code[1]}"] if code else []
    if re.match(r"[A-Z_]{6,11}\[", given):
        names = [given]
    for each in names:
        with suppress(DataError):
            return systems.resolve_stated(each)
    return ""


def hints_in(documents: Mapping[str, Path]) -> Hints:
    """What is read later is the more reliable, and wins."""
    hints = Hints()
    _read_metadata(metadata(documents), hints)
    for name, file in documents.items():
        if name.endswith(_PAGES):
            page = text.decode(read(file))
            _read_leaflet(page, hints)
            with suppress(ValueError):
                _read_openlayers(page, hints)
    if _TMS in documents:
        try:
            _read_tile_map(parse_xml(read(documents[_TMS])), hints)
        except (ValueError, AttributeError):
            hints.warnings.append(_("%s is damaged, and was not used.") % documents[_TMS].name)
    return hints


def _read_metadata(stated: dict[str, Any], hints: Hints) -> None:
    if not stated:
        return
    profiles = {"mercator": systems.WEB_MERCATOR, "geodetic": systems.WGS84}
    hints.crs = system_of(stated.get("crs") or stated.get("srs"))
    hints.crs = hints.crs or profiles.get(str(stated.get("profile")), "")
    if "json" in stated or "vector_layers" in stated:
        hints.crs, hints.rows, hints.order = hints.crs or systems.WEB_MERCATOR, "xyz", "zxy"
    if stated.get("scheme") in ("xyz", "tms"):
        hints.rows, hints.order = stated["scheme"], "zxy"
    edges = stated.get("bounds", "")
    _note_bounds(bounds_of(edges.split(",") if isinstance(edges, str) else edges), hints)


def _read_leaflet(page: str, hints: Hints) -> None:
    if not (layer := _LOCAL_LAYER.search(page)):
        return
    template, settings = layer.groups()
    is_tms = "{-y}" in template or re.search(r"tms['\"]?\s*:\s*(true|1)", settings, re.IGNORECASE)
    hints.rows = "tms" if is_tms else "xyz"
    hints.order = "zyx" if "y}/{x}" in template else "zxy"
    if not re.search(r"\bcrs\b", page, re.IGNORECASE):
        hints.crs = systems.WEB_MERCATOR
    if corners := re.search(r"fitBounds\(\[\[([^]]{1,99})\],\s*\[([^]]{1,99})\]\]", page):
        with suppress(ValueError):
            points = [map(number, corner.split(",")) for corner in corners.groups()]
            (south, north), (west, east) = map(sorted, zip(*points, strict=True))
            _note_bounds(Bounds(west, south, east, north), hints)


def _read_openlayers(page: str, hints: Hints) -> None:
    """gdal2tiles describes the grid there, and with --xyz nowhere else."""

    def listed(name: str) -> list[float]:
        found = re.search(rf"\b{name}:\s*\[([^]]{{1,2000}})\]", page)
        return [number(each) for each in found[1].split(",")] if found else []

    extent, resolutions = bounds_of(listed("extent")), listed("resolutions")
    if "gdal2tiles" not in page.lower() or extent is None:
        return
    hints.order = "zxy"
    if not resolutions:
        hints.crs, hints.rows = systems.WEB_MERCATOR, "tms" if "{-y}" in page else "xyz"
        _note_bounds(extent, hints)
        return
    (x, y), (side, *_rest) = listed("origin"), listed("tileSize") or [256]
    code = re.search(r"(?:code|projection):\s*'(EPSG:\d+)'", page)
    hints.crs, is_upward = system_of(code and code[1]), y < extent.centre[1]
    hints.rows = "tms" if is_upward else "xyz"
    if x == -180 and any(math.isclose(resolutions[0] * side, span) for span in (180, 360)):
        _note_bounds(extent, hints)
    elif min(resolutions) * side > 0:
        spans = {level: each * side for level, each in enumerate(resolutions)}
        hints.scheme, hints.bounds = Scheme(hints.crs, x, y, spans, is_upward), extent


def _read_tile_map(root: Any, hints: Hints) -> None:
    profile = root.find("{*}TileSets").get("profile", "").lower()
    box = root.find("{*}BoundingBox")
    edges = () if box is None else map(box.get, ("minx", "miny", "maxx", "maxy"))
    bounds, crs = bounds_of(edges), system_of(root.findtext("{*}SRS"))
    hints.rows, hints.order = "tms", "zxy"
    if "mercator" in profile or "geodetic" in profile:
        # Its origin and resolutions are wrong as gdal2tiles writes them.
        hints.crs = systems.WEB_MERCATOR if "mercator" in profile else systems.WGS84
        if bounds and abs(bounds.north) > 90 and max(map(abs, bounds)) <= 180:
            # GDAL 1 wrote latitudes as x.
            bounds = Bounds(bounds.south, bounds.west, bounds.north, bounds.east)
        _note_bounds(bounds, hints)
        return
    origin, side = root.find("{*}Origin"), number(root.find("{*}TileFormat").get("width"))
    spans = {
        int(each.get("href", "").rstrip("/").rpartition("/")[2]): side
        * number(each.get("units-per-pixel"))
        for each in root.iterfind(".//{*}TileSet")
    }
    if min(spans.values()) <= 0:
        raise ValueError(spans)
    hints.scheme = Scheme(crs, number(origin.get("x")), number(origin.get("y")), spans, True)
    hints.bounds = bounds


def _note_bounds(bounds: Bounds | None, hints: Hints) -> None:
    if bounds and max(map(abs, bounds)) > 360:
        bounds = systems.transform_bounds(systems.WEB_MERCATOR, systems.WGS84, bounds, steps=2)
    if bounds and not hints.scheme:
        hints.bounds = bounds

"""The tiling scheme of an ArcGIS cache: conf.xml and conf.cdi, or a package's root.json."""

import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from django.utils.translation import gettext as _
from lxml import etree
from lxml.builder import E

from catalog import storage
from realscene_core import archives, text
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.errors import DataError, excerpt
from realscene_core.files import is_inside
from tiles.caches import bundles, documents
from tiles.caches.documents import bounds_of, number, parse_xml, system_of
from tiles.caches.finding import Cache, Layout
from tiles.caches.placing import no_crs
from tiles.caches.scheme import Scheme
from tiles.mbtiles.pyramid import Pyramid
from tiles.mbtiles.tileset import GRIDS

_NAMES = ("conf.xml", "conf.cdi", "root.json")
_CORNERS = ("XMin", "YMin", "XMax", "YMax")
_XSI = "http://www.w3.org/2001/XMLSchema-instance"
_ESRI = "http://www.esri.com/schemas/ArcGIS/10.3"
# ArcGIS's own figures for turning a resolution into a scale.
_INCHES_PER_METRE, _METRES_PER_DEGREE, _DPI = 39.37, 111194.87222222222, 96


class Conf(NamedTuple):
    scheme: Scheme
    bounds: Bounds | None
    storage: str = ""
    format: str = ""


def read_conf(cache: Cache, stated: Mapping[str, str]) -> Conf:
    name, found = cache.top.name, _contents(cache)
    described = next((each for each in ("conf.xml", "root.json") if each in found), "")
    if unread := sorted(stated.keys() & {"rows", "order", *["grid"] * bool(described)}):
        message = _("%(name)s is an ArcGIS cache, whose own scheme settles the option %(option)s.")
        raise DataError(message % {"name": name, "option": unread[0]})
    if "grid" in stated:
        conf = Conf(Scheme.of(GRIDS[stated["grid"]]), None)
    elif not described:
        message = _(
            "%s has no conf.xml, which says where its tiles lie. Put it beside _alllayers, or "
            "state the option grid if the cache is on a standard one."
        )
        raise DataError(message % name)
    else:
        try:
            conf = (_from_xml if described == "conf.xml" else _from_json)(found[described])
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            message = _(
                "%(file)s of %(name)s is damaged, or not a scheme of square tiles in bundles of "
                "128 (%(error)s). Copy it again."
            )
            names = {"file": described, "name": name, "error": excerpt(str(error))}
            raise DataError(message % names) from error
    crs = stated.get("crs") or conf.scheme.crs or no_crs(cache)
    bounds = conf.bounds or _envelope(found.get("conf.cdi", b""))
    return conf._replace(scheme=replace(conf.scheme, crs=crs), bounds=bounds)


def _contents(cache: Cache) -> dict[str, bytes]:
    if cache.layout != Layout.PACKAGE:
        return {
            name: documents.read(file) for name, file in cache.documents.items() if name in _NAMES
        }
    found = {}
    with archives.open_archive(cache.folder) as archive:
        for path, member in archives.members(archive).items():
            if (name := path.rpartition("/")[2].lower()) in _NAMES:
                try:
                    with archive.open(member) as opened:
                        found[name] = opened.read(documents.MAX_BYTES)
                except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError):
                    found[name] = b""
    return found


def sidecars(levels: Path) -> dict[str, Path]:
    """conf.xml and conf.cdi belong to a selected `_alllayers`, as a .prj does to its Shapefile."""
    top = levels.parent
    if storage.is_importable(levels) and not storage.is_importable(top):
        return {}
    with suppress(OSError):
        named = (file for file in top.iterdir() if file.name.lower() in ("conf.xml", "conf.cdi"))
        return {
            each.name.lower(): each for each in named if each.is_file() and is_inside(each, top)
        }
    return {}


def _from_xml(content: bytes) -> Conf:
    root = parse_xml(content)

    def value(path: str, element: Any = root) -> str:
        found = element.findtext(".//" + "/".join(f"{{*}}{step}" for step in path.split("/")))
        return str(found or "").strip()

    names = [value(f"SpatialReference/{name}") for name in ("WKT", "LatestWKID", "WKID")]
    resolutions = {
        int(value("LevelID", level)): value("Resolution", level)
        for level in root.iterfind(".//{*}LODInfo")
    }
    origin = value("TileOrigin/X"), value("TileOrigin/Y")
    scheme = _scheme(names, origin, (value("TileCols"), value("TileRows")), resolutions)
    storage_format = value("StorageFormat")
    if "Compact" in storage_format and value("PacketSize") not in ("", str(bundles.SIDE)):
        raise ValueError(f"PacketSize {value('PacketSize')}")
    return Conf(scheme, None, storage_format, value("CacheTileFormat"))


def _from_json(content: bytes) -> Conf:
    root = text.load_json(content, "root.json")
    info, stored = root["tileInfo"], root.get("storageInfo", {})
    system = info.get("spatialReference") or root.get("spatialReference") or {}
    scheme = _scheme(
        [system.get(name) for name in ("wkt", "latestWkid", "wkid")],
        (info["origin"]["x"], info["origin"]["y"]),
        (info["cols"], info["rows"]),
        {int(each["level"]): each["resolution"] for each in info["lods"]},
    )
    if stored.get("packetSize", bundles.SIDE) != bundles.SIDE:
        raise ValueError(f"packetSize {stored['packetSize']}")
    extent = root.get("fullExtent") or {}
    bounds = bounds_of(extent.get(name.lower()) for name in _CORNERS)
    tile_format = root.get("tileImageInfo", {}).get("format", "")
    return Conf(scheme, bounds, str(stored.get("storageFormat", "")), str(tile_format))


def _scheme(
    names: list[Any], origin: tuple[Any, Any], size: tuple[Any, Any], resolutions: dict[int, Any]
) -> Scheme:
    width, height = map(number, size)
    spans = {level: number(each) * width for level, each in resolutions.items()}
    if width != height:
        raise ValueError(f"{width:g} × {height:g}")
    if min(spans.values(), default=0) < 1e-9:
        raise ValueError("LODInfos")
    crs = next(filter(None, map(system_of, names)), "")
    return Scheme(crs, number(origin[0]), number(origin[1]), spans)


def _envelope(content: bytes) -> Bounds | None:
    with suppress(ValueError):
        root = parse_xml(content)
        return bounds_of(root.findtext(f".//{{*}}{name}") for name in _CORNERS)
    return None


def write_conf(
    folder: Path, pyramid: Pyramid, levels: list[int], box: Bounds, tile_format: str
) -> list[Path]:
    """Describe a compact cache V2 of some of the pyramid's levels, numbered anew from 0."""

    def element(tag: str, kind: str, *children: Any, **values: object) -> Any:
        made = etree.Element(tag, nsmap={"xsi": _XSI, "typens": _ESRI})
        made.set(f"{{{_XSI}}}type", f"typens:{kind}")
        made.extend([*children, *(E(name, str(value)) for name, value in values.items())])
        return made

    crs, size, grid = pyramid.crs, pyramid.tile_size, pyramid.grid_of(levels[0])
    is_geographic = systems.is_geographic(crs)
    metres = _METRES_PER_DEGREE if is_geographic else systems.metres_per_unit(crs)
    system = element(
        "SpatialReference",
        "GeographicCoordinateSystem" if is_geographic else "ProjectedCoordinateSystem",
        WKT=systems.definition(crs).to_wkt("WKT1_ESRI"),
        **({"WKID": crs[5:]} if crs.startswith("EPSG:") else {}),
    )
    scale = metres * _INCHES_PER_METRE * _DPI
    described = [
        element("LODInfo", "LODInfo", LevelID=level, Scale=each * scale, Resolution=each)
        for level, each in enumerate(map(pyramid.resolution, levels))
    ]
    point = element("TileOrigin", "PointN", X=grid.left, Y=grid.top)
    info = element(
        "TileCacheInfo", "TileCacheInfo", system, point, TileCols=size, TileRows=size, DPI=_DPI
    )
    info.append(element("LODInfos", "ArrayOfLODInfo", *described))
    image = element("TileImageInfo", "TileImageInfo", CacheTileFormat=tile_format)
    stored = element(
        "CacheStorageInfo",
        "CacheStorageInfo",
        StorageFormat="esriMapCacheStorageModeCompactV2",
        PacketSize=bundles.SIDE,
    )
    roots = {
        folder / "conf.xml": element("CacheInfo", "CacheInfo", info, image, stored),
        folder / "conf.cdi": element(
            "EnvelopeN", "EnvelopeN", **dict(zip(_CORNERS, box, strict=True))
        ),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for path, root in roots.items():
        etree.ElementTree(root).write(
            path, encoding="utf-8", xml_declaration=True, pretty_print=True
        )
    return list(roots)

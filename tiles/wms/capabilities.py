"""WMS capabilities, as the schema of 1.3.0 and the DTD of 1.1.1 have them."""

import re

from lxml import etree
from lxml.etree import _Element as Element

from catalog.calls import Call
from catalog.models import Layer
from realscene_core import crs, images
from realscene_core.crs import Bounds
from realscene_core.dictionaries import SERVICE_TYPES
from realscene_core.grids import WEB_MERCATOR_QUAD
from realscene_core.ogc import XLINK, XSI, child
from realscene_core.replies import xml_text
from tiles import feature_info, listing
from tiles.sources import Dimension, PictureSource
from tiles.wms.maps import MAX_LAYERS, MAX_SIDE
from tiles.wms.versions import SCHEMAS, V130, Version

WMS = "http://www.opengis.net/wms"
_WORLDWIDE = (crs.CGCS2000, crs.WGS84, "CRS:84", crs.WEB_MERCATOR)
_GAUSS_KRUGER = tuple(f"EPSG:{code}" for code in range(4491, 4555))


def build(call: Call, version: Version) -> Element:
    layers = listing.listed_layers(call, "WMS")
    if version is V130:
        namespaces = {None: WMS, "xlink": XLINK, "xsi": XSI}
        root = etree.Element(f"{{{WMS}}}WMS_Capabilities", nsmap=namespaces)  # type: ignore[arg-type]
        root.set(f"{{{XSI}}}schemaLocation", f"{WMS} {SCHEMAS}/1.3.0/capabilities_1_3_0.xsd")
    else:
        root = etree.Element("WMT_MS_Capabilities")
    root.set("version", version.number)
    title = (call.service and call.service.title) or SERVICE_TYPES.label("WMS")
    _service(child(root, "Service"), call, version, title, layers)
    capability = child(root, "Capability")
    _requests(child(capability, "Request"), version, listing.address_prefix(call, layers))
    _each(child(capability, "Exception"), "Format", version.exception_formats)
    top = child(capability, "Layer")
    child(top, "Title", title)
    _each(top, version.crs_key, (*_worldwide(version), *_GAUSS_KRUGER))
    extent = None
    for layer in layers:
        extent = layer.source.extent.union(extent or layer.source.extent)
    _boxes(top, version, extent or crs.WORLD, _worldwide(version))
    for layer in layers:
        _layer(child(top, "Layer", queryable="1", opaque="0"), call, version, layer)
    return root


def _worldwide(version: Version) -> tuple[str, ...]:
    return tuple(name for name in _WORLDWIDE if version is V130 or name != "CRS:84")


def _service(
    element: Element, call: Call, version: Version, title: str, layers: list[Layer]
) -> None:
    service = call.service
    child(element, "Name", "WMS" if version is V130 else "OGC:WMS")
    child(element, "Title", title)
    child(element, "Abstract", service.abstract if service else "")
    if service and service.keywords:
        keywords = (word.strip() for word in re.split("[,，]", service.keywords))
        _each(child(element, "KeywordList"), "Keyword", tuple(keywords))
    _resource(element, (service and service.provider_site) or call.site_url + "/")
    person = child(child(element, "ContactInformation"), "ContactPersonPrimary")
    child(person, "ContactPerson", call.contact)
    child(person, "ContactOrganization", call.provider)
    child(element, "Fees", "none")
    child(element, "AccessConstraints", listing.access_constraints(layers))
    if version is V130:
        child(element, "LayerLimit", MAX_LAYERS)
        child(element, "MaxWidth", MAX_SIDE)
        child(element, "MaxHeight", MAX_SIDE)


def _requests(element: Element, version: Version, address: str) -> None:
    for name, formats in (
        ("GetCapabilities", (version.capabilities_type,)),
        ("GetMap", tuple(images.MEDIA_TYPES[each] for each in images.PICTURE_FORMATS)),
        ("GetFeatureInfo", tuple(feature_info.FORMATS)),
    ):
        request = child(element, name)
        _each(request, "Format", formats)
        _resource(child(child(child(request, "DCPType"), "HTTP"), "Get"), address + "SERVICE=WMS&")


def _layer(element: Element, call: Call, version: Version, layer: Layer) -> None:
    source: PictureSource = layer.source
    child(element, "Name", layer.name)
    child(element, "Title", layer.label)
    child(element, "Abstract", layer.abstract)
    systems, own = _worldwide(version), layer.dataset.facts.outward_crs
    if own.startswith("EPSG:") and own not in systems:
        systems += (own,)
        if own not in _GAUSS_KRUGER:
            child(element, version.crs_key, own)
    _boxes(element, version, source.contents(source.variant(call.params))[0], systems)
    for dimension in source.dimensions(call.params):
        if dimension.name == "time":
            _time(element, version, dimension)
    for style in source.styles():
        described = child(element, "Style")
        child(described, "Name", style.name)
        child(described, "Title", style.title)
        if size := source.legend_size(style.name):
            legend = child(described, "LegendURL", width=str(size[0]), height=str(size[1]))
            child(legend, "Format", "image/png")
            query = {"request": "GetLegendGraphic", "layer": layer.name, "style": style.name}
            _resource(legend, call.addresses.url("", service="WMS", **query))


def _boxes(element: Element, version: Version, extent: Bounds, systems: tuple[str, ...]) -> None:
    if version is V130:
        box = child(element, "EX_GeographicBoundingBox")
        child(box, "westBoundLongitude", extent.west)
        child(box, "eastBoundLongitude", extent.east)
        child(box, "southBoundLatitude", extent.south)
        child(box, "northBoundLatitude", extent.north)
    else:
        child(element, "LatLonBoundingBox", **_corners(extent))
    for name in systems:
        if name == crs.WEB_MERCATOR:
            bounds = WEB_MERCATOR_QUAD.project(extent)
        else:
            bounds = crs.transform_bounds(crs.CGCS2000, crs.resolve(name), extent)
        if bounds:
            corners = _corners(version.ordered(bounds, name))
            child(element, "BoundingBox", **{version.crs_key: name}, **corners)


def _corners(bounds: Bounds) -> dict[str, str]:
    return dict(zip(("minx", "miny", "maxx", "maxy"), map(str, bounds), strict=True))


def _time(element: Element, version: Version, dimension: Dimension) -> None:
    values = ",".join(dimension.values)
    usage = {"default": dimension.default, "nearestValue": "0"}
    if version is V130:
        usage |= {"multipleValues": "1", "current": "1"}
        child(element, "Dimension", values, name="time", units="ISO8601", **usage)
    else:
        child(element, "Dimension", name="time", units="ISO8601")
        child(element, "Extent", values, name="time", **usage)


def _each(parent: Element, tag: str, texts: tuple[str, ...]) -> None:
    for text in texts:
        child(parent, tag, text)


def _resource(parent: Element, url: str) -> None:
    """The DTD allows the declaration of xlink on this element only."""
    tag = etree.QName(parent.nsmap.get(None), "OnlineResource")
    link = {f"{{{XLINK}}}type": "simple", f"{{{XLINK}}}href": xml_text(url)}
    etree.SubElement(parent, tag, link, nsmap={"xlink": XLINK})

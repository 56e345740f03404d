"""Write WMTS capabilities as OGC's schema has them."""

from lxml import etree
from lxml.etree import _Element as Element

from realscene_core.ogc import OWS, XLINK, XSI, child
from tiles.wmts.capabilities import Document

WMTS = "http://www.opengis.net/wmts/1.0"
_SCHEMA = "http://schemas.opengis.net/wmts/1.0/wmtsGetCapabilities_response.xsd"
_LIMITS = ("tileMatrix", "minTileRow", "maxTileRow", "minTileCol", "maxTileCol")
_MATRIX = (
    "scaleDenominator",
    "topLeftCorner",
    "tileWidth",
    "tileHeight",
    "matrixWidth",
    "matrixHeight",
)
_MAX_UNLISTED_LEVELS = 4


def build(document: Document) -> Element:
    namespaces = {None: WMTS, "ows": OWS, "xlink": XLINK, "xsi": XSI}
    root = etree.Element(f"{{{WMTS}}}Capabilities", nsmap=namespaces, version="1.0.0")  # type: ignore[arg-type]
    root.set(f"{{{XSI}}}schemaLocation", f"{WMTS} {_SCHEMA}")
    _identification(child(root, "ows:ServiceIdentification"), document)
    _provider(child(root, "ows:ServiceProvider"), document)
    operations = child(root, "ows:OperationsMetadata")
    for operation in document["operation"]:
        element = child(operations, "ows:Operation", name=operation["name"])
        get = child(child(child(element, "ows:DCP"), "ows:HTTP"), "ows:Get", href=operation["href"])
        constraint = child(get, "ows:Constraint", name="GetEncoding")
        child(child(constraint, "ows:AllowedValues"), "ows:Value", "KVP")
    contents = child(root, "Contents")
    for layer in document["layer"]:
        _layer(child(contents, "Layer"), layer)
    for matrix_set in document["tileMatrixSet"]:
        _matrix_set(child(contents, "TileMatrixSet"), matrix_set)
    child(root, "ServiceMetadataURL", href=document["serviceMetadataURL"])
    return root


def _identification(element: Element, document: Document) -> None:
    child(element, "ows:Title", document["title"])
    child(element, "ows:Abstract", document["abstract"])
    if document["keywords"]:
        keywords = child(element, "ows:Keywords")
        for keyword in document["keywords"].replace("，", ",").split(","):
            child(keywords, "ows:Keyword", keyword.strip())
    child(element, "ows:ServiceType", "OGC WMTS")
    child(element, "ows:ServiceTypeVersion", document["serviceTypeVersion"])
    child(element, "ows:Fees", document["fees"])
    child(element, "ows:AccessConstraints", document["accessConstraints"])


def _provider(element: Element, document: Document) -> None:
    child(element, "ows:ProviderName", document["providerName"])
    if document["providerSite"]:
        child(element, "ows:ProviderSite", href=document["providerSite"])
    contact = child(child(element, "ows:ServiceContact"), "ows:ContactInfo")
    child(contact, "ows:ContactInstructions", document["serviceContact"]["contactInfo"])


def _layer(element: Element, layer: Document) -> None:
    child(element, "ows:Title", layer["title"])
    child(element, "ows:Abstract", layer["abstract"])
    box = child(element, "ows:WGS84BoundingBox")
    child(box, "ows:LowerCorner", _numbers(layer["wgs84BoundingBox"][:2]))
    child(box, "ows:UpperCorner", _numbers(layer["wgs84BoundingBox"][2:]))
    child(element, "ows:Identifier", layer["identifier"])
    for each in layer.get("boundingBox", ()):
        box = child(element, "ows:BoundingBox", crs=each["crs"])
        child(box, "ows:LowerCorner", _numbers(each["lowerCorner"]))
        child(box, "ows:UpperCorner", _numbers(each["upperCorner"]))
    for style in layer["style"]:
        _named(child(element, "Style", isDefault=str(style["isDefault"]).lower()), style)
    for media_type in layer["format"]:
        child(element, "Format", media_type)
    for media_type in layer["infoFormat"]:
        child(element, "InfoFormat", media_type)
    for dimension in layer["dimension"]:
        described = _named(child(element, "Dimension"), dimension)
        child(described, "Default", dimension["default"])
        for value in dimension["value"]:
            child(described, "Value", value)
    for link in layer["tileMatrixSetLink"]:
        _link(child(element, "TileMatrixSetLink"), link)
    for resource in layer["resourceURL"]:
        child(element, "ResourceURL", **resource)


def _link(element: Element, link: Document) -> None:
    """The schema refuses an index of 0, so levels with one go unlisted; if many do, all do."""
    child(element, "TileMatrixSet", link["tileMatrixSet"])
    levels = link["tileMatrixSetLimits"]
    valid = [limits for limits in levels if limits["minTileRow"] and limits["minTileCol"]]
    if valid and len(levels) - len(valid) <= _MAX_UNLISTED_LEVELS:
        parent = child(element, "TileMatrixSetLimits")
        for limits in valid:
            _members(child(parent, "TileMatrixLimits"), limits, _LIMITS)


def _matrix_set(element: Element, matrix_set: Document) -> None:
    child(_named(element, matrix_set), "ows:SupportedCRS", matrix_set["supportedCRS"])
    for matrix in matrix_set["tileMatrix"]:
        described = child(element, "TileMatrix")
        child(described, "ows:Identifier", matrix["identifier"])
        _members(described, {**matrix, "topLeftCorner": _numbers(matrix["topLeftCorner"])}, _MATRIX)


def _named(element: Element, item: Document) -> Element:
    child(element, "ows:Title", item["title"])
    child(element, "ows:Identifier", item["identifier"])
    return element


def _members(element: Element, item: Document, keys: tuple[str, ...]) -> None:
    for key in keys:
        child(element, key[0].upper() + key[1:], item[key])


def _numbers(values: list[float]) -> str:
    return " ".join(map(str, values))

"""What differs between WMS 1.3.0 and 1.1.1."""

from contextlib import suppress
from typing import NamedTuple

from lxml import etree

from realscene_core import crs
from realscene_core.crs import Bounds
from realscene_core.errors import InvalidParameter
from realscene_core.params import Params
from realscene_core.replies import Reply

SCHEMAS = "http://schemas.opengis.net/wms"


class Version(NamedTuple):
    number: str
    crs_key: str
    capabilities_type: str
    exception_type: str
    exception_formats: tuple[str, ...]

    def ordered(self, bounds: Bounds, name: str) -> Bounds:
        """Between east first and this version's order for the CRS of that name, either way."""
        is_crs84 = name.upper().replace(":", "").endswith("CRS84")
        if self is V111 or is_crs84 or not crs.is_north_first(crs.resolve(name)):
            return bounds
        return Bounds(bounds.south, bounds.west, bounds.north, bounds.east)


V130 = Version("1.3.0", "CRS", "text/xml", "text/xml", ("XML", "INIMAGE", "BLANK"))
V111 = Version(
    "1.1.1",
    "SRS",
    "application/vnd.ogc.wms_xml",
    "application/vnd.ogc.se_xml",
    tuple(f"application/vnd.ogc.se_{name}" for name in ("xml", "inimage", "blank")),
)


def requested_version(params: Params) -> Version:
    """The newest that is not newer than the one asked for. Without one, SRS means 1.1.1."""
    with suppress(InvalidParameter, ValueError):
        parts = params.text(params.spelling("version", "wmtver")).split(".")
        return V111 if tuple(map(int, parts)) < (1, 3) else V130
    return V111 if "srs" in params and "crs" not in params else V130


def document_reply(root: etree._Element, media_type: str, dtd: str, status: int = 200) -> Reply:
    """A document of 1.1.1, which has no namespace, names its DTD."""
    doctype = "" if "}" in root.tag else f'<!DOCTYPE {root.tag} SYSTEM "{SCHEMAS}/1.1.1/{dtd}">\n'
    head = f'<?xml version="1.0" encoding="UTF-8"?>\n{doctype}'
    body = (head + etree.tostring(root, encoding="unicode", pretty_print=True)).encode()
    return Reply(body, f"{media_type}; charset=UTF-8", status)

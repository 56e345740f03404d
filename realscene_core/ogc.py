"""OGC names and exception reports."""

from lxml import etree

from realscene_core.errors import RealsceneError
from realscene_core.replies import Reply, xml_reply, xml_text
from realscene_core.request import Request

OWS = "http://www.opengis.net/ows/1.1"
XLINK = "http://www.w3.org/1999/xlink"
XSI = "http://www.w3.org/2001/XMLSchema-instance"


def child(parent: etree._Element, tag: str, text: object = None, **attrib: str) -> etree._Element:
    """Append an element. A bare tag takes the default namespace; `ows:Title` takes its prefix's."""
    prefix, _colon, name = tag.rpartition(":")
    namespace = OWS if prefix == "ows" else parent.nsmap.get(prefix or None)
    element = etree.SubElement(parent, f"{{{namespace}}}{name}" if namespace else name)
    for key, value in attrib.items():
        element.set(f"{{{XLINK}}}href" if key == "href" else key, xml_text(value))
    if text is not None:
        element.text = xml_text(text)
    return element


def ows_exception(request: Request, error: RealsceneError) -> Reply:
    report = etree.Element(f"{{{OWS}}}ExceptionReport", nsmap={"ows": OWS}, version="1.0.0")
    locator = {"locator": error.locator} if error.locator else {}
    exception = child(report, "ows:Exception", exceptionCode=error.ogc_code, **locator)
    child(exception, "ows:ExceptionText", error.message)
    return xml_reply(report, error.status)

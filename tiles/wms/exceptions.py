"""Errors as WMS clients ask for them: an exception report, or a picture."""

import textwrap
from contextlib import suppress

from lxml import etree
from PIL import Image, ImageDraw

from realscene_core.errors import NotFound, RealsceneError
from realscene_core.ogc import XSI, child
from realscene_core.replies import Reply
from realscene_core.request import Request
from tiles.wms import maps
from tiles.wms.versions import SCHEMAS, V130, document_reply, requested_version

_OGC = "http://www.opengis.net/ogc"
_CODES = {
    **dict.fromkeys(("style", "styles"), "StyleNotDefined"),
    **dict.fromkeys(("format", "info_format"), "InvalidFormat"),
    **dict.fromkeys(("time", "t0", "t1"), "InvalidDimensionValue"),
    **dict.fromkeys(("i", "j", "x", "y"), "InvalidPoint"),
}
_CHARACTER_PIXELS = 7


def wms_exception(request: Request, error: RealsceneError) -> Reply:
    version = requested_version(request.params)
    if version is V130:
        namespaces = {None: _OGC, "xsi": XSI}
        report = etree.Element(f"{{{_OGC}}}ServiceExceptionReport", nsmap=namespaces)  # type: ignore[arg-type]
        report.set(f"{{{XSI}}}schemaLocation", f"{_OGC} {SCHEMAS}/1.3.0/exceptions_1_3_0.xsd")
    else:
        report = etree.Element("ServiceExceptionReport")
    report.set("version", version.number)
    locator = {"locator": error.locator} if error.locator and version is V130 else {}
    code = _code(error).replace("CRS", version.crs_key)
    child(report, "ServiceException", error.message, code=code, **locator)
    return document_reply(report, version.exception_type, "exception_1_1_1.dtd", error.status)


def _code(error: RealsceneError) -> str:
    if isinstance(error, NotFound) and error.locator:
        return "LayerNotDefined"
    is_general = error.ogc_code in ("InvalidParameterValue", "PointIJOutOfRange")
    return _CODES.get(error.locator, error.ogc_code) if is_general else error.ogc_code


def map_exception(request: Request, error: RealsceneError) -> Reply:
    """Only a mistake in the request becomes a picture; a refusal keeps its status."""
    with suppress(RealsceneError):
        wanted = request.params.text("exceptions").lower()
        if wanted.endswith(("inimage", "blank")) and error.status in (400, 404):
            output = maps.requested_output(request.params)
            # This runs outside any lane.
            if not output.is_large:
                canvas = output.canvas()
                if wanted.endswith("inimage"):
                    _write(canvas, error)
                return output.reply(canvas)
    return wms_exception(request, error)


def _write(canvas: Image.Image, error: RealsceneError) -> None:
    """Pillow's own font has no Chinese."""
    message = error.message if error.message.isascii() else error.locator
    lines = textwrap.wrap(f"{_code(error)}: {message}", max(canvas.width // _CHARACTER_PIXELS, 8))
    pen = ImageDraw.Draw(canvas)
    pen.multiline_text((4, 4), "\n".join(lines), "black", stroke_width=1, stroke_fill="white")

"""Replies: the standard's JSON envelope, bare documents and their XML form."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

import orjson
from django.utils.functional import Promise
from django.utils.translation import gettext as _
from lxml import etree

from realscene_core.errors import NotAcceptable, RealsceneError, excerpt
from realscene_core.negotiation import takes_gzip
from realscene_core.request import Request
from realscene_core.text import GZIP_MAGIC, gunzip

JSON = "application/json"
XML = "application/xml"
BINARY = "application/octet-stream"
SUCCESS = "执行成功"

_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_XML_NAME = re.compile(r"[A-Za-z_\u4e00-\u9fa5][A-Za-z0-9_.\u4e00-\u9fa5-]*")


@dataclass(slots=True)
class Reply:
    """What a handler returns.

    The dispatcher adds CORS, Cache-Control and, for bytes, Content-Length and a missing ETag. It
    also answers HEAD and If-None-Match. A streamed body states its own Content-Length.
    """

    body: bytes | Iterable[bytes]
    content_type: str
    status: int = 200
    etag: str = ""
    headers: list[tuple[str, str]] = field(default_factory=list)
    # Stored or rendered data, which changes only with the catalog. Clients may keep it for the
    # site's TILE_MAX_AGE, and the same request may get this reply again without its handler.
    is_data: bool = False


def dump_json(document: Any) -> bytes:
    options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS
    return orjson.dumps(document, default=_plain, option=options)


def _plain(value: object) -> str:
    if isinstance(value, Promise):
        return str(value)
    raise TypeError(type(value))


def json_reply(document: Any, status: int = 200) -> Reply:
    return Reply(dump_json(document), JSON, status)


def envelope(data: Any, message: str = SUCCESS, **beside: Any) -> Reply:
    """The standard's reply; `beside` holds members that stand next to `data`."""
    return json_reply({"code": 200, "data": data, **beside, "message": message, "success": True})


def error_envelope(error: RealsceneError, data: Any = None) -> Reply:
    document = {"code": error.status, "data": data, "message": error.message, "success": False}
    return json_reply(document, error.status)


def output_format(request: Request, default: str = "json") -> str:
    """ "json" or "xml", from the outputFormat parameter."""
    wanted = request.params.text("outputFormat", default)
    name = wanted.lower().rpartition("/")[2]
    if name not in ("json", "xml"):
        message = _("outputFormat %s cannot be made; use json or xml.") % excerpt(wanted)
        raise NotAcceptable(message, locator="outputFormat")
    return name


def document_reply(request: Request, document: Any, root: str = "Capabilities") -> Reply:
    """A bare document as JSON, or the same content as XML for `outputFormat=xml`."""
    if output_format(request) == "json":
        return json_reply(document)
    element = etree.Element(root)
    _fill(element, document)
    return xml_reply(element)


def xml_reply(root: etree._Element, status: int = 200, content_type: str = XML) -> Reply:
    body = etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)
    return Reply(body, content_type, status)


def xml_text(value: object) -> str:
    """Text without the control characters that XML cannot hold."""
    return _NOT_XML.sub("\ufffd", str(value))


def _fill(element: etree._Element, value: Any) -> None:
    if isinstance(value, dict):
        for key, member in value.items():
            if _XML_NAME.fullmatch(str(key)):
                _fill(etree.SubElement(element, str(key)), member)
            else:
                _fill(etree.SubElement(element, "entry", key=xml_text(key)), member)
    elif isinstance(value, list | tuple):
        for member in value:
            _fill(etree.SubElement(element, "item"), member)
    elif value is not None:
        element.text = str(value).lower() if isinstance(value, bool) else xml_text(value)


def accepts_gzip(request: Request) -> bool:
    return takes_gzip(request.environ.get("HTTP_ACCEPT_ENCODING", ""))


def declare_gzip(request: Request, reply: Reply) -> Reply:
    """Label a body that is gzip as such, or inflate it for a client that did not offer gzip."""
    if isinstance(reply.body, bytes) and reply.body.startswith(GZIP_MAGIC):
        reply.headers.append(("Vary", "Accept-Encoding"))
        if accepts_gzip(request):
            reply.headers.append(("Content-Encoding", "gzip"))
        else:
            reply.body = gunzip(reply.body)
            reply.etag = reply.etag and reply.etag[:-1] + '-plain"'
    return reply


def attachment(filename: str) -> tuple[str, str]:
    """A Content-Disposition header that keeps a Chinese name (RFC 6266)."""
    plain = re.sub(r"[^A-Za-z0-9._-]", "_", filename)
    value = f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(filename, safe='')}"
    return ("Content-Disposition", value)

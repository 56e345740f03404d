"""A service request read straight from WSGI, without Django's middleware."""

import io
import re
from collections.abc import Iterable
from typing import Any

import orjson
from django.conf import settings
from django.core.exceptions import SuspiciousOperation
from django.core.files.uploadhandler import MemoryFileUploadHandler
from django.http.multipartparser import MultiPartParser, MultiPartParserError
from django.http.request import split_domain_port, validate_host
from django.utils.translation import gettext as _

from realscene_core.errors import BadRequest, TooLarge, excerpt
from realscene_core.params import Params, check_json_size, from_wire, parse_query
from realscene_core.text import GZIP_MAGIC, load_json

Environ = dict[str, Any]
MAX_FIELDS = 10_000
_JSON_START = re.compile(rb"(\xef\xbb\xbf)?\s*[{\[]")


class Request:
    def __init__(self, environ: Environ) -> None:
        self.environ = environ
        self.method: str = environ["REQUEST_METHOD"]
        self.headers_read: set[str] = set()
        self.params = Params()
        self.params.values = parse_query(environ.get("QUERY_STRING", ""))

    def header(self, name: str) -> str:
        key = "HTTP_" + name.upper().replace("-", "_")
        self.headers_read.add(key)
        value: str = self.environ.get(key, "")
        return value

    def read_headers(self, names: Iterable[str]) -> None:
        """Take these parameters from headers, unless they came in another way."""
        for name in names:
            if name not in self.params and (value := self.header(name)):
                self.params.update({name: from_wire(value.encode("latin-1", "replace"))})

    @property
    def address(self) -> str:
        return client_address(self.environ)

    @property
    def site_url(self) -> str:
        return site_url(self.environ)

    def read_body(self) -> None:
        self.merge_body(self.receive_body())

    def receive_body(self) -> bytes:
        return read_bounded(self.environ["wsgi.input"], self.environ)

    def merge_body(self, body: bytes) -> None:
        """Merge a JSON or form body over the query's parameters."""
        content_type = self.environ.get("CONTENT_TYPE", "").lower()
        if not body.strip():
            return
        if content_type.startswith("multipart/form-data"):
            self.params.update(self._multipart(body))
        # `curl -d '{…}'` labels JSON as a form.
        elif "json" in content_type or _JSON_START.match(body):
            self.params.update(json_body(body))
        elif body.count(b"&") > MAX_FIELDS:
            raise BadRequest(_("The form has more than %d fields.") % MAX_FIELDS)
        else:
            self.params.update(parse_query(body.decode("latin-1")))

    def _multipart(self, body: bytes) -> dict[str, Any]:
        meta = {"CONTENT_TYPE": self.environ["CONTENT_TYPE"], "CONTENT_LENGTH": len(body)}
        try:
            parser = MultiPartParser(meta, io.BytesIO(body), [MemoryFileUploadHandler()])
            return parser.parse()[0].dict()
        except (MultiPartParserError, SuspiciousOperation) as error:
            raise BadRequest(_("The form in the request body cannot be read.")) from error


def read_bounded(stream: Any, environ: Environ) -> bytes:
    limit: int = settings.MAX_BODY_BYTES
    declared = environ.get("CONTENT_LENGTH") or ""
    if declared.isdecimal():
        wanted = int(declared)
    else:
        wanted = limit if environ.get("wsgi.input_terminated") else 0
    body: bytes = stream.read(wanted) if 0 < wanted <= limit else b""
    if wanted > limit or (len(body) == limit and stream.read(1)):
        raise body_too_large(limit)
    return body


def body_too_large(limit: int) -> TooLarge:
    return TooLarge(_("The request body is larger than %d MB.") % (limit >> 20))


def json_body(body: bytes) -> dict[str, Any]:
    if body.startswith(GZIP_MAGIC):
        raise BadRequest(_("The request body must not be compressed."))
    check_json_size(body)
    document = load_json(body, _("The request body"))
    if not isinstance(document, dict):
        raise BadRequest(_("The request body must be a JSON object."))
    try:
        orjson.dumps(document)
    except TypeError as error:
        # Half a surrogate pair, a number past 64 bits or deep nesting would fail further on.
        raise BadRequest(_("The request body cannot be used: %s") % error) from None
    return document


def client_address(environ: Environ) -> str:
    """The caller's address. Only the proxy's own entry in X-Forwarded-For is believed."""
    forwarded: str = environ.get("HTTP_X_FORWARDED_FOR", "")
    if forwarded and settings.TRUST_PROXY:
        return forwarded.rpartition(",")[2].strip()
    return str(environ.get("REMOTE_ADDR", ""))


def site_url(environ: Environ) -> str:
    """The address of the site as the caller reaches it, without a final slash."""
    if settings.PUBLIC_URL:
        return str(settings.PUBLIC_URL)
    scheme = environ.get("wsgi.url_scheme", "http")
    host = environ.get("HTTP_HOST") or f"{environ['SERVER_NAME']}:{environ['SERVER_PORT']}"
    if settings.TRUST_PROXY:
        host = environ.get("HTTP_X_FORWARDED_HOST") or host
        scheme = "https" if environ.get("HTTP_X_FORWARDED_PROTO") == "https" else scheme
    domain, _port = split_domain_port(host)
    if not domain or not validate_host(domain, settings.ALLOWED_HOSTS):
        raise BadRequest(_("This site does not answer to the host name %s.") % excerpt(host))
    return f"{scheme}://{host}"

"""Follow every URL that replies hold, as one caller, and note what does not answer."""

import json
import re
from urllib.parse import parse_qsl, unquote, urlencode, urljoin, urlsplit

import requests
from lxml import etree

from tests.site.contract.recipes import filled

_CHINESE = re.compile(r"[\u4e00-\u9fff]")


class Crawler:
    """`in_url` is a token that the caller puts into the addresses that it starts from."""

    def __init__(self, site, layers, language, in_url="", in_header=""):
        self.site, self.layers, self.language, self.in_url = site, layers, language, in_url
        self.session = requests.Session()
        self.session.headers["Accept-Language"] = language
        if in_header:
            self.session.headers["Authorization"] = f"Bearer {in_header}"
        self.seen, self.answered, self.faults = set(), set(), []

    def start(self, url, statuses=(200,), **query):
        query |= {"token": self.in_url} if self.in_url else {}
        return self.visit(_with(url, query), statuses)

    def visit(self, url, statuses=(200,), source="the start"):
        if "{" in url:
            url = filled(url, self._layer_in(url))
        if url in self.seen:
            return None
        self.seen.add(url)
        reply = self.session.get(url, timeout=120)
        if reply.status_code not in statuses:
            self.faults.append(f"{reply.status_code} {url} (from {source}): {reply.text[:300]}")
        elif reply.ok:
            self.answered.add(unquote(urlsplit(url).path))
            for link, wanted in self._links(reply):
                self.visit(link, wanted, url)
        elif not self._is_in_language(reply):
            self.faults.append(f"not in {self.language}: {url}: {reply.text[:300]}")
        return reply

    def _is_in_language(self, reply):
        text = reply.content.decode()
        if self.language != "en":
            return _CHINESE.search(text)
        # Names in the data stay as they are, but no sentence may.
        return not re.search("[。：，]", text)

    def _layer_in(self, url):
        parts = urlsplit(url)
        named = re.search("/(?:layers|wmts)/([^/]+)/", parts.path)
        name = unquote(named[1]) if named else dict(parse_qsl(parts.query))["layer"]
        return next(layer for layer in self.layers if layer["name"] == name)

    def _links(self, reply):
        media_type = reply.headers["Content-Type"]
        if "json" in media_type:
            # As clients read JSON: UTF-8, whatever the file was.
            texts = _texts_in(json.loads(reply.content.decode()))
        elif "xml" in media_type:
            elements = list(etree.fromstring(reply.content).iter("*"))
            texts = [(name, value) for each in elements for name, value in each.attrib.items()]
            texts += [(each.tag, each.text) for each in elements if each.text]
        else:
            return
        own = dict(parse_qsl(urlsplit(reply.url).query))
        # A stored file names others in its format's own way: by tileData, or from M3D's top.
        has_links = own.get("request") != "GetTile" and b"tileDataInfoList" not in reply.content
        for key, text in texts:
            if text.startswith(self.site.url):
                if text.endswith(("?", "&")):
                    service = own.get("service", "WMTS")
                    text += f"service={service}&request=GetCapabilities"
                # It needs the operation's other parameters.
                yield text, (200, 400, 401, 403) if key == "operationUrl" else (200,)
            elif key in ("uri", "url", "tiles") and has_links:
                # Cesium passes a document's query on.
                passed_on = {"token": own["token"]} if "token" in own else {}
                yield _with(urljoin(reply.url, text), passed_on), (200,)
            elif key == "href" and "layers/0" in text and b"serviceName" in reply.content:
                address, _mark, query = reply.url.partition("?")
                yield f"{urljoin(address + '/', text)}?{query}", (200,)
                if "request" in own:
                    yield urljoin(reply.url, text), (200,)


def _with(url, query):
    return url + "?&"["?" in url] + urlencode(query) if query else url


def _texts_in(node, key=""):
    if isinstance(node, str):
        yield key, node
    elif isinstance(node, dict | list):
        members = node.items() if isinstance(node, dict) else ((key, each) for each in node)
        for name, member in members:
            yield from _texts_in(member, name)

"""Build the URLs that documents and pages give out."""

from dataclasses import dataclass
from typing import TYPE_CHECKING
from urllib.parse import quote, urlencode

if TYPE_CHECKING:
    from catalog.models import Layer

SERVICES_PATH = "/realscene/services/"


@dataclass(frozen=True)
class Addresses:
    """URLs under one service identifier, which repeat `token` where there is one."""

    site: str
    identifier: str
    token: str = ""

    @classmethod
    def of(cls, layer: "Layer", site: str, token: str = "") -> "Addresses":
        return cls(site, layer.service.identifier, token)

    def url(self, path: str = "", /, **query: object) -> str:
        """`path` is raw text; braces stay, for the templates that clients fill in."""
        if self.token:
            query["token"] = self.token
        url = f"{self.site}{SERVICES_PATH}{quote(self.identifier)}"
        if path:
            url += "/" + quote(path, safe="/{}")
        return f"{url}?{urlencode(query, quote_via=quote, safe='{}/:,')}" if query else url

    def layer_url(self, layer: "Layer", path: str, /, **query: object) -> str:
        return self.url(f"layers/{layer.name}/{path}", **query)

    def prefix(self, **query: object) -> str:
        """The KVP address, ready for more parameters."""
        url = self.url("", **query)
        return url + ("&" if "?" in url else "?")

    def capabilities(self, layer: "Layer", **query: object) -> str:
        return self.url(
            "", service=layer.service_type, request="GetCapabilities", layer=layer.name, **query
        )

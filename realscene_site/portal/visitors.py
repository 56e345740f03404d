"""Who is looking at the portal, and so which layers they see."""

from dataclasses import dataclass

from django.http import HttpRequest

from catalog import access, snapshot
from catalog.access import Caller
from catalog.addresses import Addresses
from catalog.models import Layer
from catalog.snapshot import Snapshot
from realscene_core.dictionaries import SERVICE_TYPES
from realscene_core.once import cached_property
from realscene_core.request import site_url

TOKEN_COOKIE = "realscene_token"


@dataclass(frozen=True)
class Visitor:
    snapshot: Snapshot
    site: str
    caller: Caller
    token: str
    """What the page's scripts send to the services, which read no cookies."""
    pasted: bool = False
    """The token is the visitor's own, which they pasted."""
    token_lapsed: bool = False

    @classmethod
    def of(cls, request: HttpRequest, by_session: bool = False) -> "Visitor":
        """A pasted token goes before a session, so that staff can see what a token shows."""
        current, site = snapshot.current(), site_url(request.META)
        secret = "" if by_session else request.COOKIES.get(TOKEN_COOKIE, "")
        if secret and (caller := current.caller(secret)):
            return cls(current, site, caller, secret, pasted=True)
        caller, token = access.caller_for_user(request.user), access.preview_token(request.user)
        return cls(current, site, caller, token, token_lapsed=bool(secret))

    @cached_property
    def layers(self) -> list[Layer]:
        return [layer for layer in self.snapshot.layers.values() if self.caller.may_see(layer)]

    def layers_named(self, name: str) -> list[Layer]:
        """One for each service type that the name is published as, in B.2's order."""
        found = (self.snapshot.layers.get((code, name)) for code in SERVICE_TYPES.codes)
        return [layer for layer in found if layer and self.caller.may_see(layer)]

    def addresses(self, layer: Layer) -> Addresses:
        """For the page's own requests. Public tiles are asked for as anyone would."""
        return Addresses.of(layer, self.site, "" if layer.public else self.token)

    def addresses_to_copy(self, layer: Layer) -> Addresses:
        """A session's token lasts only hours, so it must not end up in someone's code."""
        token = self.token if self.pasted else "YOUR_TOKEN"
        return Addresses.of(layer, self.site, "" if layer.public else token)

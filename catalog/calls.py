"""A service request with its caller: the one way by which handlers reach layers."""

from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.utils.translation import gettext as _

from catalog import registry, snapshot
from catalog.access import ANONYMOUS, Caller
from catalog.addresses import Addresses
from catalog.models import Layer, Service
from realscene_core.dictionaries import RESERVED_SERVICES
from realscene_core.errors import (
    BadRequest,
    Forbidden,
    NotFound,
    RealsceneError,
    Unauthorized,
    excerpt,
)
from realscene_core.request import Request

HANDLED = "realscene.handled"
"""The key under which the environ gets the service type and the user's name, for the log."""
_RESERVED = {code.lower(): code for code in RESERVED_SERVICES.codes}
_LISTED_CHOICES = 20


class Call(Request):
    identifier: str = ""
    snapshot: "snapshot.Snapshot"
    service: Service | None = None
    """None under a reserved identifier."""
    caller: Caller = ANONYMOUS
    token: str = ""
    url_token: str = ""
    """The token if it came in the URL, and so is repeated in the URLs that we write."""

    def name_service(self, identifier: str) -> None:
        self.identifier = _RESERVED.get(identifier.lower(), identifier)

    def find_service(self) -> None:
        self.snapshot = snapshot.current()
        self.service = self.snapshot.services.get(self.identifier)
        if self.service is None and self.identifier.lower() not in _RESERVED:
            raise NotFound(_("There is no service %s.") % excerpt(self.identifier))

    def identify(self) -> None:
        """Find the service and the caller. An invalid token counts as none until one is needed."""
        self.find_service()
        token = self.params.text("token") or self.environ.get("HTTP_TOKEN", "")
        if not token:
            scheme, _space, credentials = self.environ.get("HTTP_AUTHORIZATION", "").partition(" ")
            token = credentials.strip() if scheme.lower() == "bearer" else ""
        if token:
            self.token = token
            self.caller = self.snapshot.caller(token) or ANONYMOUS

    def refuse_bad_token(self) -> None:
        """For operations where acting as an anonymous caller instead would mislead."""
        if self.token and self.caller is ANONYMOUS:
            raise self.denial()

    def denial(self) -> RealsceneError:
        if self.caller is not ANONYMOUS:
            return Forbidden(_("The token gives no right to this data."), locator="token")
        if self.token:
            return Unauthorized(_("The token is unknown, expired or revoked."), locator="token")
        return Unauthorized(_("This data needs a token."), locator="token")

    def find_layer(self, service_type: str, name: str) -> Layer | None:
        """A layer of this service if there is one, raising 401 or 403 if it may not be seen."""
        layer = self.snapshot.layers.get((service_type, name))
        if layer is None or (self.service and layer.service_id != self.service.id):
            return None
        if not self.caller.may_see(layer):
            raise self.denial()
        return layer

    def layer(self, service_type: str, name: str = "", parameter: str = "layer") -> Layer:
        """The layer called `name`, or else named by the `layer` parameter."""
        name = name or self.params.required(parameter)
        layer = self.find_layer(service_type, name)
        if layer is None:
            message = _("There is no %(type)s layer %(name)s in this service.")
            raise NotFound(
                message % {"type": service_type, "name": excerpt(name)},
                locator=parameter,
                ogc_code="InvalidParameterValue",
            )
        return layer

    def offered(self, service_type: str = "") -> list[Layer]:
        """This service's layers, hidden ones too. Handlers want `layers`."""
        return [
            layer
            for layer in self.snapshot.layers.values()
            if service_type in ("", layer.service_type)
            and (self.service is None or layer.service_id == self.service.id)
        ]

    def layers(self, service_type: str = "") -> list[Layer]:
        """The layers of this service that the caller may see, of one type or all."""
        return [layer for layer in self.offered(service_type) if self.caller.may_see(layer)]

    def required_layers(
        self, service_type: str, fits: Callable[[Layer], bool] = lambda layer: True
    ) -> list[Layer]:
        """`layers` that fit, but 401 or 403 where all that fit are hidden."""
        offered = [layer for layer in self.offered(service_type) if fits(layer)]
        visible = [layer for layer in offered if self.caller.may_see(layer)]
        if offered and not visible:
            raise self.denial()
        return visible

    def implied_layer(
        self, service_type: str, fits: Callable[[Layer], bool] = lambda layer: True
    ) -> Layer:
        """The `layer` parameter's, or without it the only one that fits."""
        if name := self.params.text("layer"):
            return self.layer(service_type, name)
        layers = self.required_layers(service_type, fits)
        if len(layers) == 1:
            return layers[0]
        if not layers:
            message = _("Parameter layer is required: this service has no %s layer that fits.")
            raise BadRequest(
                message % service_type, locator="layer", ogc_code="MissingParameterValue"
            )
        names = ", ".join(layer.name for layer in layers[:_LISTED_CHOICES])
        message = _("Parameter layer is required to choose among: %s.") % names
        raise BadRequest(message, locator="layer", ogc_code="MissingParameterValue")

    @property
    def addresses(self) -> Addresses:
        return Addresses(self.site_url, self.identifier, self.url_token)

    @property
    def provider(self) -> str:
        return str((self.service and self.service.provider) or settings.PROVIDER)

    @property
    def contact(self) -> str:
        return str((self.service and self.service.contact) or settings.CONTACT)

    def describe(self, service: str, description: str) -> dict[str, Any]:
        """The `data` of tables 7, 13 and 27, from the operations registered for a service."""
        typed = service not in RESERVED_SERVICES.codes
        query = {"service": service} if typed else {}
        identification = {
            "serviceIdentifier": self.identifier,
            **({"serviceType": service, "serviceVersion": "1.0.0"} if typed else {}),
            "serviceDesc": description,
            "providerUnit": self.provider,
            "contactInfo": self.contact,
        }
        operations = [
            {
                "operationName": operation.request,
                "operationUrl": self.addresses.url("", request=operation.request, **query),
                "operationDesc": str(operation.description),
            }
            for operation in registry.operations_of(service)
        ]
        return {"serviceIdentification": identification, "operationsMetadata": operations}

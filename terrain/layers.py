"""Find a layer for the operations that name no service type."""

from collections.abc import Sequence
from typing import Any

from django.utils.translation import gettext as _

from catalog.calls import Call
from realscene_core.errors import Forbidden, InvalidParameter, NotFound, Unauthorized, excerpt


def named_source(call: Call, service_types: Sequence[str], *classes: type) -> Any:
    """The source of the first layer of the requested name that is served by one of `classes`."""
    name = call.params.required("layer")
    message = _("There is no DEM or DSM layer %s in this service.") % excerpt(name)
    error: Exception = NotFound(message, locator="layer", ogc_code="InvalidParameterValue")
    for service_type in service_types:
        try:
            layer = call.find_layer(service_type, name)
        except (Unauthorized, Forbidden) as denial:
            error = denial
            continue
        if layer and isinstance(layer.source, classes):
            return layer.source
        if layer and isinstance(error, NotFound):
            error = InvalidParameter("layer", _("%s is not a DEM or DSM layer.") % name)
    raise error

"""The operations and path routes that apps register."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from realscene_core.errors import RealsceneError
from realscene_core.once import cached_property
from realscene_core.replies import Reply, error_envelope
from realscene_core.request import Request

if TYPE_CHECKING:
    from catalog.calls import Call

CATALOG = "CatalogService"
DOWNLOADS = "DataDownloadService"
ALL_LAYERS = "RealSceneService"

Handler = Callable[["Call"], Reply]
ErrorRenderer = Callable[[Request, RealsceneError], Reply]


def json_error(request: Request, error: RealsceneError) -> Reply:
    return error_envelope(error)


@dataclass(frozen=True)
class Operation:
    service: str
    """A B.2 service type, CATALOG or DOWNLOADS."""
    request: str
    handler: Handler
    description: Any
    render_error: ErrorRenderer = json_error
    without_service: bool = False
    """It is meant when this request name comes with no `service` parameter."""
    in_headers: tuple[str, ...] = ()
    """The parameters that its table also passes as headers."""


@dataclass(frozen=True)
class Route:
    """A path under a service identifier, whose captured parts become parameters.

    In `template`, `{name}` is one segment, and `{name:regex}` whatever the expression matches.
    """

    service: str
    template: str
    handler: Handler
    render_error: ErrorRenderer = json_error

    @cached_property
    def pattern(self) -> re.Pattern[str]:
        pieces = re.split(r"\{(\w+)(?::([^{}]+))?\}", self.template)
        expression = re.escape(pieces[0])
        for name, inner, literal in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
            expression += f"(?P<{name.lower()}>{inner or '[^/]+'}){re.escape(literal)}"
        return re.compile(expression, re.DOTALL)


operations: dict[tuple[str, str], Operation] = {}
"""By lower-case service and request."""
routes: list[Route] = []


def register_operation(operation: Operation) -> None:
    operations[operation.service.lower(), operation.request.lower()] = operation


def register_route(route: Route) -> None:
    routes.append(route)


def operations_of(service: str) -> list[Operation]:
    return [operation for operation in operations.values() if operation.service == service]

"""One exception family. Each member has an HTTP status and a message that is safe to show."""

import logging

from django.utils.translation import gettext as _

from realscene_core.faults import Fault, fault_of

logger = logging.getLogger(__name__)


class RealsceneError(Exception):
    """An expected failure. `locator` names the parameter at fault, where there is one."""

    status = 500
    ogc_code = "NoApplicableCode"

    def __init__(self, message: str, *, locator: str = "", ogc_code: str = "") -> None:
        super().__init__(message)
        self.message = str(message)
        self.locator = locator
        if ogc_code:
            self.ogc_code = ogc_code

    @property
    def headers(self) -> list[tuple[str, str]]:
        return []


class BadRequest(RealsceneError):
    status = 400


class MissingParameter(BadRequest):
    ogc_code = "MissingParameterValue"

    def __init__(self, name: str) -> None:
        super().__init__(_("Parameter %(name)s is required.") % {"name": name}, locator=name)


class InvalidParameter(BadRequest):
    ogc_code = "InvalidParameterValue"

    def __init__(self, name: str, reason: str, *, ogc_code: str = "") -> None:
        message = _("Parameter %(name)s is invalid: %(reason)s") % {"name": name, "reason": reason}
        super().__init__(message, locator=name, ogc_code=ogc_code)


class DataError(BadRequest):
    """Source data cannot be used. The message says what to do about it."""


class TooSlow(BadRequest):
    def __init__(self) -> None:
        message = _("The query ran past the time limit. Narrow it by area, class or keyword.")
        super().__init__(message)


class TooComplex(BadRequest):
    def __init__(self) -> None:
        super().__init__(_("The query or a value in it is too large for the database."))


class Unauthorized(RealsceneError):
    status = 401

    @property
    def headers(self) -> list[tuple[str, str]]:
        return [("WWW-Authenticate", 'Bearer realm="realscene"')]


class Forbidden(RealsceneError):
    status = 403


class NotFound(RealsceneError):
    status = 404


class MethodNotAllowed(RealsceneError):
    status = 405

    @property
    def headers(self) -> list[tuple[str, str]]:
        return [("Allow", "GET, HEAD, POST, OPTIONS")]


class NotAcceptable(RealsceneError):
    status = 406
    ogc_code = "InvalidParameterValue"


class Conflict(RealsceneError):
    status = 409


class TooLarge(RealsceneError):
    status = 413


class NoSpace(RealsceneError):
    status = 507


class Unavailable(RealsceneError):
    status = 503

    def __init__(self, message: str, *, retry_after: int = 2) -> None:
        super().__init__(message)
        self.retry_after = retry_after

    @property
    def headers(self) -> list[tuple[str, str]]:
        return [("Retry-After", str(self.retry_after))]


class RateLimited(Unavailable):
    status = 429


def expected(cause: BaseException) -> RealsceneError | None:
    """What to tell the caller of an exception; None for a fault of ours."""
    if isinstance(cause, RealsceneError):
        return cause
    fault = fault_of(cause)
    if fault is None:
        return None
    logger.warning("%s: %s", fault.value, cause)
    match fault:
        case Fault.DATABASE_DOWN:
            return Unavailable(_("The database is not available. Try again shortly."))
        case Fault.DATABASE_BUSY:
            return Unavailable(_("The database is busy. Try again shortly."))
        case Fault.DATABASE_READ_ONLY:
            return RealsceneError(_("The database is read-only. Its administrator must act."))
        case Fault.DATABASE_DAMAGED:
            return RealsceneError(_("The database's files cannot be read or written."))
        case Fault.DATABASE_FULL:
            return NoSpace(_("The database's disk is full."))
        case Fault.DISK_FULL:
            return NoSpace(_("The disk is full."))
        case Fault.NO_MEMORY:
            return Unavailable(_("The server ran out of memory."))
        case Fault.TOO_COMPLEX:
            return TooComplex()


def excerpt(value: object, limit: int = 80) -> str:
    """Quote a caller's value in a message, short and without control characters."""
    text = str(value)
    shown = "".join(c if c.isprintable() else "?" for c in text[:limit])
    return f"'{shown}…'" if len(text) > limit else f"'{shown}'"

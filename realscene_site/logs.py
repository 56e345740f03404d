"""Log lines that carry the request's id, and never a token or a secret key."""

import logging
import re
from contextvars import ContextVar
from datetime import UTC, datetime

import orjson

request_id: ContextVar[str] = ContextVar("request_id", default="")

_SECRETS = re.compile(
    r"""(?ix)
    ( (?:token|secretkey|secret_key|password) ["']? \s* (?:=|:|%3D) \s* ["']?
    | /token/
    | \bBearer\ +
    | ://[^/\s:@]*: (?=[^/\s@]+@)
    ) [^\s&"'/@,]+
    """
)


def masked(text: str) -> str:
    return _SECRETS.sub(r"\1***", text)


class Formatter(logging.Formatter):
    """One JSON object to a line, or text for a terminal. `extra={"fields": …}` adds members."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        fields = {"request_id": request_id.get(), **getattr(record, "fields", {})}
        fields = {name: _safe(value) for name, value in fields.items() if value != ""}
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message = _safe(super().format(record))
        if self.as_json:
            head = {"time": time, "level": record.levelname, "logger": record.name}
            return orjson.dumps({**head, "message": message, **fields}).decode()
        pairs = "".join(f" {name}={value!r}" for name, value in fields.items())
        return f"{time} {record.levelname} {record.name} {message}{pairs}"


def _safe(value: object) -> object:
    return masked(value.encode(errors="replace").decode()) if isinstance(value, str) else value

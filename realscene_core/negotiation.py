"""Read what a client accepts (RFC 9110 §12.5). A weight of 0 refuses."""

from functools import lru_cache

_MAX_HEADER = 2000


def weights(header: str) -> dict[str, float]:
    """The weight of each lower-case value in an Accept, Accept-Encoding or Accept-Language."""
    found: dict[str, float] = {}
    for entry in header[:_MAX_HEADER].lower().replace(" ", "").replace("\t", "").split(","):
        value, *parameters = entry.split(";")
        try:
            weight = float(next((each[2:] for each in parameters if each.startswith("q=")), 1))
        except ValueError:
            weight = 1
        found.setdefault(value, weight)
    return found


@lru_cache(maxsize=64)
def takes_gzip(header: str) -> bool:
    accepted = weights(header)
    return next((accepted[name] for name in ("gzip", "x-gzip", "*") if name in accepted), 0) > 0


@lru_cache(maxsize=64)
def prefers_english(header: str) -> bool:
    accepted = weights(header)
    known = [tag for tag in accepted if accepted[tag] > 0 and tag.startswith(("en", "zh"))]
    return max(known, key=accepted.__getitem__, default="zh").startswith("en")


def prefers_json(header: str) -> bool:
    """Whether JSON is named, and with more weight than any XML."""
    accepted = weights(header)
    xml = max((weight for name, weight in accepted.items() if "xml" in name), default=0)
    return accepted.get("application/json", 0) > xml

"""Entity tags (RFC 9110 §8.8)."""

from hashlib import blake2b


def etag_of(content: bytes | str) -> str:
    """A strong tag for bytes, or for a key that changes whenever they do."""
    data = content.encode() if isinstance(content, str) else content
    return f'"{blake2b(data, digest_size=12).hexdigest()}"'


def is_listed(etag: str, header: str) -> bool:
    """Whether If-None-Match names this tag, by weak comparison."""
    tags = [tag.strip().removeprefix("W/") for tag in header.split(",")]
    return "*" in tags or etag.removeprefix("W/") in tags

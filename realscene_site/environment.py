"""Read settings from REALSCENE_* environment variables and the data directory."""

import os
import secrets
import tempfile
from hashlib import blake2b
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from django.core.exceptions import ImproperlyConfigured

from realscene_core import resources

_MAX_SOCKET_PATH = 100


def text(name: str, default: str = "", choices: tuple[str, ...] = ()) -> str:
    value = os.environ.get(f"REALSCENE_{name}", "").strip()
    if value and choices and (value := value.lower()) not in choices:
        listed = " or ".join(choices)
        raise ImproperlyConfigured(f"REALSCENE_{name} must be {listed}, not {value!r}.")
    return value or default


def integer(name: str, default: int) -> int:
    value = text(name, str(default))
    if not (value.isascii() and value.isdecimal()):
        raise ImproperlyConfigured(f"REALSCENE_{name} must be a whole number, not {value!r}.")
    return int(value)


def megabytes(name: str, default: int) -> int:
    """The bytes of a variable that is given in MB."""
    return integer(name, default) << 20


def switch(name: str, default: bool = False) -> bool:
    value = text(name, str(default)).lower()
    if value not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
        raise ImproperlyConfigured(f"REALSCENE_{name} must be true or false, not {value!r}.")
    return value in ("1", "true", "yes", "on")


def items(name: str, separator: str = ",") -> list[str]:
    return [item.strip() for item in text(name).split(separator) if item.strip()]


def data_directory() -> Path:
    in_checkout = (resources.ROOT / "pyproject.toml").exists()
    default = resources.ROOT / "data" if in_checkout else Path.home() / ".realscene"
    folder = Path(text("DATA_DIR", str(default))).expanduser().resolve()
    try:
        (folder / "import").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ImproperlyConfigured(f"REALSCENE_DATA_DIR cannot be written: {error}") from error
    return folder


def secret_key(folder: Path) -> str:
    path = folder / "secret_key"
    if not text("SECRET_KEY") and not path.exists():
        # Linking a finished file lets processes that start together agree on one key.
        with tempfile.NamedTemporaryFile("w", dir=folder) as draft:
            draft.write(secrets.token_urlsafe(50))
            draft.flush()
            try:
                os.link(draft.name, path)
            except FileExistsError:
                pass
            except OSError:
                path.touch(mode=0o600)
                path.write_bytes(Path(draft.name).read_bytes())
    return text("SECRET_KEY") or path.read_text().strip()


def database(url: str, folder: Path) -> dict[str, Any]:
    if not url:
        pragmas = (
            "PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; PRAGMA journal_size_limit=67108864"
        )
        return {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": folder / "realscene.sqlite3",
            "OPTIONS": {"init_command": pragmas, "transaction_mode": "IMMEDIATE", "timeout": 60},
            "CONN_MAX_AGE": None,
        }
    parts = urlsplit(url)
    if parts.scheme not in ("postgres", "postgresql", "postgis"):
        raise ImproperlyConfigured("REALSCENE_DATABASE_URL must begin with postgresql://.")
    options: dict[str, Any] = {"connect_timeout": 3, **dict(parse_qsl(parts.query))}
    if switch("DATABASE_POOL"):
        options["pool"] = {
            "min_size": 1,
            "max_size": integer("DATABASE_CONNECTIONS", 12),
            "timeout": 5,
        }
    return {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": unquote(parts.path.lstrip("/")),
        "USER": unquote(parts.username or ""),
        "PASSWORD": unquote(parts.password or ""),
        "HOST": options.pop("host", unquote(parts.hostname or "")),
        "PORT": options.pop("port", parts.port or ""),
        "OPTIONS": options,
        "CONN_HEALTH_CHECKS": True,
    }


def queue_socket(folder: Path) -> Path:
    """Where the embedded queue listens. A socket's path cannot be long."""
    path = folder / "queue" / "socket"
    if len(os.fsencode(path)) <= _MAX_SOCKET_PATH:
        return path
    digest = blake2b(os.fsencode(folder), digest_size=8).hexdigest()
    return Path("/tmp", f"realscene-{os.getuid()}-{digest}", "socket")


def console_language() -> str:
    locale = next(filter(None, map(os.environ.get, ("LC_ALL", "LC_MESSAGES", "LANG"))), "")
    return "zh-hans" if locale.startswith("zh") else "en"


def prepare_libraries() -> None:
    """Set what GDAL and PROJ read when they load."""
    # The wheels bring their own data; a copy that PostGIS or QGIS left would not match them.
    for name in ("PROJ_LIB", "PROJ_DATA", "GDAL_DATA", "GDAL_DRIVER_PATH"):
        os.environ.pop(name, None)
    os.environ.setdefault("GDAL_CACHEMAX", "96")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PROJ_NETWORK", "OFF")

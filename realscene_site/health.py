"""Whether what the site depends on answers."""

from django.db import DatabaseError, InterfaceError
from redis import RedisError

from catalog.jobs import queue_server
from catalog.models import CatalogState


def database_answers() -> bool:
    try:
        CatalogState.current()
    except (DatabaseError, InterfaceError):
        return False
    return True


def queue_answers() -> bool:
    try:
        return bool(queue_server().ping())
    except (RedisError, OSError):
        return False

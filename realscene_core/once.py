"""A cached property whose computing holds up only those who need the same value.

Python 3.11's has one lock for all instances, so one slow query would stop every other. Later
versions have none, so a crowd of requests would each open the same layer.
"""

import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

_locks: dict[tuple[int, str], threading.RLock] = {}
os.register_at_fork(after_in_child=_locks.clear)

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        def __init__(self, func: Callable[[Any], Any]) -> None:
            self.func, self.__doc__ = func, func.__doc__

        def __set_name__(self, owner: type, name: str) -> None:
            self.name = name

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            key, values = (id(instance), self.name), vars(instance)
            with _locks.setdefault(key, threading.RLock()):
                try:
                    if self.name not in values:
                        values[self.name] = self.func(instance)
                    return values[self.name]
                finally:
                    _locks.pop(key, None)

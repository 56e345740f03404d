"""Tell what went wrong with the machine or the database. Drivers use one class for all of it."""

import errno
from enum import Enum

from django.db import DatabaseError, InterfaceError, OperationalError


class Fault(Enum):
    DATABASE_DOWN = "The database is not available"
    DATABASE_BUSY = "The database is busy"
    DATABASE_READ_ONLY = "The database is read-only"
    DATABASE_DAMAGED = "The database cannot use its files"
    DATABASE_FULL = "The database's disk is full"
    DISK_FULL = "The disk is full"
    NO_MEMORY = "Memory ran out"
    TOO_COMPLEX = "A statement is past the database's limits"


# PostgreSQL's SQLSTATE, or the class of it.
_STATES = {
    **dict.fromkeys(("08", "28", "57P"), Fault.DATABASE_DOWN),
    **dict.fromkeys(("40", "53300", "55P03", "57014"), Fault.DATABASE_BUSY),
    **dict.fromkeys(("58", "XX001", "XX002"), Fault.DATABASE_DAMAGED),
    "25006": Fault.DATABASE_READ_ONLY,
    "53100": Fault.DATABASE_FULL,
    "53200": Fault.NO_MEMORY,
    "54": Fault.TOO_COMPLEX,
}
_FULL = ("database or disk is full", "No space left on device")
# SQLite has one code for all its limits and for bad SQL, but its words are fixed.
_WORDS = {
    **dict.fromkeys(_FULL, Fault.DISK_FULL),
    "is locked": Fault.DATABASE_BUSY,
    "unable to open database file": Fault.DATABASE_DOWN,
    "readonly database": Fault.DATABASE_READ_ONLY,
    **dict.fromkeys(("disk I/O error", "is malformed", "not a database"), Fault.DATABASE_DAMAGED),
    **dict.fromkeys(
        (
            "parser stack overflow",
            "Recursion limit",
            "tree is too large",
            "too many SQL variables",
            "too many references",
            "too many columns",
            "pattern too complex",
            "too big",
        ),
        Fault.TOO_COMPLEX,
    ),
}


def fault_of(error: BaseException) -> Fault | None:
    """None where neither is to blame."""
    if isinstance(error, MemoryError):
        return Fault.NO_MEMORY
    if isinstance(error, InterfaceError):
        return Fault.DATABASE_DOWN
    if not isinstance(error, DatabaseError):
        # GDAL and the SQLite files of datasets give only words.
        is_full = any(words in str(error) for words in _FULL)
        is_full |= getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        return Fault.DISK_FULL if is_full else None
    if state := getattr(error.__cause__, "sqlstate", None):
        return next((fault for code, fault in _STATES.items() if state.startswith(code)), None)
    # Without a state, PostgreSQL did not answer at all.
    is_silent = isinstance(error, OperationalError) and not hasattr(
        error.__cause__, "sqlite_errorcode"
    )
    worded = (fault for words, fault in _WORDS.items() if words in str(error))
    return next(worded, Fault.DATABASE_DOWN if is_silent else None)


def is_passing(error: BaseException) -> bool:
    """Whether the same statement may well succeed in a moment."""
    return fault_of(error) in (Fault.DATABASE_DOWN, Fault.DATABASE_BUSY)


def is_panic(error: BaseException) -> bool:
    """A Rust library's failure. Each has a class of its own for it, which is no Exception."""
    return type(error).__name__ == "PanicException"

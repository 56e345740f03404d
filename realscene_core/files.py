"""Write files so that readers never see half of one, and keep names inside their folder."""

import fcntl
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a temporary path for a file or folder, which becomes `target` on success."""
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".part-{secrets.token_hex(4)}{target.suffix}")
    try:
        yield temporary
        if temporary.is_dir():
            remove(target)
        os.replace(temporary, target)
    finally:
        remove(temporary)


@contextmanager
def locked(path: Path, *, shared: bool = False, wait: bool = True) -> Iterator[None]:
    """Hold a lock that ends with its process. Without `wait`, a held one is a BlockingIOError."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+") as file:
        mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        fcntl.flock(file, mode if wait else mode | fcntl.LOCK_NB)
        yield


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def is_inside(path: Path, folder: Path) -> bool:
    """Whether `path` lies in `folder` once links and `..` are followed."""
    try:
        return path.resolve().is_relative_to(folder.resolve())
    except (OSError, ValueError, RuntimeError):
        return False


def size_of(path: Path) -> int:
    """The bytes in a file or under a folder; files that vanish meanwhile count as none."""
    try:
        if not path.is_dir():
            return path.stat().st_size
        return sum(size_of(member) for member in path.iterdir() if not member.is_symlink())
    except FileNotFoundError:
        return 0

"""A dataset's account of its selection: what it reads, what was guessed and what is left out."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

import orjson
from django.conf import settings

from realscene_core.files import replacing

_NAME = "ledger.json"


@dataclass
class Ledger:
    read: list[str] = field(default_factory=list)
    """Stored references. The dataset sees no other file of its paths."""
    warnings: list[str] = field(default_factory=list)
    """The guesses, and what was left out in brief."""
    dropped: list[list[str]] = field(default_factory=list)
    """Each file's name in the selection, and why it is left out."""
    data_type: str = ""
    """What the survey took the files for, where their neighbours helped to tell."""
    is_settled: bool = False
    """The files were picked from a larger selection, so inspection must not pick anew."""
    proposal: int | None = None
    """Which dataset of its own plan the draft was narrowed to."""

    @property
    def files(self) -> list[Path]:
        return files_of(self.read)

    def save(self, folder: Path) -> None:
        with replacing(folder / _NAME) as temporary:
            temporary.write_bytes(orjson.dumps(asdict(self)))


def references(files: Iterable[Path]) -> list[str]:
    """`storage.reference` for very many files, whose names have been mended."""
    inside = f"{settings.DATA_DIR}/"
    return [os.path.normpath(file).removeprefix(inside) for file in files]


def files_of(stored: Iterable[str]) -> list[Path]:
    top = str(settings.DATA_DIR)
    return [Path(os.path.join(top, each)) for each in stored]


def version(folder: Path) -> tuple[int, int] | None:
    """Changes whenever the ledger does."""
    try:
        status = (folder / _NAME).stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns


def load(folder: Path) -> Ledger | None:
    """None for a dataset that was never surveyed, which sees all files of its paths."""
    try:
        return Ledger(**orjson.loads((folder / _NAME).read_bytes()))
    except FileNotFoundError:
        return None


def remove(folder: Path) -> None:
    (folder / _NAME).unlink(missing_ok=True)

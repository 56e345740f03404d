"""A dataset's account of its selection: what it reads, what was guessed and what is left out."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import orjson

from catalog import storage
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
    is_settled: bool = False
    """The files were picked from a larger selection, so inspection must not pick anew."""

    @property
    def files(self) -> list[Path]:
        return [storage.resolve(each) for each in self.read]

    def save(self, folder: Path) -> None:
        with replacing(folder / _NAME) as temporary:
            temporary.write_bytes(orjson.dumps(asdict(self)))


def load(folder: Path) -> Ledger | None:
    """None for a dataset that was never surveyed, which sees all files of its paths."""
    try:
        return Ledger(**orjson.loads((folder / _NAME).read_bytes()))
    except FileNotFoundError:
        return None


def remove(folder: Path) -> None:
    (folder / _NAME).unlink(missing_ok=True)

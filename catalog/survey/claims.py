"""What a data kind works with in a survey: the pool of files that are left, and its claims."""

import os
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from catalog.progress import Progress
from catalog.sources import Source

T = TypeVar("T")


@dataclass(eq=False)
class Claim:
    """These files are one dataset."""

    files: list[Path]
    data_type: str = ""
    """Empty to leave it to the kind's `inspect`."""
    named_after: list[Path] = field(default_factory=list)
    """The main files, or the folder, that the dataset's name comes from. Default: all files."""
    shared: list[Path] = field(default_factory=list)
    """Files that it reads too, but that are counted elsewhere, such as a common metadata.xml."""
    family: str | None = None
    """Claims of one kind, data type and family make one dataset when the user asks for one."""
    guesses: list[str] = field(default_factory=list)
    """Warnings about what was decided on weak evidence."""
    sample: list[Path] = field(default_factory=list)
    """Of very many files, a few that have the same format and extent as all."""
    repeats: "Claim | None" = None
    """The claim that holds the same thing in a better form. This one is then not ticked."""
    options: dict[str, Any] = field(default_factory=dict)
    """What tells it from the other datasets in the same files."""
    overlaps: bool = False
    """It may cover the same ground as another of its family."""
    systems: set[str] = field(default_factory=set)
    """The coordinate systems that its files state, where some may state none."""
    is_doubtful: bool = False
    """Any other is taken before it when the user asks for one dataset."""
    sees_all: bool = False
    """It may read any file of the selection."""
    kind: str = ""
    """Set by the survey."""


class Pool:
    """The files that nothing has claimed yet. Each question costs only as much as its answer."""

    def __init__(
        self,
        source: Source,
        stated: str = "",
        progress: Progress | None = None,
        options: Mapping[str, Any] | None = None,
        label: Callable[[Path], str] | None = None,
    ) -> None:
        self.options = options or {}
        """As the user gave them, unchecked."""
        self.label = label or source.name_of
        """A file's path in the selection."""
        self.source = source
        self.stated = stated
        """The data type that the user stated, which settles what could be of several."""
        self.progress = progress or Progress()
        self.claims: list[Claim] = []
        self.unused: dict[Path, str] = {}
        self.losses: list[str] = []
        """Data that should be there, and is not: a sheet that has lost one of its files."""
        self._all = {str(file): file for file in source.files}
        self._left = dict(self._all)
        self._sorted = sorted(self._left)
        self._named = set(source.paths)
        self._by_suffix: dict[str, list[str]] = defaultdict(list)
        for text in self._left:
            self._by_suffix[os.path.splitext(text)[1].lower()].append(text)
        self._memos: dict[Callable[..., Any], Any] = {}

    def __contains__(self, file: Path) -> bool:
        return str(file) in self._left

    @property
    def files(self) -> list[Path]:
        return list(self._left.values())

    def with_suffix(self, *suffixes: str) -> list[Path]:
        """The files that end in one of these lower-case suffixes, in any case."""
        lasts = {suffix[suffix.rfind(".") :] for suffix in suffixes}
        texts = sorted(text for last in lasts for text in self._by_suffix.get(last, ()))
        return self._still_left(text for text in texts if text.lower().endswith(suffixes))

    def under(self, folder: Path) -> list[Path]:
        """At any depth."""
        return self._still_left(self._starting(os.path.join(folder, "")))

    def within(self, folder: Path) -> list[Path]:
        """Without those in its subfolders."""
        start = os.path.join(folder, "")
        return self._still_left(t for t in self._starting(start) if "/" not in t[len(start) :])

    def beside(self, file: Path) -> list[Path]:
        """Others with its stem, claimed or not: a.prj and a.shp.xml for a.shp."""
        text = str(file)
        start = os.path.splitext(text)[0] + "."
        found = (each for each in self._starting(start) if "/" not in each[len(start) :])
        return [self._all[each] for each in found if each != text]

    def selected(self, file: Path) -> bool:
        """Whether a file is in the selection at all, claimed or not."""
        return str(file) in self._all

    def is_named(self, file: Path) -> bool:
        """Whether the user selected this very file, rather than a folder that holds it."""
        return file in self._named

    def take(self, claim: Claim) -> None:
        """A file that another claim has becomes a shared one, so that none is counted twice."""
        wanted, claim.files = dict.fromkeys(claim.files), []
        for file in wanted:
            is_free = self._left.pop(str(file), None) or self.unused.pop(file, None)
            (claim.files if is_free else claim.shared).append(file)
        self.claims.append(claim)

    def withdraw(self, claim: Claim) -> None:
        """Put a claim's files back, for a dataset that they turn out to be part of."""
        self.claims.remove(claim)
        self._left |= {str(file): file for file in claim.files}

    def set_aside(self, files: Iterable[Path], reason: str) -> None:
        """Declare files unused. `reason` is a sentence that makes sense after a file's name."""
        for file in files:
            if self._left.pop(str(file), None):
                self.unused[file] = reason

    def note_loss(self, files: Sequence[Path], reason: str) -> None:
        self.losses.append(f"{self.label(files[0])}: {reason}")
        self.set_aside(files, reason)

    def memo(self, work: Callable[["Pool"], T]) -> T:
        """Do once what several kinds need."""
        if work not in self._memos:
            self._memos[work] = work(self)
        result: T = self._memos[work]
        return result

    def _starting(self, start: str) -> Sequence[str]:
        after = start[:-1] + chr(ord(start[-1]) + 1)
        return self._sorted[bisect_left(self._sorted, start) : bisect_left(self._sorted, after)]

    def _still_left(self, texts: Iterable[str]) -> list[Path]:
        return [file for text in texts if (file := self._left.get(text))]


def by_parent(files: Iterable[Path]) -> dict[Path, list[Path]]:
    folders = defaultdict(list)
    for file in files:
        folders[str(file).rpartition("/")[0]].append(file)
    return {members[0].parent: members for members in folders.values()}


def by_recognition(pool: Pool, recognises: Callable[[Source], bool]) -> list[Claim]:
    """For a kind that only says yes or no: it sees all files, and owns the folders it knows."""
    files, paths = pool.files, pool.source.paths
    if not files or not recognises(Source(paths, files)):
        return []
    known = [members for members in by_parent(files).values() if recognises(Source(paths, members))]
    return [Claim([file for members in known for file in members] or files, sees_all=True)]

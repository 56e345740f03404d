"""List a selection once, unpack its archives, and let each data kind claim its files."""

from dataclasses import dataclass, field
from pathlib import Path

from django.utils.translation import gettext as _

from catalog import kinds, storage, unpacking
from catalog.georeferencing import confidential
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.sources import Listing, Source
from catalog.survey import leftovers, names
from catalog.survey.claims import Claim, Pool
from catalog.survey.origins import Origins
from realscene_core import archives
from realscene_core.dictionaries import DATA_TYPE_NAMES
from realscene_core.once import cached_property

_TYPE_WORDS = {
    code: name.upper() if len(name) < 5 else name for name, code in DATA_TYPE_NAMES.items()
}


@dataclass
class Survey:
    name: str
    source: Source
    origins: Origins
    claims: list[Claim]
    unused: dict[str, str]
    """The reasons, by label."""
    losses: list[str] = field(default_factory=list)
    faults: dict[Path, str] = field(default_factory=dict)
    """Archives that could not be opened, and so may hold anything. They are among `unused`."""
    asked_for: set[Path] = field(default_factory=set)
    """Those of `faults` that were selected themselves."""

    def labels(self, files: list[Path]) -> list[str]:
        return [self.origins.label(file) for file in files]

    def seen_by(self, claim: Claim) -> list[Path]:
        return self.source.files if claim.sees_all else [*claim.files, *claim.shared]

    def main_labels(self, claim: Claim) -> list[str]:
        """Of what it is named after. A folder's ends in a slash."""
        main = claim.named_after or claim.files or claim.shared
        if len(main) == 1 and main[0].is_dir():
            return [f"{self.origins.label(main[0])}/"]
        return self.labels(main)

    @cached_property
    def depths(self) -> dict[Claim, int]:
        """In how many archives each claim's least packed file lies."""
        return {
            claim: min((self.origins.of(file).depth for file in claim.files), default=0)
            for claim in self.claims
        }

    @cached_property
    def names(self) -> list[str]:
        """A distinct layer name for each claim."""
        described = [
            (self.main_labels(claim), _TYPE_WORDS.get(claim.data_type, claim.kind))
            for claim in self.claims
        ]
        return names.for_datasets(described, self.name)


def survey(dataset: Dataset, progress: Progress) -> Survey:
    """Divide all that a draft selects. Its paths come to hold what was unpacked or renamed."""
    unpacking.rename(dataset, progress.part(0, 0.1))
    faults: dict[Path, str] = {}
    unpacking.unpack(dataset, unpacking.among_others(dataset), progress.part(0.1, 0.2), faults)
    asked_for = set(faults)
    for depth in range(unpacking.MAX_DEPTH + 1):
        # Progress is slowed in each round, since none knows whether it is the last.
        step = progress.part(1 - 0.8 / 2**depth, 1)
        origins, paths = Origins(dataset), dataset.selection.paths
        listing = Listing(paths, step, dataset.trial_folder)
        files = [file for file in listing.files if not _is_unpacked(file, dataset, origins)]
        pool = _claimed(dataset, Source(paths, files), origins, step.part(0, 0.3), faults)
        packed = pool.with_suffix(*archives.SUFFIXES)
        if not packed or depth == unpacking.MAX_DEPTH:
            break
        unpacking.unpack(dataset, packed, step.part(0.3, 0.5), faults)
    pool.set_aside(packed, _("It is an archive inside too many others. Unpack it first."))
    skipped = {origins.label(file): reason for file, reason in listing.skipped.items()}
    found = _concluded(dataset, pool, origins, origins.skipped | skipped)
    found.faults, found.asked_for = faults, asked_for
    return found


def survey_again(dataset: Dataset, progress: Progress, source: Source | None = None) -> Survey:
    """Divide files as they lie, by default just those that the dataset has."""
    origins = Origins(dataset)
    pool = _claimed(dataset, source or dataset.source, origins, progress, {})
    return _concluded(dataset, pool, origins, {})


def _is_unpacked(file: Path, dataset: Dataset, origins: Origins) -> bool:
    """One of our own that is still there was uploaded anew."""
    if not unpacking.is_archive(file) or file.is_relative_to(dataset.source_folder):
        return False
    folder = origins.folders.get(storage.reference(file), "")
    is_held = any(f"{folder}/".startswith(f"{path}/") for path in dataset.paths)
    return bool(folder) and is_held and storage.resolve(folder).exists()


def _claimed(
    dataset: Dataset, source: Source, origins: Origins, progress: Progress, faults: dict[Path, str]
) -> Pool:
    stated = dataset.data_type
    pool = Pool(source, stated, progress, dataset.options, origins.label)
    for file, reason in faults.items():
        pool.set_aside([file], reason)
    secret = list(confidential.files_in(pool, dataset.options))
    pool.set_aside(secret, _("It holds control points or a geoid grid."))
    ordered = sorted(kinds.data_kinds(), key=lambda kind: stated not in ("", *kind.data_types))
    for number, kind in enumerate(ordered):
        pool.progress = progress.part(number / len(ordered), (number + 1) / len(ordered))
        pool.progress.advance(0, _("Sorting %d files") % len(source.files))
        for claim in kind.claim(pool):
            claim.kind = kind.key
            pool.take(claim)
    return pool


def _concluded(dataset: Dataset, pool: Pool, origins: Origins, skipped: dict[str, str]) -> Survey:
    reasons = pool.unused | leftovers.reasons(pool.files)
    for claim in pool.claims:
        # What is shared with no other claim after all is its own.
        shared, claim.shared = dict.fromkeys(claim.shared), []
        for file in shared.keys() - claim.files:
            (claim.files if reasons.pop(file, None) else claim.shared).append(file)
    unused = skipped | {origins.label(file): reason for file, reason in reasons.items()}
    unused = dict(sorted(unused.items()))
    return Survey(dataset.name, pool.source, origins, pool.claims, unused, pool.losses)

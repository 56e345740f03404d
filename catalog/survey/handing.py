"""Hand one dataset's source files on to a new one, which then outlives it."""

import os
from collections.abc import Sequence
from pathlib import Path

from catalog import storage
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.sources import sidecars
from catalog.survey import ledger
from catalog.survey.ledger import Ledger
from realscene_core.files import remove


def hand_on(
    owner: Dataset,
    heir: Dataset,
    progress: Progress,
    files: Sequence[Path] | None = None,
    account: Ledger | None = None,
) -> None:
    """Make `heir` a draft of these files of `owner`, by default of all that it reads, and save it.

    Uploads are linked into the heir's own folder. Anything else stays where it is.
    """
    source = owner.source if files is None else owner.selection
    own = f"{owner.source_folder}/"

    def moved(path: Path) -> Path:
        text = str(path)
        return heir.source_folder / text[len(own) :] if text.startswith(own) else path

    kept = list(source.files if files is None else files)
    named = set(source.paths).intersection(kept)
    linked = dict.fromkeys([*kept, *(each for file in named for each in sidecars(file))])
    # Options may name files too, such as a table of relations.
    for name, value in heir.options.items():
        file = Path(os.path.normpath(storage.resolve(str(value)[:4096])))
        if str(file).startswith(own) and os.path.isfile(file):
            linked[file] = None
            heir.options[name] = storage.reference(moved(file))
    for number, file in enumerate(linked):
        progress.advance(number / len(linked))
        if (twin := moved(file)) is not file:
            twin.parent.mkdir(parents=True, exist_ok=True)
            remove(twin)
            storage.link_or_copy(file, twin)
    account = account or ledger.load(owner.source_folder) or Ledger()
    account.read = ledger.references(map(moved, kept))
    account.is_settled, account.proposal = True, None
    account.save(heir.source_folder)
    heir.paths = [storage.reference(moved(path)) for path in source.roots_of(kept)]
    heir.kind = heir.kind or owner.kind
    heir.save()

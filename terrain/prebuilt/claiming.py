"""Find the folders of ready-made terrain in a selection."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from catalog.survey.claims import Claim, Pool
from terrain.elevation.kind import named_data_type
from terrain.prebuilt.survey import DOCUMENT_NAME, ENDINGS, with_neighbours

_BESIDE = (DOCUMENT_NAME, "meta.json", "tilemapresource.xml")


def claims(pool: Pool) -> Iterator[Claim]:
    sets: dict[str, list[Path]] = defaultdict(list)
    for file in pool.with_suffix(*ENDINGS):
        sets[str(file).rsplit("/", 3)[0]].append(file)
    for top, tiles in sorted(sets.items(), key=lambda item: -len(item[1])):
        folder = Path(top)
        above = (each for each in (folder, *folder.parents) if pool.selected(each / DOCUMENT_NAME))
        home = next(above, folder)
        documents = [home / name for name in _BESIDE if pool.selected(home / name)]
        yield Claim([*documents, *tiles], named_data_type(pool.source, tiles[0]), [home])
    if not sets:
        for path in pool.source.paths:
            # A selected layer.json stands for its folder.
            if path.name == DOCUMENT_NAME and with_neighbours(pool.source).with_suffix(*ENDINGS):
                yield Claim([path], named_after=[path])

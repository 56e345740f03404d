from pathlib import Path

from catalog.kinds import Extraction, Selection
from catalog.models import Dataset
from catalog.progress import Progress


def clip_tiles(
    dataset: Dataset, selection: Selection, folder: Path, progress: Progress
) -> Extraction:
    raise NotImplementedError

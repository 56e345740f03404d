from pathlib import Path

from catalog.kinds import Extraction, Selection
from catalog.progress import Progress


def clip_scenes(
    index_folder: Path, selection: Selection, folder: Path, progress: Progress
) -> Extraction:
    raise NotImplementedError

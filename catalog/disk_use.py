"""How much room the site's folders take. A large site is measured seldom, in the background."""

import threading
import time
from pathlib import Path

from django.conf import settings
from django.utils.translation import gettext_lazy as _

from realscene_core.files import size_of

# Measuring may take this share of the time.
_DUTY = 1 / 200
_WAIT_SECONDS = 0.5


class _Meter:
    def __init__(self) -> None:
        self.sizes: dict[Path, int] = {}
        self.due = 0.0
        self.lock = threading.Lock()

    def read(self, folders: list[Path]) -> dict[Path, int]:
        if time.monotonic() >= self.due and self.lock.acquire(blocking=False):
            thread = threading.Thread(target=self._measure, args=(folders,), daemon=True)
            thread.start()
            thread.join(_WAIT_SECONDS)
        return self.sizes

    def _measure(self, folders: list[Path]) -> None:
        start = time.monotonic()
        try:
            self.sizes = {folder: size_of(folder) for folder in folders}
        finally:
            self.due = start + (time.monotonic() - start) / _DUTY
            self.lock.release()


_meter = _Meter()


def by_folder() -> list[tuple[object, int | None]]:
    """Each folder's label and bytes, which are None until they have been measured."""
    folders = {
        settings.DATA_DIR / "sources": _("Uploads"),
        settings.DATA_DIR / "datasets": _("Prepared data"),
        settings.CACHE_DIR: _("Tile cache"),
        settings.DATA_DIR / "downloads": _("Download packages"),
    }
    sizes = _meter.read(list(folders))
    return [(label, sizes.get(folder)) for folder, label in folders.items()]

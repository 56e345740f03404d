"""Write the backup of a site, which may be running."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

import orjson
from django.apps import apps
from django.conf import settings
from django.db import connection
from django.db.migrations.loader import MigrationLoader
from django.db.models import Q
from django.utils import timezone

from catalog import cleanup
from catalog.models import Dataset, LayerState
from catalog.progress import Progress
from realscene_core.file_names import is_utf8
from realscene_core.files import replacing
from realscene_site.backup import tables

FORMAT = 1
MANIFEST = "backup.json"
FILES, ESCAPED_FILES = "files/", "escaped/"
"""A name that is not UTF-8 cannot stand in a ZIP file, and is percent-encoded."""
_REMADE = ("queue", "locale", "downloads/work")


def write(target: Path, progress: Progress) -> list[str]:
    """Returns the source paths that lie outside the data directory, and so outside the backup."""
    with cleanup.paused(), replacing(target) as temporary:
        # It holds password hashes and the secret key.
        temporary.touch(mode=0o600)
        with zipfile.ZipFile(temporary, "w", strict_timestamps=False) as archive:
            # Rows first: whatever they name is on the disk already, and stays while we copy.
            with tables.one_moment():
                outside = _write_tables(archive, progress.part(0, 0.3))
            _write_files(archive, progress.part(0.3, 1))
    return outside


def _write_tables(archive: zipfile.ZipFile, progress: Progress) -> list[str]:
    models = tables.stored_models(apps)
    for number, (label, model) in enumerate(models.items()):
        progress.advance(number / len(models), label)
        member = zipfile.ZipInfo(f"tables/{label}.jsonl")
        member.compress_type = zipfile.ZIP_DEFLATED
        with archive.open(member, "w", force_zip64=True) as lines:
            lines.writelines(tables.dump(model))
    kept = LayerState.objects.exclude(kept_until=None).values("dataset")
    needed = Dataset.objects.filter(Q(status=Dataset.Status.READY) | Q(pk__in=kept))
    served = needed.values_list("paths", flat=True)
    external = tuple(f"{top}/" for top in settings.IMPORT_DIRS)
    outside = sorted({p for paths in served for p in paths if f"{p}/".startswith(external)})
    manifest = {
        "format": FORMAT,
        "created": timezone.now(),
        "migrations": MigrationLoader(connection).graph.leaf_nodes(),
        "outside": outside,
    }
    archive.writestr(MANIFEST, orjson.dumps(manifest, option=orjson.OPT_INDENT_2))
    return outside


def _write_files(archive: zipfile.ZipFile, progress: Progress) -> None:
    files = list(_site_files())
    for number, file in enumerate(files):
        progress.advance(number / len(files), file.name)
        name = file.relative_to(settings.DATA_DIR).as_posix()
        # A running job's scratch files come and go.
        with suppress(FileNotFoundError):
            modified = file.stat().st_mtime_ns
            archive.write(
                file, FILES + name if is_utf8(name) else ESCAPED_FILES + quote(os.fsencode(name))
            )
            # A ZIP file's own times are too coarse to tell that a source is still the same.
            archive.filelist[-1].comment = b"%d" % modified


def _site_files() -> Iterator[Path]:
    top: Path = settings.DATA_DIR
    left_out = {settings.CACHE_DIR, *(top / name for name in _REMADE)}
    for folder, folders, names in os.walk(top, followlinks=True):
        here = Path(folder)
        folders[:] = [name for name in folders if here / name not in left_out]
        for name in names:
            if name == "secret_key" if here == top else not name.startswith(".part-"):
                yield here / name

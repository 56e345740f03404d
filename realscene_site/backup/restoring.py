"""Fill an empty site from a backup, which may come from an earlier release or another database."""

import os
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

import orjson
from django.conf import settings
from django.core.management import call_command
from django.db import connection, transaction
from django.db.migrations.executor import MigrationExecutor
from django.utils.translation import gettext as _

from catalog.models import CatalogState, Dataset
from catalog.progress import Progress
from entities import indexes
from realscene_core import archives, files
from realscene_core.errors import DataError, excerpt
from realscene_site.backup import tables
from realscene_site.backup.writing import ESCAPED_FILES, FILES, FORMAT, MANIFEST


def restore(source: Path, progress: Progress) -> list[str]:
    """Returns the source paths that the backup did not hold and that are missing here."""
    if not source.is_file():
        raise DataError(_("%s does not exist.") % source)
    with archives.open_archive(source) as archive:
        try:
            manifest = _read_manifest(archive)
            executor = MigrationExecutor(connection)
            schema = [(app, name) for app, name in manifest["migrations"]]
            _check_site(executor, schema)
            _restore_files(archive, progress.part(0, 0.5))
            # The rows go into the tables as they were then, and are migrated like any others.
            executor.migrate(schema)
            then = executor.loader.project_state(schema).apps
            _restore_tables(archive, tables.stored_models(then), progress.part(0.5, 1))
        except (zipfile.BadZipFile, zlib.error, EOFError, orjson.JSONDecodeError) as error:
            raise DataError(_("The backup is damaged: %s") % error) from error
    call_command("migrate", interactive=False, verbosity=0, skip_checks=True)
    indexes.rebuild()
    CatalogState.bump()
    return [path for path in manifest["outside"] if not os.path.exists(path)]


def _read_manifest(archive: zipfile.ZipFile) -> dict[str, Any]:
    if MANIFEST not in archive.NameToInfo:
        raise DataError(_("This file was not written by realscene backup."))
    manifest: dict[str, Any] = orjson.loads(archive.read(MANIFEST))
    if manifest["format"] > FORMAT:
        raise _too_new()
    return manifest


def _too_new() -> DataError:
    return DataError(_("The backup comes from a later release. Upgrade realscene first."))


def _check_site(executor: MigrationExecutor, schema: list[tuple[str, str]]) -> None:
    graph, applied = executor.loader.graph, executor.loader.applied_migrations
    if any(node not in graph.nodes for node in schema):
        raise _too_new()
    wanted = {node for leaf in schema for node in graph.forwards_plan(leaf)}
    has_tables = Dataset._meta.db_table in connection.introspection.table_names()
    if set(applied) - wanted or (has_tables and Dataset.objects.values("pk").exists()):
        raise DataError(_("This site is in use. Restore into a new data directory and database."))


def _restore_files(archive: zipfile.ZipFile, progress: Progress) -> None:
    for number, member in enumerate(archive.filelist):
        top, _slash, name = member.filename.partition("/")
        if f"{top}/" not in (FILES, ESCAPED_FILES):
            continue
        progress.advance(number / len(archive.filelist), name)
        name = name if f"{top}/" == FILES else os.fsdecode(unquote_to_bytes(name))
        if name.startswith("/") or ".." in name.split("/"):
            raise DataError(_("The backup is damaged: %s") % excerpt(name))
        with files.replacing(settings.DATA_DIR / name) as temporary:
            temporary.touch(mode=0o600 if name == "secret_key" else 0o666)
            with archive.open(member) as stored, temporary.open("wb") as file:
                shutil.copyfileobj(stored, file, 1 << 20)
            if member.comment.isdigit() and len(member.comment) < 20:
                os.utime(temporary, ns=(int(member.comment),) * 2)


@transaction.atomic
def _restore_tables(
    archive: zipfile.ZipFile, models: dict[str, tables.Model], progress: Progress
) -> None:
    tables.empty(models.values())
    for number, (label, model) in enumerate(models.items()):
        progress.advance(number / len(models), label)
        with archive.open(f"tables/{label}.jsonl") as lines:
            tables.load(model, iter(lines))

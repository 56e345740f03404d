"""Receive a draft dataset's files in pieces, so that an upload can resume where it stopped."""

import errno
import fcntl
import os
import re
import shutil
from collections.abc import Iterable
from hashlib import blake2b
from pathlib import Path

from django.conf import settings
from django.utils.translation import gettext as _

from catalog.models import Dataset
from realscene_core.errors import BadRequest, Conflict, DataError, NoSpace, TooLarge, excerpt

_MAX_NAME_BYTES = 255
_MAX_PATH_BYTES = 2048
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")


class Upload:
    """One file. It appears under its name only when its last byte has arrived."""

    def __init__(self, dataset: Dataset, name: str) -> None:
        self.dataset = dataset
        self.path = dataset.upload_folder / _checked(name)
        digest = blake2b(os.fsencode(name), digest_size=12).hexdigest()
        self._partial = _partial_folder(dataset) / digest

    @property
    def is_complete(self) -> bool:
        return self.path.is_file()

    @property
    def received(self) -> int:
        for path in (self._partial, self.path):
            if path.is_file():
                return path.stat().st_size
        return 0

    def append(self, chunks: Iterable[bytes], offset: int, length: int) -> None:
        """Add bytes at `offset` of a file of `length` bytes. Offset 0 begins the file anew."""
        self._check(offset, length)
        self._partial.parent.mkdir(parents=True, exist_ok=True)
        if length - offset > shutil.disk_usage(self._partial.parent).free:
            raise NoSpace(_("The disk has no room for %s.") % self.path.name)
        try:
            self._write(chunks, offset, length)
        except (FileExistsError, IsADirectoryError, NotADirectoryError) as error:
            self._partial.unlink(missing_ok=True)
            raise Conflict(_("%s is both a file and a folder.") % self.path.name) from error
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise NoSpace(_("The disk is full.")) from error
            raise
        self.dataset.save(update_fields=["updated_at"])

    def _check(self, offset: int, length: int) -> None:
        if self.dataset.status != Dataset.Status.DRAFT:
            raise Conflict(_("Files can be added only to a dataset that is not published yet."))
        self.dataset.require_idle()
        if length > settings.MAX_UPLOAD_BYTES:
            raise TooLarge(_("A file may have up to %d MB.") % (settings.MAX_UPLOAD_BYTES >> 20))
        if offset and offset != (self._partial.stat().st_size if self._partial.exists() else 0):
            raise self._wrong_offset()

    def _wrong_offset(self) -> Conflict:
        return Conflict(_("The server has %d bytes of this file.") % self.received)

    def _write(self, chunks: Iterable[bytes], offset: int, length: int) -> None:
        with self._partial.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Conflict(_("Another request is writing this file.")) from None
            if not offset:
                file.truncate(0)
            if file.seek(0, os.SEEK_END) != offset:
                raise self._wrong_offset()
            for chunk in chunks:
                if file.tell() + len(chunk) > length:
                    raise BadRequest(_("More bytes came than the file's stated length."))
                file.write(chunk)
            file.flush()
            if file.tell() == length:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._partial.replace(self.path)


def _partial_folder(dataset: Dataset) -> Path:
    return dataset.source_folder / "partial"


def _checked(name: str) -> str:
    parts = name.split("/")
    if (
        _CONTROL.search(name)
        or len(name.encode()) > _MAX_PATH_BYTES
        or any(part in ("", ".", "..") or len(part.encode()) > _MAX_NAME_BYTES for part in parts)
    ):
        raise BadRequest(_("%s cannot be the name of an uploaded file.") % excerpt(name))
    return name


def uploaded(dataset: Dataset) -> list[Path]:
    """What to select for the uploads: a lone file or folder itself, or else their folder."""
    if unfinished := len(list(_partial_folder(dataset).glob("*"))):
        raise DataError(_("%d files have not been uploaded to their end.") % unfinished)
    members = list(dataset.upload_folder.glob("*"))
    return members if len(members) < 2 else [dataset.upload_folder]

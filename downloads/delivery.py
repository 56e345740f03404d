"""Send a package (§7.4), and record which parts of it went out."""

import base64
import logging
import threading
import time
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from urllib.parse import quote

from django.conf import settings
from django.db import DatabaseError, InterfaceError, transaction
from django.utils.translation import gettext as _

from catalog.access import Caller
from catalog.models import AuditEntry
from downloads.contents import file_name
from downloads.models import READY, DownloadTask, is_withdrawn
from realscene_core import lanes, ranges
from realscene_core.errors import NotFound, Unavailable
from realscene_core.ranges import Span
from realscene_core.replies import Reply, attachment
from realscene_core.request import Request

logger = logging.getLogger(__name__)

ZIP = "application/zip"
RECORD_SECONDS = 2
MAX_CHUNKS = 1000
FEW_STREAMS = 12
SMALL_CHUNK_BYTES = 32 * 1024


def send(request: Request, task: DownloadTask, caller: Caller) -> Reply:
    """The reply for a caller whose rights have been checked."""
    if task.status != READY:
        raise NotFound(task.reason or _("The package is not ready yet."))
    try:
        file = task.path.stat()
    except FileNotFoundError:
        raise NotFound(_("The package has been removed. Make the task again.")) from None
    size, modified = file.st_size, int(file.st_mtime)
    # nginx makes the same tag, so a download resumes whichever of the two began it.
    etag = f'"{modified:x}-{size:x}"'
    read = partial(_recorded, task, caller=caller)
    reply = ranges.ranged_reply(request, read, size, etag, ZIP, stream=True, modified=modified)
    reply.is_data = False
    body = reply.body
    if request.method != "HEAD" and not isinstance(body, bytes):
        spans = ranges.requested_spans(request, size, etag, modified) or [(0, size)]
        if settings.ACCEL_REDIRECT:
            reply = _hand_over(task, spans)
        else:
            reply.body = streams.hold((caller.user_id, request.address), body)
        # One download in many ranges is one entry.
        if not task.sent or spans[0][0] == 0:
            AuditEntry.record(
                "download.fetch", task, caller.username, task=str(task.pk), address=request.address
            )
    digest = base64.b64encode(bytes.fromhex(task.sha256)).decode()
    reply.headers.append(attachment(f"{file_name(task.name)}.zip"))
    reply.headers.append(("Repr-Digest", f"sha-256=:{digest}:"))
    return reply


def _hand_over(task: DownloadTask, spans: list[Span]) -> Reply:
    """nginx does not tell how far it got, so what it is asked to send is recorded."""
    record(task, spans)
    location = f"{settings.ACCEL_REDIRECT.rstrip('/')}/{quote(task.path.name)}"
    return Reply(b"", ZIP, headers=[("X-Accel-Redirect", location)])


def _recorded(
    task: DownloadTask, start: int, end: int, caller: Caller | None = None
) -> Iterator[bytes]:
    """A span of the package. A chunk counts as sent once the server asks for the next."""
    # Django would keep the admin's connection for as long as the client takes.
    lanes.release_connection()
    position, recorded, due = start, start, time.monotonic() + RECORD_SECONDS
    try:
        for chunk in ranges.file_reader(task.path, chunk_bytes=streams.chunk_bytes)(start, end):
            # The last is recorded first, so that a client that has it all finds it listed.
            is_last = position + len(chunk) == end
            if caller and time.monotonic() > due:
                _check_still_offered(task, caller)
            if is_last or time.monotonic() > due:
                recorded = end if is_last else position
                record(task, [(start, recorded)])
                due = time.monotonic() + RECORD_SECONDS
            yield chunk
            position += len(chunk)
    finally:
        if position > recorded:
            record(task, [(start, position)])


def _check_still_offered(task: DownloadTask, caller: Caller) -> None:
    """A client could otherwise keep a transfer open for as long as it liked."""
    with suppress(DatabaseError, InterfaceError):
        if DownloadTask.objects.seen_by(caller).filter(is_withdrawn(), pk=task.pk).exists():
            raise ConnectionAbortedError(f"The data of task {task.pk} was withdrawn.")


def record(task: DownloadTask, spans: list[Span]) -> None:
    """Safe beside other connections and nodes. A database that is down does not end a download."""
    row = DownloadTask._base_manager.filter(pk=task.pk, link=task.link)
    try:
        with transaction.atomic():
            for sent in row.select_for_update().values_list("sent", flat=True):
                row.update(sent=_combined([*map(tuple, sent), *spans]))
    except (DatabaseError, InterfaceError) as error:
        logger.warning("The ranges sent of task %s were not recorded: %s", task.pk, error)
    finally:
        lanes.release_connection()


def _combined(spans: list[Span]) -> list[Span]:
    """Neighbours stay apart, as in table 19, until there are too many to list."""
    chunks = ranges.merge_spans((span for span in spans if span[0] < span[1]), neighbours=False)
    if len(chunks) > MAX_CHUNKS:
        longest = sorted(ranges.merge_spans(chunks), key=lambda span: span[0] - span[1])
        chunks = sorted(longest[:MAX_CHUNKS])
    return chunks


class Streams:
    """A body holds a request thread until its client has read it, so only so many may."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._open: Counter[Hashable] = Counter()
        # The garbage collector may end a stream on a thread that holds this.
        self._lock = threading.RLock()

    @property
    def chunk_bytes(self) -> int:
        """The server holds several chunks for each slow client, so a crowd gets small ones."""
        with self._lock:
            return ranges.CHUNK_BYTES if self._open.total() <= FEW_STREAMS else SMALL_CHUNK_BYTES

    def hold(self, client: Hashable, body: Iterable[bytes]) -> Iterator[bytes]:
        stream = self._stream(client, body)
        # Once started, it gives its place back even if nobody ever reads it.
        next(stream)
        return stream

    def _stream(self, client: Hashable, body: Iterable[bytes]) -> Iterator[bytes]:
        with self._lock:
            # No one client can take every place.
            if self._open.total() >= self.limit or self._open[client] >= self.limit * 3 // 4:
                raise Unavailable(_("Too many downloads are running. Try again shortly."))
            self._open[client] += 1
        try:
            yield b""
            yield from body
        finally:
            with self._lock:
                self._open -= Counter([client])


streams = Streams(lanes.STREAMS)

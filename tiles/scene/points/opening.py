"""Open a LAS or LAZ file with laspy, and say what is wrong with one that cannot be read."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _

from realscene_core.errors import DataError
from realscene_core.faults import is_panic
from tiles.scene.causes import cause_of
from tiles.scene.points import labels, laz

_HEADER_BYTES, _RECORD_BYTES = 375, 54
_POINT_FORMAT, _COMPRESSED = 104, 0x80
_DAMAGE = (ValueError, EOFError, OverflowError, struct.error)


@contextmanager
def open_las(path: Path, unlisted: int = 0) -> Iterator[Any]:
    """It reads `unlisted` points more than the header counts."""
    import laspy
    import lazrs

    try:
        is_compressed = _checked_header(path)[_POINT_FORMAT] & _COMPRESSED
        backend = laz.backend_for(path) if is_compressed else None
        with labels.opened(path) as file, laspy.open(file, laz_backend=backend) as reader:
            reader.header.point_count += unlisted
            yield reader
    except (laspy.errors.FileVersionNotSupported, laspy.errors.PointFormatNotSupported) as error:
        message = _(
            "%s has a LAS version or point format that cannot be read. Save it as LAS 1.2 or 1.4."
        )
        raise DataError(message % path.name) from error
    except (laspy.LaspyException, lazrs.LazrsError) as error:
        raise _undecodable(path.name, error) from error
    except _DAMAGE as error:
        raise damaged(path.name, cause_of(error)) from error
    except BaseException as error:
        if is_panic(error):
            raise _undecodable(path.name, error) from None
        raise


def _undecodable(name: str, error: BaseException) -> DataError:
    return damaged(name, _("its points cannot be decoded: %s") % error)


def _checked_header(path: Path) -> bytes:
    """laspy believes a header's counts, however long it then reads past the end of the file."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if not header.startswith(b"LASF") and any(header[4:]):
        message = _(
            "%s is not a LAS or LAZ point cloud, whatever its name says. Export the points as LAS."
        )
        raise DataError(message % path.name)
    if not header.startswith(b"LASF"):
        raise ValueError(_("it does not begin as a LAS file does"))
    start, records, point_format, point_bytes, count = struct.unpack_from("<IIBHI", header, 96)
    extended_records = 0
    if header[25] >= 4:
        extended_records, count = struct.unpack_from("<IQ", header, 243)
    packed_bytes = 0 if point_format & _COMPRESSED else point_bytes
    least = start + count * packed_bytes + extended_records * _RECORD_BYTES
    if records * _RECORD_BYTES > start or least > path.stat().st_size:
        raise ValueError(_("it is shorter than its header says"))
    return header


def count_unlisted(path: Path, header: Any) -> int:
    """Whole points after those that the header counts, as a writer leaves that does not finish."""
    if header.are_points_compressed:
        return 0
    size = header.point_format.size
    start = header.offset_to_point_data + header.point_count * size
    later = (header.start_of_first_evlr, header.start_of_waveform_data_packet_record)
    end = min(place for place in (*later, path.stat().st_size) if place >= start)
    count, rest = divmod(end - start, size)
    with path.open("rb") as file:
        file.seek(start)
        # Padding is no point.
        return 0 if rest or not count or not any(file.read(size)) else int(count)


def damaged(name: str, cause: str) -> DataError:
    message = _("%(name)s is damaged or incomplete (%(error)s). Copy or export it again.")
    return DataError(message % {"name": name, "error": cause[:200]})

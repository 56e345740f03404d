"""The errors that all raster formats share."""

import re
from pathlib import Path

from django.utils.translation import gettext as _

from realscene_core.errors import DataError


def label(path: Path) -> str:
    """All ArcGIS Grids have files of the same names."""
    return f"{path.parent.name}/{path.name}" if path.suffix.lower() == ".adf" else path.name


def refers_outside(path: Path) -> DataError:
    message = _("%s refers to other files. Convert it to a plain GeoTIFF, and publish that.")
    return DataError(message % label(path))


def damaged(path: Path, cause: str) -> DataError:
    message = _(
        "%(name)s cannot be read: it is damaged, incomplete or not what its suffix says. "
        "Copy or export it again. (%(cause)s)"
    )
    return _told(message, path, cause)


def unreadable(path: Path, cause: str) -> DataError:
    """From the words of GDAL or the system, which tell whether the file is at fault."""
    for pattern, message in (
        (
            r"Permission denied|Operation not permitted",
            _("%(name)s may not be read by this server. Give its user permission. (%(cause)s)"),
        ),
        (
            r"No such file or directory",
            _("%(name)s or a file that it needs is missing. Copy all of them. (%(cause)s)"),
        ),
        (
            r"Too many open files|[Oo]ut of memory|[Cc]annot allocate|Input/output error",
            _(
                "%(name)s cannot be read because of a fault or limit of this server. Check its "
                "memory and disks, and try again. (%(cause)s)"
            ),
        ),
        (
            r"codec|not configured|not implemented|[Uu]nsupported|not supported|[Cc]an ?not handle",
            _(
                "%(name)s uses a compression or layout that this server cannot read. Export it "
                "as a GeoTIFF with LZW or Deflate compression. (%(cause)s)"
            ),
        ),
    ):
        if re.search(pattern, cause):
            return _told(message, path, cause)
    return damaged(path, cause)


def incomplete(path: Path, cause: str) -> DataError:
    """For a file that may be sound, but lacks another."""
    message = _("%(name)s cannot be read: %(cause)s. Copy it with all the files that go with it.")
    return _told(message, path, cause)


def not_converted(path: Path, cause: str) -> DataError:
    message = _(
        "%(name)s can be read, but this server failed to convert it. Export it as a plain GeoTIFF, "
        "and publish that. (%(cause)s)"
    )
    return _told(message, path, cause)


def _told(message: str, path: Path, cause: str) -> DataError:
    cause = cause.replace(str(path), path.name)[:200]
    return DataError(message % {"name": label(path), "cause": cause})


def ends_early(path: Path) -> DataError:
    return damaged(path, _("it ends early"))

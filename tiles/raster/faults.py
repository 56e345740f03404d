"""The errors that all raster formats share."""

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
    return DataError(
        message % {"name": label(path), "cause": cause.replace(str(path), path.name)[:200]}
    )


def ends_early(path: Path) -> DataError:
    return damaged(path, _("it ends early"))

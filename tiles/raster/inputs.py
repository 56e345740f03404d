"""Inputs: the files, tables and band sets that each become a scene."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TypeVar

from django.utils.translation import gettext as _
from rasterio.io import DatasetReader

from catalog.progress import Progress
from catalog.sources import Source
from realscene_core.errors import DataError
from realscene_core.evidence import Note
from realscene_core.files import size_of
from tiles.raster import geopackage
from tiles.raster.files import open_raster

T = TypeVar("T")

FILES_INSPECTED = 500
_NAMES_SHOWN = 5
# A scene's name is also its path in a download.
_NOT_IN_NAMES = re.compile(r'[/\\:*?"<>|\x00-\x1f]|^\.')


@dataclass(frozen=True)
class Input:
    path: Path
    name: str
    """The scene's."""
    table: str = ""
    prefer: str = field(default="", kw_only=True)
    """The option `georeferencing`."""

    @property
    def size(self) -> int:
        return size_of(self.path.parent if self.path.suffix.lower() == ".adf" else self.path)

    def open(self, notes: list[Note] | None = None) -> AbstractContextManager[DatasetReader]:
        """What the user should know about its place is added to `notes`."""
        return open_raster(self.path, self.table, self.prefer, notes)

    def open_to_convert(
        self, target: Path, progress: Progress
    ) -> AbstractContextManager[DatasetReader]:
        """For reading all of it, which may take drafts beside the file that is to be written."""
        return self.open()


def inputs_of(
    source: Source, paths: Sequence[Path], content: str, table: str, warnings: list[str]
) -> list[Input]:
    """Of a GeoPackage, the stated `table`, or else all of this `content` if it has any."""
    inputs: list[Input] = []
    for path in paths:
        name, suffix = source.name_of(path), path.suffix.lower()
        if suffix == ".gpkg":
            inputs += _tables(path, name, content, table, warnings)
        elif suffix == ".adf":
            inputs.append(Input(path, name.rpartition("/")[0] or path.parent.name))
        else:
            inputs.append(Input(path, name))
    if table and not any(each.table for each in inputs):
        raise DataError(_("The table option is for GeoPackages, and these files hold none."))
    return inputs


def _tables(
    path: Path, name: str, content: str, stated: str, warnings: list[str]
) -> Iterator[Input]:
    tables = geopackage.raster_tables(path)
    words = {"name": name, "all": ", ".join(tables), "table": stated}
    if stated and stated not in tables:
        raise DataError(_("%(name)s has no raster table %(table)s. It has: %(all)s.") % words)
    fitting = [table for table in tables if tables[table] == content]
    chosen = [stated] if stated else fitting or list(tables)
    if len(tables) > 1:
        message = _(
            "%(name)s has the raster tables %(all)s, and this dataset shows %(used)s. "
            "To publish one by itself, name it in the table option."
        )
        warnings.append(message % {**words, "used": ", ".join(chosen)})
    for table in chosen:
        own = f"{name}/{_NOT_IN_NAMES.sub('_', table)}" if len(tables) > 1 else name
        if geopackage.has_wider_levels(path, table):
            message = _("Only the finest level of %s is published. Its coarser levels cover more.")
            warnings.append(message % own)
        yield Input(path, own, table)


def evenly(items: list[T], most: int | None) -> list[T]:
    """At most so many, from all over the list."""
    return items[:: -(-len(items) // most)] if most and items else items


def some_of(names: Collection[str]) -> str:
    """The first few, and how many there are."""
    first = ", ".join(islice(names, _NAMES_SHOWN))
    return first if len(names) <= _NAMES_SHOWN else f"{first} … ({len(names)})"


def counted(count: int, opened: int) -> str:
    if opened == count:
        return str(count)
    return _("%(all)d, of which %(some)d were looked at so far") % {"all": count, "some": opened}

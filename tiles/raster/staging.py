"""Show GDAL a raster in a folder of its own, with just the sidecars that we have checked.

It then lists no large folder and finds nothing else to follow. The sidecars get the names that it
looks for, and their text is UTF-8.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from realscene_core import text
from tiles.raster import sidecars
from tiles.raster.faults import refers_outside

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
HFA_MAGIC = b"EHFA_HEADER_TAG\0"

_LONGEST_TEXT = 64 << 20
# These mean something in the names that GDAL opens.
_SYNTAX = re.compile(r'[?&<:"\\]')

Stage = dict[str, Path | str]
"""By their names there: files to link, and texts to write."""


def head_of(path: Path, size: int = 32) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def checked(sidecar: Path, main: Path) -> Path:
    if not sidecars.is_near(sidecar, main):
        raise refers_outside(sidecar)
    return sidecar


def text_of(sidecar: Path, main: Path) -> str:
    with checked(sidecar, main).open("rb") as file:
        # Asking for more than there is would allocate it all.
        return text.decode(file.read(min(os.fstat(file.fileno()).st_size, _LONGEST_TEXT)))


def stage_name(path: Path) -> tuple[str, str]:
    """The stem stays, since it places an SRTM tile and is written in an .aux file."""
    stem, suffix = sidecars.split(path.name)
    return _SYNTAX.sub("_", stem), suffix


def common_sidecars(path: Path, found: dict[str, Path]) -> Stage:
    """Georeferencing, metadata and masks, of the files that `sidecars.beside` found.

    Overviews are left out: they may be stale or cut short, and we make our own.
    """
    stem, suffix = stage_name(path)
    texts = {
        f"{stem}.wld": sidecars.world_file(found, suffix),
        f"{stem}.tab": found.get(".tab"),
        f"{stem}{suffix}.aux.xml": found.get(f"{suffix}.aux.xml"),
    }
    stage: Stage = {name: text_of(file, path) for name, file in texts.items() if file}
    for ending, file in found.items():
        if ending.endswith((".ige", ".rde")):
            # The .img file spells this suffix.
            stage[stem + ending] = stage[stem + ending.upper()] = checked(file, path)
        elif ending.endswith((".ovr", ".msk", ".aux", ".rrd")):
            # GDAL opens these in any format, including those that name other files.
            head = head_of(checked(file, path))
            if ending.endswith((".msk", ".aux")) and head.startswith((*TIFF_MAGIC, HFA_MAGIC)):
                stage[stem + ending] = file
            elif (
                ending.startswith(suffix) and ending.endswith((".ovr", ".msk")) and b"<" in head[:4]
            ):
                raise refers_outside(file)
    return stage


@contextmanager
def staged(stage: Stage) -> Iterator[Path]:
    with TemporaryDirectory(prefix="realscene-raster-") as folder:
        for name, content in stage.items():
            if isinstance(content, str):
                Path(folder, name).write_bytes(content.encode())
            else:
                Path(folder, name).symlink_to(content.absolute())
        yield Path(folder)

"""The files beside a model that state its system and its origin, as each program names them."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from django.utils.translation import gettext as _

from realscene_core import text
from realscene_core.errors import DataError

_OFFSET = re.compile(r"(.*?)[_.-]?offset\.(xyz|txt)", re.IGNORECASE)
_PRJ = re.compile(r"(.*?)(?:_wkt)?\.prj", re.IGNORECASE)
_ODM = ("odm_georeferencing_model_geo.txt", "coords.txt")
_UTM = re.compile(r"WGS84 UTM (\d{1,2})([NS])\s+(\S+\s+\S+)")
_LONGEST = 1 << 16


class Sidecars(NamedTuple):
    prj: Path | None = None
    offset: Path | None = None
    utm: Path | None = None
    """OpenDroneMap's zone and origin."""


def is_sidecar(file: Path) -> bool:
    return bool(_OFFSET.fullmatch(file.name) or _PRJ.fullmatch(file.name) or file.name in _ODM)


def find(model: Path, listing: Callable[[Path], Iterable[Path]]) -> Sidecars:
    """`listing` gives a folder's sidecars. Pix4D and OpenDroneMap keep theirs apart from models."""
    above = list(model.parents)[:3]
    apart = [top / name for top in above[1:] for name in ("1_initial/params", "odm_georeferencing")]
    files = [file for folder in (model.parent, *apart) for file in listing(folder)]
    offset, prj = _named_for(model, files, _OFFSET), _named_for(model, files, _PRJ)
    utm = next((file for name in _ODM for file in files if file.name == name), None)
    # OpenDroneMap's other model is in a frame of its own.
    is_odm = utm and model.stem.endswith("_geo") and _UTM.match(read(utm))
    return Sidecars(prj, offset, utm if is_odm and not (prj and offset) else None)


def _named_for(model: Path, files: list[Path], form: re.Pattern[str]) -> Path | None:
    """The one with the longest beginning of the model's name, up to a separator."""
    stem = f"{model.stem.lower()}_"
    starts = {file: found[1].lower() for file in files if (found := form.fullmatch(file.name))}
    own = [
        file
        for file, start in starts.items()
        if stem.startswith(start) and (not start or stem[len(start)] in "_-. ")
        # Otherwise a.prj, which may be a Shapefile's, would place a_b.obj.
        if form is _OFFSET or start == stem[:-1] or file.stem.lower().endswith("_wkt")
    ]
    return max(own, key=lambda file: len(starts[file]), default=None)


def read(file: Path) -> str:
    with file.open("rb") as stream:
        return text.decode(stream.read(_LONGEST)).strip()


def stated(found: Sidecars) -> tuple[str, str]:
    """The system and the origin, each as text or ""."""
    if found.utm and (utm := _UTM.match(read(found.utm))):
        return f"EPSG:{(32600 if utm[2] == 'N' else 32700) + int(utm[1])}", utm[3]
    origin = ""
    if found.offset:
        origin = " ".join(re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", read(found.offset)))
        if len(origin.split()) not in (2, 3):
            message = _("%s should hold the model's origin as x, y and z.")
            raise DataError(message % found.offset.name)
    return read(found.prj) if found.prj else "", origin
